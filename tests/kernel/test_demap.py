import numpy as np
import pytest

from sparsechan.kernel import native
from sparsechan.kernel.demap import demap, demap_numpy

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
