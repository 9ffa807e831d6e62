"""`auto` against straight lines between the pilots, which it should never be clearly worse than."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sparsechan
from sparsechan.estimation.grid import make_estimator
from sparsechan.estimation.pilots import PilotLayout
from sparsechan.simulation.impairments import complex_noise
from tests.estimation.rough_links import LAYOUTS, ROWS, delayed, stream_errors, symbol_errors, waveform_of

CLEARLY = 10**0.1
SEEDS, SNRS_DB, DROOPS = st.integers(0, 9999), st.sampled_from([5, 15, 25, 35]), st.sampled_from([0, 2, 4])


@pytest.mark.parametrize("row", ROWS)
@settings(max_examples=5)
@given(seed=SEEDS, snr_db=SNRS_DB, droop=DROOPS, jitter=st.sampled_from([0, 0.5]))
def test_on_one_symbol(row, seed, snr_db, droop, jitter):
    auto, linear = symbol_errors(seed, row, snr_db, droop, jitter)
    assert auto < CLEARLY * linear


@pytest.mark.parametrize("layout", LAYOUTS)
def test_on_streams_and_bursts(layout):
    rng, ratios = np.random.default_rng(list(LAYOUTS).index(layout)), {}
    for burst, phase_noise, clock_ppm in product((False, True), (0, 0.03, 0.15), (0, 20)):
        case = rng.integers(9999), layout, burst, rng.choice([5, 15, 25, 35]), rng.choice([0, 2, 4])
        ratios[case] = np.divide(*stream_errors(*case, phase_noise, clock_ppm))
    assert {case: ratio for case, ratio in ratios.items() if ratio > CLEARLY} == {}
    assert np.median(list(ratios.values())) < 0.7


@pytest.mark.parametrize(
    "case",
    [
        pytest.param((30, "training", True, 35, 4, 0.15, 0), id="phase noise is not put down to single paths"),
        pytest.param((7785, "training", False, 35, 2, 0.15, 20), id="nor on a stream"),
        pytest.param((9202, "training", True, 35, 2, 0.03, 20), id="a burst's new timing is no Doppler spread"),
        pytest.param((4375, "staggered", True, 35, 0, 0, 0), id="nor a row of spikes"),
        pytest.param((926, "in_turn", True, 35, 4, 0.15, 0), id="the slope of two symbols is not carried far"),
        pytest.param((4675, "in_turn", False, 35, 2, 0.15, 0), id="transmitters share the oscillator"),
        pytest.param((4450, "rounded_comb", False, 25, 2, 0, 0), id="few pilots do not take paths for noise"),
        pytest.param((6126, "scattered", False, 15, 4, 0, 20), id="nor side lobes for paths"),
    ],
)
def test_links_that_mislead_a_tracker(case):
    auto, linear = stream_errors(*case)
    assert auto < linear


@pytest.mark.parametrize(("seed", "layout", "snr_db"), [(202, "four_pilots", 25), (198, "comb", 35)])
def test_a_filters_ringing_before_the_first_path_is_not_put_at_its_late_alias(seed, layout, snr_db):
    auto, linear = stream_errors(seed, layout, False, snr_db, droop=4, phase_noise=0.15, clock_ppm=20)
    assert auto < linear


def test_of_transmitters_that_train_in_turn_the_strongest_is_not_taken_for_noise():
    rng, sizes = np.random.default_rng(0), np.array([0.7, 4, 6, 20, 8, 5])
    waveform = waveform_of(rng, LAYOUTS["in_turn"], burst=True)
    truth = np.exp(2j * np.pi * rng.random((8, 6, 1, 1))) * (sizes[:, None] * delayed(waveform, np.arange(6)))[:, None]
    received = np.sum(truth * waveform.pilots, axis=1) + complex_noise(rng, (8, 18, waveform.fft_len))
    found = sparsechan.estimate_grid(received, waveform).response[:, :, -1, waveform.columns]
    assert np.sqrt(np.mean(abs(found) ** 2, axis=(0, 2))) == pytest.approx(sizes, rel=0.2)


@pytest.mark.parametrize("seed", range(3))
def test_nor_when_each_burst_has_other_delays(seed):
    rng, sizes = np.random.default_rng(seed), np.array([0.7, 4, 6, 20, 8, 5])
    waveform = waveform_of(rng, LAYOUTS["in_turn"], burst=True)
    estimator, pilots = make_estimator(waveform, 8), PilotLayout(waveform)
    for _ in range(12):
        paths = sizes[:, None] * delayed(waveform, rng.integers(8, size=6))
        truth = np.exp(2j * np.pi * rng.random((8, 6, 1, 1))) * paths[:, None]
        received = np.sum(truth * waveform.pilots, axis=1) + complex_noise(rng, (8, 18, waveform.fft_len))
        estimator.interrupt()
        found = estimator.update(pilots.extract(received.astype(np.complex64), 0), received, 0)[-1].response()
        assert np.mean(abs(found[:, :, -1]) ** 2, axis=(0, 2)).argmax() == 3


def test_sounding_bursts_on_a_still_channel_learn_no_doppler_spread():
    auto, linear = stream_errors(2, "in_turn", True, 15, droop=0, phase_noise=0, clock_ppm=0)
    assert auto < linear / 4


def test_a_burst_with_four_pilots_is_not_taken_to_fade_after_its_training():
    auto, linear = stream_errors(42, "training", True, 25, droop=4, phase_noise=0.03, clock_ppm=0)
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


def test_new_paths_in_a_bursts_training_do_not_make_its_four_pilots_a_change():
    auto, linear = stream_errors(22, "training", True, 35, droop=0, phase_noise=0, clock_ppm=0)
    assert auto < CLEARLY * linear
