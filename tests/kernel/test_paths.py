import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsechan.kernel import paths

both = pytest.mark.parametrize("fit", [paths.fit_paths, paths._fit_paths], ids=["kernel", "twin"])


@both
@given(st.integers(0, 4), st.integers(0, 5), st.integers(0, 300), st.integers(0, 999))
def test_agrees_with_the_pseudo_inverse(fit, links, count, wanted, seed):
    rng = np.random.default_rng(seed)
    pilots, carriers = rng.choice(4000, 80, replace=False)[::2] - 2000, rng.integers(-3000, 3000, wanted)
    observed, turns = (rng.normal(size=(40, links, 2)) @ [1, 1j]).T, rng.uniform(-1, 2, count)
    at_pilots, at_carriers = (np.exp(-2j * np.pi * np.outer(turns, places)) for places in (pilots, carriers))
    inverse = np.linalg.pinv(at_pilots)
    gains = observed @ inverse
    expected = gains, observed - gains @ at_pilots, gains @ at_carriers, np.sum(abs(inverse @ at_carriers) ** 2, axis=0)
    for found, right in zip(fit(observed, pilots, carriers, turns), expected, strict=True):
        np.testing.assert_allclose(found, right, atol=1e-7)


@both
def test_equal_delays_share_one_gain(fit):
    gains, _, response, leverage = fit(np.ones((1, 10)), np.arange(10), np.arange(12), np.zeros(3))
    np.testing.assert_allclose([*response[0], gains.sum(), 10 * leverage[0]], 1, atol=1e-4)


@both
def test_a_broken_link_spoils_only_itself(fit):
    response = fit(np.array([[1, np.nan, np.inf], [2, 2, 2]]), np.arange(3), np.arange(3), np.zeros(1))[2]
    np.testing.assert_allclose(response[1], 2)


@both
@pytest.mark.parametrize(
    ("observed", "pilots", "turns"),
    [(np.ones((1, 0)), [], [0.0]), (np.ones(2), [0, 1], [0.0]), (np.ones((1, 2)), [0], [0.0]),
     (np.ones((1, 2)), [0, 1], [np.nan]), (np.ones((1, 2)), [0, 2**40], [0.0])],
)  # fmt: skip
def test_refuses_bad_input(fit, observed, pilots, turns):
    with pytest.raises(ValueError, match="must be"):
        fit(observed, np.array(pilots, int), np.arange(3), np.array(turns))
