import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sparsechan.estimation.results import ChannelBatch
from sparsechan.kernel import native
from sparsechan.kernel.interference import InterferenceLearner, InterferenceLearnerNumpy, Settings, subcarrier_bins
from sparsechan.simulation.impairments import complex_noise

pytestmark = pytest.mark.skipif(native is None, reason="the C++ kernel is not built")
SIZE, BATCH, BATCHES = 96, 4, 10


def scene(seed, antennas, interference):
    """Pilots of two antennas that share some resource elements, what is received of them, and the true channel."""
    rng = np.random.default_rng(seed)
    pilots = complex_noise(rng, (2, 2 * BATCH, SIZE)) * (rng.random((2, 2 * BATCH, SIZE)) < 0.3)
    pilots[:, BATCH + 1 :] *= seed % 2
    rows, channels, symbols = np.arange(BATCH * BATCHES) % (2 * BATCH), [], []
    direction, ones = complex_noise(rng, (antennas, 1, 1), interference), np.ones((antennas, 2, SIZE), "f4")
    for own in rows.reshape(BATCHES, BATCH):
        arrays = complex_noise(rng, (antennas, 2, 2, SIZE)), complex_noise(rng, (antennas, 2, BATCH, 2))
        channels.append(ChannelBatch(*arrays, ones, ones[..., :BATCH], 0.1 * ones[:, 0]))
        disturbance = complex_noise(rng, (antennas, BATCH, SIZE), 0.1) + direction * complex_noise(rng, (BATCH, SIZE))
        symbols.append((channels[-1].response() * pilots[:, own]).sum(axis=1) + disturbance)
    return pilots, np.hstack(symbols), channels, rows


@settings(max_examples=25)
@given(
    seed=st.integers(0, 99), antennas=st.integers(1, 4), interference=st.sampled_from([0, 3]), always=st.booleans(),
    bursts=st.booleans(), spike=st.sampled_from([0, 1e6, np.nan]), cut=st.integers(0, BATCHES),
)  # fmt: skip
def test_the_learner_matches_its_twin_however_the_run_is_cut(seed, antennas, interference, always, bursts, spike, cut):
    pilots, symbols, channels, rows = scene(seed, antennas, interference)
    symbols[0, 9, :20] += spike
    arguments = pilots, subcarrier_bins((5, 90), SIZE), antennas, always, bursts, Settings()
    expected = InterferenceLearnerNumpy(*arguments).update(symbols, channels, rows)
    learner = InterferenceLearner(*arguments)
    found = learner.update(symbols[:, : cut * BATCH], channels[:cut], rows[: cut * BATCH])
    found += learner.update(symbols[:, cut * BATCH :], channels[cut:], rows[cut * BATCH :])
    assert [each is None for each in found] == [each is None for each in expected]
    assert any(found) or not always
    for ours, theirs in zip(filter(None, found), filter(None, expected), strict=True):
        np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-3, atol=1e-3)
        np.testing.assert_allclose(ours[1], theirs[1], rtol=1e-3)


@pytest.mark.parametrize(("row", "antennas", "count"), [(-1, 2, 40), (8, 2, 40), (0, 3, 40), (0, 2, 39)])
def test_arguments_that_do_not_fit_are_refused(row, antennas, count):
    pilots, symbols, channels, rows = scene(0, 2, 1)
    rows[0] = row
    learner = InterferenceLearner(pilots, subcarrier_bins((0, SIZE), SIZE), antennas, True, False, Settings())
    with pytest.raises(ValueError):
        learner.update(symbols[:, :count], channels, rows)
