import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsechan.kernel.cancel_pilots import cancel_pilots, cancel_pilots_numpy
from sparsechan.simulation.impairments import complex_noise


def arguments(seed, antennas=2, sources=2, rows=6, count=13):
    """Two ports, of which only the first collides with the last source's. Row 2 has no pilots."""
    rng = np.random.default_rng(seed)
    counts = np.tile(count * (np.arange(rows) != 2), (2, 1))
    turns = np.exp(2j * np.pi * rng.random((sources, rows, 2 * count))).astype(np.complex64)
    turns[0], turns[-1, :, count:] = 1, 0
    paths = np.exp(2j * np.pi * rng.random((sources, 1, 1)) * np.arange(2 * count))
    heard = complex_noise(rng, (antennas, sources, 1, 1), 1.0) * paths * turns
    pilots = heard.sum(axis=1)[:, 1:] + complex_noise(rng, (antennas, rows - 1, 2 * count), 1e-3)
    state = np.ones((sources, 1 << count.bit_length()), np.float32), np.zeros((sources, 2))
    return [pilots.astype(np.complex64), 1, counts * [[0], [1]], counts, turns, *state, 0.25, 1.5], heard[:, :, 1:]


@given(st.integers(0, 999), st.integers(1, 3), st.integers(2, 4), st.sampled_from([None, 0, np.nan, np.inf, 1e30]))
def test_the_kernel_agrees_with_its_twin(seed, antennas, sources, spoiled):
    ours, twins = (arguments(seed, antennas, sources)[0] for _ in range(2))
    if spoiled is not None:
        ours[0][0, 2] = twins[0][0, 2] = spoiled
    cancel_pilots(*ours)
    cancel_pilots_numpy(*twins)
    for place in (0, 5, 6):
        np.testing.assert_allclose(ours[place], twins[place], atol=1e-3)
    assert np.isfinite(ours[5]).all()


@pytest.mark.parametrize("seed", range(3))
def test_the_other_source_goes_and_its_power_is_measured(seed):
    given_arguments, heard = arguments(seed, rows=30, count=200)
    cancel_pilots(*given_arguments)
    left, power = (given_arguments[0] - heard[:, 0])[:, 10:, :200], np.mean(abs(heard[:, 1, :, :200]) ** 2)
    assert np.mean(abs(left) ** 2) < power / 30
    assert given_arguments[6][1, 0] == pytest.approx(power, rel=0.15)


@pytest.mark.skipif(cancel_pilots is cancel_pilots_numpy, reason="NumPy checks its own indices")
@pytest.mark.parametrize(("place", "change"), [(1, 1), (1, -2), (2, 1), (2, -1), (3, 4)])
def test_the_kernel_stays_inside_its_arrays(place, change):
    given_arguments, _ = arguments(0)
    given_arguments[place] += change
    with pytest.raises(ValueError, match=r"fit|outside"):
        cancel_pilots(*given_arguments)
