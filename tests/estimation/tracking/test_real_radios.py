"""What real radios add must cost little against the same channel without it."""

from functools import cache

import numpy as np
import pytest

import sparsechan
from benchmarks.link import interfered_link, lte_pilots
from sparsechan.simulation.impairments import complex_noise
from tests.estimation.tracking.scene import (
    EVENT,
    FREQUENCIES,
    LTE,
    SUBFRAME,
    SYMBOLS,
    TIMES,
    db,
    errors,
    fading,
    paths,
    receive,
    track,
    tuned,
)  # fmt: skip

DC = LTE.fft_len // 2


@cache
def clean_db(antennas=2):
    return db(track(fading(doppler=20, antennas=antennas))[EVENT:])


def test_gain_noise_phase_and_timing_differ_between_antennas():
    gains = np.array([1, 10j, -0.1, 3])
    timing = np.exp(-2j * np.pi * np.outer([0, 1.5, -0.7, 0.4], FREQUENCIES) / LTE.sample_rate)
    truth = fading(doppler=20, antennas=4) * timing[:, None, None]
    result = sparsechan.estimate_grid(receive(truth) * gains[:, None, None], LTE)
    assert (
        db(abs(result.response / gains[:, None, None, None] - truth)[:, :, EVENT:, LTE.columns] ** 2) < clean_db(4) + 1
    )
    np.testing.assert_allclose(result.noise_variance, 0.01 * abs(gains) ** 2, rtol=0.15)


@pytest.mark.parametrize("dead", ["noise", 0, np.nan])
def test_a_dead_antenna_gets_no_channel_and_harms_no_other(dead):
    truth = fading(doppler=20) * np.array([1, 0])[:, None, None, None]
    received = receive(truth)
    received[1] = received[1] if dead == "noise" else dead
    response = sparsechan.estimate_grid(received, LTE).response
    assert db(abs(response - truth)[0, :, EVENT:][..., LTE.columns] ** 2) < clean_db() + 1
    assert np.mean(abs(response[1, :, EVENT:]) ** 2) < 1e-4


def test_antennas_that_share_no_paths_do_as_well_as_each_alone():
    truth = np.vstack([fading(antennas=1), fading("etu", antennas=1, seed=2)])
    received = receive(truth)
    alone = [track(truth[[antenna]], received[[antenna]])[EVENT:] for antenna in (0, 1)]
    assert db(track(truth, received)[EVENT:]) < db(alone) + 0.2


def test_oscillator_noise_is_followed_from_pilot_to_pilot():
    step = 0.02
    truth = fading(doppler=5) * np.exp(1j * np.cumsum(np.random.default_rng(0).normal(0, step, SYMBOLS)))[:, None]
    result = sparsechan.estimate_grid(receive(truth), LTE)
    # Between pilots 3.5 symbols apart, nothing can see a random walk's variance of about 0.7 steps.
    unseen = 0.7 * step**2 * np.mean(abs(truth[..., LTE.columns]) ** 2)
    error = db(errors(result, truth)[EVENT:])
    assert error < db(unseen) + 3
    assert db(result.error_variance[:, :, EVENT:, LTE.columns]) == pytest.approx(error, abs=2)


@pytest.mark.parametrize(("ports", "doppler", "seed"), [(2, 700, 0), (4, 70, 1), (4, 400, 1)])
def test_fading_on_one_antenna_is_not_taken_for_oscillator_noise(ports, doppler, seed):
    waveform = sparsechan.load_waveform("lte", cell_id=5, prb=6, ports=ports)
    truth = fading(paths(0), doppler, seed=seed, antennas=1, waveform=waveform, symbols=280)
    received = receive(truth, 1e-3, waveform)
    watching = db(errors(sparsechan.estimate_grid(received, waveform), truth, waveform))
    with tuned(WANDER_RATIO=np.inf):
        assert watching < db(errors(sparsechan.estimate_grid(received, waveform), truth, waveform)) + 0.5


def test_a_residual_carrier_offset_costs_nothing():
    truth = fading(doppler=20) * np.exp(2j * np.pi * 200 * TIMES)[:, None]
    assert db(track(truth)[EVENT:]) < clean_db() + 1


@pytest.mark.parametrize("band", [slice(DC - 2, DC + 4), slice(DC + 90, DC + 150)], ids=["dc spur", "interferer"])
def test_interference_on_some_carriers_is_kept_out_and_reported(band):
    truth = fading(doppler=20)
    received = receive(truth)
    received[:, :, band] += 10 if band.start < DC else complex_noise(np.random.default_rng(2), (2, SYMBOLS, 60), 4)
    result = sparsechan.estimate_grid(received, LTE)
    assert db(errors(result, truth)[EVENT:]) < clean_db() + 3
    np.testing.assert_allclose(result.noise_variance, 0.01, rtol=0.2)


@pytest.mark.parametrize(("uplink", "seed"), [(0.01, 2), (0.3, 3), (1.0, 2), (1.0, 4)])
def test_pilots_that_were_not_sent_are_not_taken_for_a_fade(uplink, seed):
    truth, absent = fading(doppler=20), np.arange(SYMBOLS) // SUBFRAME % 5 >= 3
    received = receive(truth)
    received[:, absent] = complex_noise(np.random.default_rng(seed), received[:, absent].shape, uplink)
    assert db(track(truth, received)[EVENT:][~absent[EVENT:]]) < clean_db() + 2


def test_pilots_under_a_fading_interferer_are_not_taken_for_absent():
    waveform = lte_pilots(1, "qpsk")
    link = interfered_link(waveform, 140 * SUBFRAME, 10, "epa")
    found = errors(sparsechan.estimate_grid(link.received, waveform), link.response, waveform)
    assert max(map(db, found.reshape(-1, 5 * SUBFRAME)[1:])) < -5


@pytest.mark.parametrize("fault", [np.nan, np.inf, 1e30, 1e4, 0])
@pytest.mark.parametrize("symbol", [0, EVENT + 4])
def test_one_bad_symbol_poisons_nothing(fault, symbol):
    truth = fading(doppler=20)
    received = receive(truth)
    received[0, symbol, :: 1 if fault == 0 else 5] = fault
    found = track(truth, received)
    assert np.isfinite(found).all()
    assert db(found[EVENT:]) < clean_db() + 0.5


def test_the_noise_level_is_followed():
    truth = fading(doppler=20)
    received = receive(truth)
    received[:, EVENT:] = receive(truth, 1.0)[:, EVENT:]
    result, late = sparsechan.estimate_grid(received, LTE), EVENT + 12 * SUBFRAME
    np.testing.assert_allclose(result.noise_variance, 1, rtol=0.3)
    assert db(result.error_variance[:, :, late:, LTE.columns]) == pytest.approx(db(errors(result, truth)[late:]), abs=2)


def test_pilot_symbols_that_come_as_zeros_push_no_others_out_of_the_window():
    truth, absent = fading(doppler=0), np.arange(SYMBOLS) % SUBFRAME > 1
    received = receive(truth)
    whole = db(track(truth, received)[-SUBFRAME:])
    received[:, absent] = 0
    assert db(track(truth, received)[-SUBFRAME:]) < whole + 2.5  # A window of their places would lose 6 dB.


def test_an_interferer_that_all_antennas_hear_costs_little_more_than_noise():
    truth = fading(doppler=20, antennas=4)
    noise = complex_noise(np.random.default_rng(2), (4, SYMBOLS, LTE.fft_len), 3)
    apart, together = (db(track(truth, receive(truth) + own)[EVENT:]) for own in (noise, noise[:1]))
    assert together < apart + 0.7
