import numpy as np
import pytest

from sparsechan.equalization.demapper import evm, soft_bits
from sparsechan.kernel import native
from sparsechan.kernel.demap import demap, demap_numpy, demap_symbols, demap_symbols_numpy
from sparsechan.simulation.impairments import complex_noise
from sparsechan.waveform.constellation import BITS_PER_POINT, axis_levels

needs_native = pytest.mark.skipif(native is None, reason="the C++ kernel is not built")


@needs_native
@pytest.mark.parametrize("bits", [1, 2, 4, 6, 8])
@pytest.mark.parametrize("count", [0, 1, 1001])
def test_native_matches_its_twin_on_strided_input(bits, count):
    rng = np.random.default_rng(bits)
    cells = (rng.normal(size=2 * count) + 1j * rng.normal(size=2 * count))[::2]
    noise = rng.uniform(0.01, 1, 2 * count)[::2]
    np.testing.assert_allclose(
        demap(cells, noise, bits, 0.1), demap_numpy(cells, noise, bits, 0.1), rtol=1e-4, atol=1e-4
    )


@pytest.mark.parametrize("routine", [demap, demap_numpy])
@pytest.mark.parametrize("bits", [1, 2, 8])
def test_what_is_not_finite_says_nothing(routine, bits):
    cells = np.array([np.nan, np.inf, complex(1, np.nan), 1, 1, 3e38 + 3e38j], np.complex64)
    assert not routine(cells, np.float32([1, 1, 1, np.inf, np.nan, 1e-9]), bits, 0.1).any()


@needs_native
@pytest.mark.parametrize(("noise", "bits"), [(np.ones(3), 2), (np.ones(4), 3), (np.ones(4), 10), (np.ones((2, 2)), 2)])
def test_arguments_that_do_not_fit_are_refused(noise, bits):
    with pytest.raises(ValueError):
        demap(np.ones(4), noise, bits, 1.0)


@pytest.mark.parametrize("routine", [demap_symbols, demap_symbols_numpy])
@pytest.mark.parametrize("name", BITS_PER_POINT)
def test_chosen_symbols_give_the_demappers_bits_and_evm(routine, name):
    rng, symbols, columns = np.random.default_rng(0), np.array([4, 1, 2]), np.r_[3:30, 35:60]
    cells, noise = complex_noise(rng, (2, 5, 64)), rng.uniform(0.01, 1, (2, 5, 64)).astype(np.float32)
    cells[1, 4, 7], noise[1, 4, 7] = 0, np.inf
    ratios, misses = routine(cells, noise, symbols, columns, BITS_PER_POINT[name], abs(axis_levels(name)).min())
    for symbol, own, (squares, count) in zip(symbols, ratios, misses, strict=True):
        chosen = cells[:, symbol, columns].ravel(), noise[:, symbol, columns].ravel(), name
        np.testing.assert_allclose(own, soft_bits(*chosen), rtol=1e-4, atol=1e-4)
        assert np.sqrt(squares / count) == pytest.approx(evm(*chosen), rel=1e-4)


@needs_native
@pytest.mark.parametrize(("symbol", "column"), [(2, 0), (0, 4), (-1, 0)])
def test_places_outside_the_grid_are_refused(symbol, column):
    with pytest.raises(ValueError, match="outside"):
        demap_symbols(np.ones((1, 2, 4)), np.ones((1, 2, 4)), [symbol], [column], 2, 1.0)
