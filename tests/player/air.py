"""Signals for a radio to receive."""

import numpy as np
from scipy import signal

from sparsechan.simulation.impairments import complex_noise
from sparsechan.simulation.transmitter import Transmitter

ECHO_S = 2e-6
LEVEL = 0.1


def station(waveform, frames):
    """Return (samples[tx, n], rate) of whole frames."""
    return Transmitter(waveform, 1).samples(frames), waveform.sample_rate


def heard(sent, antennas, rate=None, snr_db=25):
    """Return samples[antenna, n] that loop: a station over a direct path and an echo, or for None only noise."""
    samples, sent_rate = sent or (np.zeros((1, 100_003)), 1)
    phases = np.exp(2j * np.pi * np.random.default_rng(2).random((2, antennas, len(samples))))
    echo = np.exp(-2j * np.pi * ECHO_S * np.fft.fftfreq(samples.shape[1], 1 / sent_rate))
    mixed = phases[0] @ samples + 0.5 * phases[1] @ np.fft.ifft(np.fft.fft(samples) * echo)
    mixed = signal.resample(mixed, round(mixed.shape[1] * (rate or sent_rate) / sent_rate), axis=1)
    noise = complex_noise(np.random.default_rng(5), mixed.shape, 10 ** (-snr_db / 10))
    return (LEVEL * (mixed + noise)).astype(np.complex64)
