"""`auto` on one symbol. K known paths leave an error of K / pilots times the noise, which is the yardstick here."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sparsechan
from sparsechan.simulation.impairments import complex_noise
from sparsechan.simulation.profiles import delay_profile

CARRIERS = np.r_[-600:0, 1:601]
PILOTS = CARRIERS[::6]
DELAYS = np.array([0.1, 0.7, 1.9, 3.0, 4.2]) * 1e-6
SETTINGS = {"carrier_spacing": 15e3, "delay_window": (-0.5e-6, 4.7e-6)}


def channel(rng, links, delays=DELAYS, carriers=CARRIERS):
    gains = complex_noise(rng, (links, len(delays)), 1 / len(delays))
    return gains @ np.exp(-2j * np.pi * 15e3 * np.outer(delays, carriers))


def observe(rng, truth, noise=0.01, pilots=PILOTS):
    return truth[:, np.searchsorted(CARRIERS, pilots)] + complex_noise(rng, (len(truth), len(pilots)), noise)


def gap_db(observed, truth, pilots=PILOTS, noise=0.01):
    response = sparsechan.estimate(observed, pilots, CARRIERS, **SETTINGS).response
    return 10 * np.log10(np.mean(abs(response - truth) ** 2) / (noise * len(DELAYS) / len(pilots)))


@pytest.mark.parametrize("seed", [0, 1])
def test_the_scorer_misses_no_target(shared, seed):
    command = [sys.executable, "-B", shared / "accuracy.py", "--seed", str(seed), *["--only", "simulated"] * seed]
    run = subprocess.run(command, capture_output=True, text=True)
    assert "\n0 targets missed" in run.stdout, run.stdout + run.stderr


def test_it_finds_the_paths_and_each_links_noise():
    rng, noise = np.random.default_rng(0), np.geomspace(1e-3, 1e-1, 8)
    observed = observe(rng, channel(rng, 8), 0) + complex_noise(rng, (8, len(PILOTS)), 1) * np.sqrt(noise)[:, None]
    result = sparsechan.estimate(observed, PILOTS, CARRIERS, **SETTINGS)
    assert result.sparse
    np.testing.assert_allclose(result.delays, DELAYS, atol=2e-9)
    np.testing.assert_allclose(result.noise_variance, noise, rtol=0.3)
    assert result.powers.sum() == pytest.approx(np.mean(abs(observed) ** 2), rel=0.5)


def test_a_dense_channel_and_plain_noise_are_not_sparse():
    rng = np.random.default_rng(0)
    for truth in (channel(rng, 4, rng.uniform(0, 4.6e-6, 300)), np.zeros((4, len(CARRIERS)))):
        assert not sparsechan.estimate(observe(rng, truth), PILOTS, CARRIERS, **SETTINGS).sparse


@pytest.mark.parametrize(("links", "most_db"), [(1, 4), (16, 1), (256, 0.3)])
def test_more_links_bring_it_nearer_to_known_delays(links, most_db):
    rng = np.random.default_rng(1)
    truths = [channel(rng, links) for _ in range(max(12 // links, 1))]
    assert np.mean([gap_db(observe(rng, truth), truth) for truth in truths]) < most_db


def test_timing_and_gain_may_differ_between_links_and_one_may_be_dead():
    rng = np.random.default_rng(2)
    timing = np.exp(-2j * np.pi * np.outer([0, 1.5, -1, 0.4, 0.9, 0], CARRIERS) / 2048)
    truth = channel(rng, 6) * timing * np.array([1, 3, 0.3, 1j, 1, 0])[:, None]
    assert gap_db(observe(rng, truth), truth) < 2.5


def test_links_with_different_paths_do_as_well_as_each_alone():
    rng = np.random.default_rng(3)
    truth = np.vstack([channel(rng, 1, rng.uniform(0, 4e-6, 5)) for _ in range(6)])
    observed = observe(rng, truth)
    alone = np.vstack([sparsechan.estimate(own, PILOTS, CARRIERS, **SETTINGS).response for own in observed])
    together = sparsechan.estimate(observed, PILOTS, CARRIERS, **SETTINGS).response
    assert np.mean(abs(together - truth) ** 2) < 1.1 * np.mean(abs(alone - truth) ** 2)


@pytest.mark.parametrize(("spoilt", "variance"), [(slice(100, 101), 1e8), (slice(40, 60), 10)], ids=["spur", "band"])
def test_interference_on_some_pilots_does_not_spread(spoilt, variance):
    rng = np.random.default_rng(4)
    truth = channel(rng, 8)
    observed = observe(rng, truth)
    observed[:, spoilt] += complex_noise(rng, observed[:, spoilt].shape, variance)
    assert gap_db(observed, truth) < 3


@pytest.mark.parametrize("layout", ["random", "gap"])
def test_pilots_may_be_irregular(layout):
    rng = np.random.default_rng(5)
    pilots = np.sort(rng.choice(CARRIERS, 150, replace=False)) if layout == "random" else PILOTS[abs(PILOTS) > 150]
    truth = channel(rng, 8)
    assert gap_db(observe(rng, truth, pilots=pilots), truth, pilots) < 3


def test_8191_pilots_of_a_dense_channel_reach_the_flat_bound():
    rng, carriers = np.random.default_rng(6), np.arange(8191)
    truth = np.fft.fft(complex_noise(rng, (1, 2048), 1 / 2048), 16384)[:, :8191]
    observed = truth + complex_noise(rng, truth.shape, 0.01)
    result = sparsechan.estimate(observed, carriers, carriers, carrier_spacing=1, delay_window=(0, 1 / 8))
    assert np.mean(abs(result.response - truth) ** 2) < 1.2 * 0.01 / 8


@given(pilots=st.integers(2, 30), links=st.integers(1, 3), exponent=st.integers(-60, 60), seed=st.integers(0, 99))
def test_the_scale_and_the_order_of_the_pilots_change_nothing(pilots, links, exponent, seed):
    rng, carriers = np.random.default_rng(seed), 6 * np.arange(pilots)
    observed = channel(rng, links, carriers=carriers) + complex_noise(rng, (links, pilots), 0.01)
    plain, order = sparsechan.estimate(observed, carriers, [5, 0, 5], **SETTINGS), rng.permutation(pilots)
    scaled = sparsechan.estimate(observed[:, order] * 2.0**exponent, carriers[order], [5, 0, 5], **SETTINGS)
    assert np.isfinite(plain.response).all() and (plain.error_variance > 0).all()
    np.testing.assert_allclose(scaled.response / 2.0**exponent, plain.response, rtol=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observed": np.ones((200, 4))}, r"shape \[link, 200\]"),
        ({"observed": np.ones((257, 200))}, "1 to 256 links"),
        ({"observed": np.full((1, 200), np.nan)}, "not finite on link 0, carrier -600"),
        ({"observed": "text"}, "array of complex numbers"),
        ({"pilot_carriers": np.r_[PILOTS[:-1], -600]}, "carrier -600 twice"),
        ({"pilot_carriers": PILOTS + 0.5}, "whole numbers"),
        ({"carriers": CARRIERS * 15e3}, "not hertz"),
        ({"carriers": []}, "one or more"),
        ({"carrier_spacing": -1}, "above zero"),
        ({"delay_window": (1e-6, 0)}, "end after it starts"),
        ({"delay_window": (0, 16.7e-6)}, "pilots 6 carriers apart resolve 11.1 µs, but the delay window is 16.7 µs"),
        ({"method": "autoo"}, "did you mean 'auto'"),
        ({"order": 3}, "unknown option of auto"),
    ],
)
def test_a_bad_argument_is_named(changes, message):
    arguments = {"observed": np.ones((2, 200)), "pilot_carriers": PILOTS, "carriers": CARRIERS, **SETTINGS, **changes}
    with pytest.raises(ValueError, match=message):
        sparsechan.estimate(**arguments)


def test_paths_closer_than_the_band_resolves_never_leave_a_fit_that_lost_one():
    carriers, (delays, powers) = np.r_[-26:0, 1:27], delay_profile("eva")
    shapes, errors = np.exp(-2j * np.pi * 78125 * np.outer(delays, carriers)), []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        truth = complex_noise(rng, (1, len(delays))) * np.sqrt(powers) @ shapes
        observed = truth + complex_noise(rng, truth.shape, 1e-2)
        result = sparsechan.estimate(observed, carriers, carriers, carrier_spacing=78125, delay_window=(-8e-7, 3.2e-6))
        errors.append(np.mean(abs(result.response - truth) ** 2))
    assert max(errors) < 0.6e-2
