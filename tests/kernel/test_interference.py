import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsechan.kernel import interference as kernel
from sparsechan.kernel import native

pytestmark = pytest.mark.skipif(native is None, reason="the C++ kernel is not built")


def gaussian(*shape):
    """Not contiguous."""
    return np.random.default_rng(sum(shape)).normal(size=(*shape, 4)).view(complex)[..., 0]


@given(st.integers(1, 4), st.integers(0, 3), st.integers(0, 30), st.sampled_from([1, np.nan]))
def test_residuals_and_their_products_match_the_twins(antennas, rank, count, sample):
    places = np.random.default_rng(count).integers([[2], [3], [4]], size=(3, count))
    symbols = gaussian(antennas, 3, 4)
    symbols[0, 0, 0] = sample
    arguments = list(symbols), gaussian(antennas, 2, rank, 4), gaussian(antennas, 2, 3, rank), places, gaussian(count)
    residuals, power = kernel.pilot_residuals(*arguments)
    for ours, expected in zip((residuals, power), kernel.pilot_residuals_numpy(*arguments), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-4, atol=1e-5)
    sums = kernel.product_sums(residuals, places[2], 5)
    np.testing.assert_allclose(sums, kernel.product_sums_numpy(residuals, places[2], 5), atol=1e-9)


@pytest.mark.parametrize("antennas", [1, 2, 5])
@pytest.mark.parametrize("bins", [[], [2, 0, 0, 1]])
def test_whitening_matches_the_twin(antennas, bins):
    samples, bins = gaussian(3, antennas, 9), np.array(bins, int)
    covariance = samples @ samples.conj().swapaxes(1, 2)
    expected = kernel.whitening_matrix_numpy(covariance, bins)
    np.testing.assert_allclose(kernel.whitening_matrix(covariance, bins), expected, atol=1e-5)


@pytest.mark.parametrize("entry", [0, np.nan])
def test_a_covariance_without_an_inverse_gives_no_finite_matrix(entry):
    assert not np.isfinite(kernel.whitening_matrix(np.full((1, 2, 2), entry), [0])).all()


@pytest.mark.parametrize("index", [-1, 4])
def test_indices_out_of_range_are_refused(index):
    with pytest.raises(ValueError):
        kernel.pilot_residuals(gaussian(1, 3, 4), gaussian(1, 1, 1, 4), gaussian(1, 1, 3, 1), [[0], [0], [index]], [1])
    with pytest.raises(ValueError):
        kernel.product_sums(gaussian(2, 1), [index], 4)
    with pytest.raises(ValueError):
        kernel.whitening_matrix(gaussian(4, 2, 2), [index])
