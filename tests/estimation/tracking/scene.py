"""A 10 MHz LTE link whose true response a test may change at will."""

from contextlib import contextmanager
from unittest import mock

import numpy as np

import sparsechan
from sparsechan.estimation.tracking import tuning
from sparsechan.kernel import native
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.impairments import complex_noise
from sparsechan.simulation.transmitter import build_grid, random_cells

LTE = sparsechan.load_waveform("lte", cell_id=301, prb=50, ports=2, fft_len=640)
SUBFRAME = 14
SYMBOLS, EVENT = 50 * SUBFRAME, 20 * SUBFRAME
RECOVERED = EVENT + 5 * SUBFRAME  # 20 pilot symbols later.
TIMES = LTE.symbol_times(np.arange(SYMBOLS))
FREQUENCIES = (np.arange(LTE.fft_len) - LTE.fft_len // 2) * LTE.carrier_spacing


def fading(profile="eva", doppler=70, antennas=2, seed=0, waveform=LTE, symbols=SYMBOLS):
    channel = FadingChannel(profile, waveform.transmitters, antennas, waveform.sample_rate, doppler, seed)
    return channel.grid_response(waveform, symbols)


def paths(*microseconds):
    return np.array(microseconds) * 1e-6, np.ones(len(microseconds))


def switched(before, after, at=EVENT):
    return np.concatenate([before[:, :, :at], after[:, :, at:]], axis=2)


def receive(truth, noise=0.01, waveform=LTE):
    rng = np.random.default_rng(1)
    clean = (truth * build_grid(random_cells(waveform, truth.shape[2], rng), waveform)).sum(axis=1)
    return clean + complex_noise(rng, clean.shape, noise)


def errors(result, truth, waveform=LTE):
    """Each symbol's mean squared error."""
    return (abs(result.response - truth)[..., waveform.columns] ** 2).mean(axis=(0, 1, 3))


def track(truth, received=None, **options):
    return errors(sparsechan.estimate_grid(receive(truth) if received is None else received, LTE, **options), truth)


@contextmanager
def tuned(**constants):
    """Other constants for the twin and the kernel."""
    reread = native.read_constants if native else lambda: None
    try:
        with mock.patch.multiple(tuning, **constants):
            reread()
            yield
    finally:
        reread()


def db(powers):
    return 10 * np.log10(np.mean(powers))
