import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsechan.kernel.cancel_known import cancel_known, cancel_known_numpy
from sparsechan.simulation.impairments import complex_noise


def arguments(seed, antennas=2, senders=2, depth=3):
    rng = np.random.default_rng(seed)
    counts = rng.integers(9, size=4)
    columns = np.concatenate([rng.permutation(16)[:count] for count in counts]).astype(np.int32)
    shapes = (antennas, 6, 16), (antennas, senders, depth, 16), (antennas, senders, 4, depth), (sum(counts), senders)
    symbols, rows, weights, values = (complex_noise(rng, shape, 1.0) for shape in shapes)
    values[rng.random(values.shape) < 0.3] = 0
    return [symbols, 1, rows, weights, np.r_[0, np.cumsum(counts)], columns, values, complex_noise(rng, (4,), 1.0)]


@given(st.integers(0, 999), st.integers(1, 3), st.integers(1, 4), st.integers(1, 3), st.booleans(), st.booleans())
def test_the_kernel_agrees_with_its_twin(seed, antennas, senders, depth, fit, spoiled):
    ours, twins = (arguments(seed, antennas, senders, depth) for _ in range(2))
    if spoiled:
        ours[0][0, 2] = twins[0][0, 2] = np.nan
    cancel_known(*ours, fit)
    cancel_known_numpy(*twins, fit)
    np.testing.assert_allclose(ours[0], twins[0], atol=1e-4)
    np.testing.assert_allclose(ours[-1], twins[-1], atol=1e-4)


@pytest.mark.skipif(cancel_known is cancel_known_numpy, reason="NumPy checks its own indices")
@pytest.mark.parametrize(("place", "change"), [(1, 2), (4, 50), (5, 16)])
def test_the_kernel_stays_inside_its_arrays(place, change):
    given_arguments = arguments(0)
    given_arguments[place] += change
    with pytest.raises(ValueError, match=r"fit|outside"):
        cancel_known(*given_arguments, True)
