"""Helper threads must change no result, and must survive being shared, abandoned and forked."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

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


def test_other_work_runs_once_during_demodulation_and_may_fail():
    inner = []
    np.testing.assert_array_equal(demodulated(meanwhile=lambda: inner.append(demodulated())), demodulated())
    np.testing.assert_array_equal(inner, [demodulated()])
    with pytest.raises(ZeroDivisionError):
        demodulated(meanwhile=lambda: 1 / 0)
