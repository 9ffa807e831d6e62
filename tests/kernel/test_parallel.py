"""Helper threads must change no result, and must survive being shared, abandoned and forked."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from sparsechan import load_waveform
from sparsechan.equalization.equalizer import Equalizer, dense_batch
from sparsechan.kernel.demodulate import demodulate
from sparsechan.simulation.impairments import complex_noise

SYMBOLS, SIZE = 40, 512
SAMPLES = complex_noise(np.random.default_rng(0), (2, SYMBOLS * SIZE))


def demodulated(symbols=slice(None), meanwhile=None):
    starts = SIZE * np.arange(SYMBOLS)[symbols]
    dc = np.zeros(2, np.complex64)
    return demodulate(SAMPLES, SIZE, starts, starts * 1e-4, starts * 1e-3, 1e-3, dc, meanwhile)[0]


def test_shared_demodulation_equals_that_of_each_symbol_alone_from_any_thread():
    alone = np.hstack([demodulated(slice(symbol, symbol + 1)) for symbol in range(SYMBOLS)])
    with ThreadPoolExecutor(3) as pool:
        for together in pool.map(lambda _: demodulated(), range(30)):
            np.testing.assert_allclose(together, alone, atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_works_without_the_threads():
    expected = demodulated()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(demodulated).get(60), expected)


def test_equalizing_in_the_background_gives_the_same_even_after_its_inputs_are_dropped():
    waveform, rng = load_waveform("mimo-comb"), np.random.default_rng(1)
    equalizer, started, expected = Equalizer(waveform, 4, "mmse"), [], []
    for _ in range(8):
        symbols, response = complex_noise(rng, (4, 20, SIZE)), complex_noise(rng, (4, 2, 20, SIZE))
        channel = dense_batch(response, np.full(response.shape, 0.01, np.float32), np.ones((4, SIZE), np.float32))
        expected.append(equalizer.equalize(symbols, channel))
        equalizer.start(symbols, channel, 0)  # Abandoned at once.
        started.append(equalizer.start(symbols, channel, 0))
    for (cells, noise, pending), (their_cells, their_noise) in zip(started, expected, strict=True):
        if pending:
            pending.finish()
        np.testing.assert_array_equal(cells, their_cells)
        np.testing.assert_array_equal(noise, their_noise)


def test_other_work_runs_once_during_demodulation_and_may_fail():
    inner = []
    np.testing.assert_array_equal(demodulated(meanwhile=lambda: inner.append(demodulated())), demodulated())
    np.testing.assert_array_equal(inner, [demodulated()])
    with pytest.raises(ZeroDivisionError):
        demodulated(meanwhile=lambda: 1 / 0)
