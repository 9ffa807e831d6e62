import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsechan.kernel.levels import level_sums, level_sums_twin, likeliest_levels, likeliest_levels_twin

RATIOS = 10.0 ** np.arange(-2, 5)


def pilots(seed, sections):
    """Eight pilots hold two modes, at 100 times the noise of 0.5. The second antenna is silent."""
    strengths, values = (
        np.array([6.0, 2.0]),
        np.random.default_rng(seed).normal(size=(2, sections, 16)).view(complex) / 2,
    )
    values[..., :2] *= np.sqrt(1 + 100 * strengths)
    values[1] = 0
    variances = 1 + np.outer(strengths, RATIOS)
    return values, values[..., :2], 1 / variances, np.log(variances).sum(axis=0), strengths.sum()


@given(st.integers(0, 2**32), st.integers(1, 9))
def test_the_kernel_agrees_with_its_twin(seed, sections):
    sums = level_sums_twin(*pilots(seed, sections))
    np.testing.assert_allclose(level_sums(*pilots(seed, sections)), sums, rtol=1e-9)
    np.testing.assert_allclose(likeliest_levels(sums, RATIOS), likeliest_levels_twin(sums, RATIOS), rtol=1e-9)


@pytest.mark.parametrize(("add", "choose"), [(level_sums, likeliest_levels), (level_sums_twin, likeliest_levels_twin)])
def test_the_levels_are_found_and_wrong_shapes_are_refused(add, choose):
    values, amounts, *rest = pilots(0, 2000)
    sums = add(values, amounts, *rest)
    np.testing.assert_allclose(choose(sums, RATIOS).T, [[100, 0.5, 50], [0.01, 0, 0]], rtol=0.05)
    with pytest.raises(ValueError, match="agree in shape"):
        add(values, amounts[:, 1:], *rest)
    with pytest.raises(ValueError, match="for each ratio"):
        choose(sums, RATIOS[1:])
