import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsechan.kernel import multipath, native
from sparsechan.kernel.multipath import TAPS, through_paths, through_paths_numpy
from sparsechan.simulation.impairments import complex_noise

pytestmark = pytest.mark.skipif(native is None, reason="the C++ kernel is not built")


def problem(count, block, skipped, links=2, starts=(0, 9, 4)):
    rng = np.random.default_rng(count)
    gains = complex_noise(rng, (-(-(skipped + count) // block), links, 3 - links, 3, 3))
    taps = rng.normal(size=(3, TAPS)).astype(np.float32)
    return complex_noise(rng, (3 - links, count + TAPS + 8)), count, np.array(starts), taps, gains, block, skipped


@given(st.integers(0, 300), st.integers(1, 200), st.integers(0, 199), st.integers(1, 2))
def test_native_matches_its_twin(count, block, skipped, links):
    arguments = problem(count, block, skipped % block, links)
    np.testing.assert_allclose(through_paths(*arguments), through_paths_numpy(*arguments), atol=1e-3)


@pytest.mark.parametrize("starts", [(0, 10, 0), (-1, 0, 0), (0, 0)])
def test_a_path_outside_the_samples_is_refused(starts):
    with pytest.raises(ValueError, match="path"):
        through_paths(*problem(50, 20, 0, starts=starts))


@given(st.integers(1, 20), st.integers(0, 5), st.sampled_from([1, 1e7]))
def test_sums_of_rays_match_the_twin(paths, times, scale):
    rng = np.random.default_rng(paths)
    arguments = *rng.uniform(-1, 1, (3, 7, paths)), scale * rng.normal(size=times)
    np.testing.assert_allclose(multipath.sum_of_rays(*arguments), multipath.sum_of_rays_numpy(*arguments), atol=1e-5)


def test_noise_matches_the_twin_out_to_the_extremes():
    bits = np.r_[0, 0, -1, -(2**31), 1, 2**31 - 1, np.random.default_rng(0).integers(-(2**31), 2**31, 999 * 2)]
    twin = multipath.gaussian_of_bits_numpy(bits.astype(np.int32), 2.0)
    np.testing.assert_allclose(multipath.gaussian_of_bits(bits.astype(np.int32), 2.0), twin, atol=2e-5)
