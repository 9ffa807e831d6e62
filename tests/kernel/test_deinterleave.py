import numpy as np
import pytest

from sparsechan.kernel.deinterleave import deinterleave, deinterleave_twin

RNG = np.random.default_rng(0)
RATIOS = (RNG.integers(-400, 400, (6, 100)) / 16).astype(np.float32)
SPOILED = np.where(RNG.random(RATIOS.shape) < 0.3, np.resize([np.nan, np.inf, -np.inf, 3e38], 100), RATIOS).astype("f4")


@pytest.mark.parametrize("ratios", [RATIOS, RATIOS[::2, ::3], RATIOS[:0], RATIOS[:, :0], RATIOS[:1, :1], SPOILED])
def test_the_kernel_agrees_with_its_twin(ratios):
    places = np.random.default_rng(1).integers(2 * ratios.shape[1] + 1, size=(4, 333), dtype=np.uint32)
    np.testing.assert_array_equal(deinterleave(ratios, 8, places, 7), deinterleave_twin(ratios, 8, places, 7))


@pytest.mark.parametrize("routine", [deinterleave, deinterleave_twin])
def test_places_reach_the_ratios_their_negatives_and_one_erasure(routine):
    ratios = np.array([[1, -100]], np.float32)
    assert routine(ratios, 8, np.array([[0, 1, 2, 3, 4]], np.uint32), 0).tolist() == [[136, 0, 120, 255, 128]]
    with pytest.raises(ValueError, match="beyond"):
        routine(ratios, 8, np.array([[5]], np.uint32), 0)
