"""An LTE cell over known paths to a half-wavelength line of antennas."""

import functools

import numpy as np

from sparsechan import load_waveform
from sparsechan.simulation.impairments import Impairments, complex_noise
from sparsechan.simulation.transmitter import Transmitter

CELL, RATE = load_waveform("lte", cell_id=77, prb=6, ports=1), 1.92e6
# Each path's delay, Doppler shift, azimuth in degrees, and amplitude.
DIRECT, ECHO = (0.0, 0.0, 20.0, 0.6), (2.5e-6, 60.0, -35.0, 1.0)


@functools.cache
def _sent(frames):
    return np.fft.fft(Transmitter(CELL, 0).samples(frames)[0])


def received(paths, frames, antennas=3, channels=None, **impairments):
    """samples[rx, n]. An amplitude may be a function of time. `channels` are each antenna's gain and delay."""
    sent = _sent(frames)
    times, frequencies = np.arange(len(sent)) / RATE, np.fft.fftfreq(len(sent), 1 / RATE)
    samples = complex_noise(np.random.default_rng(0), (antennas, len(sent)), 0.003)
    for delay, doppler, azimuth, amplitude in paths:
        turning = (amplitude(times) if callable(amplitude) else amplitude) * np.exp(2j * np.pi * doppler * times)
        late = functools.cache(lambda by: np.fft.ifft(sent * np.exp(-2j * np.pi * frequencies * by)))
        for antenna, (gain, more) in enumerate(channels or [(1, 0)] * antennas):
            steering = np.exp(1j * np.pi * antenna * np.sin(np.radians(azimuth)))
            samples[antenna] += gain * steering * turning * late(delay + more)
    return (0.1 * (Impairments(antennas, RATE, **impairments).apply(samples) if impairments else samples)).astype("c8")
