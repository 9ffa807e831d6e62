"""Signals for the stand-in radio to receive."""

import numpy as np
from scipy import signal

from sparsechan.simulation.impairments import complex_noise
from sparsechan.simulation.transmitter import Transmitter

ECHO_S = 2e-6
LEVEL = 0.1


def station(waveform, frames):
    """Return (samples[tx, n], rate) of whole frames."""
    return Transmitter(waveform, 1).samples(frames), waveform.sample_rate


def air(stations, snr_db=25):
    """The `air` of a Bench: each of {frequency: station} in a loop, over a direct path and an echo; else noise."""
    rng, loops = np.random.default_rng(5), {}

    def loop(antennas, frequency, rate):
        sent, sent_rate = stations.get(frequency, (np.zeros((1, 100_003)), rate))
        phases = np.exp(2j * np.pi * np.random.default_rng(2).random((2, antennas, len(sent))))
        echo = np.exp(-2j * np.pi * ECHO_S * np.fft.fftfreq(sent.shape[1], 1 / sent_rate))
        heard = phases[0] @ sent + 0.5 * phases[1] @ np.fft.ifft(np.fft.fft(sent) * echo)
        heard = signal.resample(heard, round(heard.shape[1] * rate / sent_rate), axis=1)
        return (LEVEL * (heard + complex_noise(rng, heard.shape, 10 ** (-snr_db / 10)))).astype(np.complex64)

    def hear(channels, frequency, rate, first, count):
        key = len(channels), frequency, rate
        if key not in loops:
            loops[key] = loop(*key)
        return loops[key].take(np.arange(first, first + count) % loops[key].shape[1], axis=1)

    return hear
