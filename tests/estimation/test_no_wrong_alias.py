"""`auto` is never clearly worse than straight lines between the pilots."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sparsechan
from sparsechan.simulation.impairments import complex_noise
from tests.estimation.rough_links import LAYOUTS, ROWS, stream_errors, symbol_errors

CLEARLY = 10**0.1
SEEDS, SNRS_DB, DROOPS = st.integers(0, 9999), st.sampled_from([5, 15, 25, 35]), st.sampled_from([0, 2, 4])


@pytest.mark.parametrize("row", ROWS)
@settings(max_examples=5)
@given(seed=SEEDS, snr_db=SNRS_DB, droop=DROOPS, jitter=st.sampled_from([0, 0.5]))
def test_on_one_symbol(row, seed, snr_db, droop, jitter):
    auto, linear = symbol_errors(seed, row, snr_db, droop, jitter)
    assert auto < CLEARLY * linear


@pytest.mark.parametrize("layout", LAYOUTS)
@settings(max_examples=4)
@given(seed=SEEDS, burst=st.booleans(), snr_db=SNRS_DB, droop=DROOPS, phase_noise=st.sampled_from([0.03, 0.15, 0]))
def test_on_a_stream(layout, seed, burst, snr_db, droop, phase_noise):
    # With one or two full pilot symbols a frame, phase noise takes some frames to learn: docs/estimator.md lists that.
    phase_noise *= layout not in ("training", "in_turn")
    auto, linear = stream_errors(seed, layout, burst, snr_db, droop, phase_noise, clock_ppm=20 * (seed % 2))
    assert auto < CLEARLY * linear


@pytest.mark.parametrize(("seed", "layout", "snr_db"), [(202, "four_pilots", 25), (198, "comb", 35)])
def test_a_filters_ringing_before_the_first_path_is_not_put_at_its_late_alias(seed, layout, snr_db):
    auto, linear = stream_errors(seed, layout, False, snr_db, droop=4, phase_noise=0.15, clock_ppm=20)
    assert auto < linear


def test_four_pilots_neither_take_a_droop_for_noise_nor_hide_their_error():
    rng, carriers, pilots = np.random.default_rng(0), np.arange(-26, 27), np.array([-21, -7, 7, 21])
    errors, claims = [], []
    for _ in range(20):
        truth = np.sinc(carriers / 64) ** 4 * np.exp(2j * np.pi * (rng.random() - carriers * rng.random() / 64))
        observed = np.vstack([truth[pilots + 26] + complex_noise(rng, (4,), 1e-3), np.zeros(4)])
        found = sparsechan.estimate(observed, pilots, carriers, carrier_spacing=1, delay_window=(-0.012, 0.048))
        assert not found.response[1].any()
        errors.append(np.mean(abs(found.response[0] - truth) ** 2))
        claims.append(np.mean(found.error_variance[0]))
    straight = np.interp(carriers, pilots, np.sinc(pilots / 64) ** 4) - np.sinc(carriers / 64) ** 4
    assert np.mean(errors) < np.mean(straight**2) + 1e-3
    assert np.mean(errors) < 2 * np.mean(claims)
