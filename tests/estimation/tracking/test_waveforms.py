import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sparsechan
from benchmarks.tracking import score
from sparsechan.estimation.grid import make_estimator
from sparsechan.estimation.pilots import PilotLayout
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.impairments import complex_noise
from tests.estimation.tracking.scene import LTE, SUBFRAME, db, errors, fading, paths, receive

USED = np.r_[-26:0, 1:27]


def small(holds):
    pilots = np.zeros((1, len(holds), 64))
    pilots[0][:, USED + 32] = holds
    return sparsechan.Waveform(pilots=pilots, sample_rate=5e6, prefixes=16, carriers=USED)


def lte(**settings):
    return sparsechan.load_waveform("lte", **{"cell_id": 5, "prb": 25, "ports": 2, "fft_len": 384, **settings})


def every(symbols):
    return (np.arange(symbols) == 0)[:, None]


LINKS = {
    "1.4 MHz": lambda: (lte(prb=6, fft_len=128), "eva"),
    "four ports": lambda: (lte(ports=4), "etu"),
    "echo beyond one comb": lambda: (lte(prefix="extended"), paths(0, 2, 13.1)),
    "twelve combs": lambda: (sparsechan.load_waveform("mimo-comb", transmitters=12), "eva"),
    "block pilots": lambda: (small(every(8) & (USED != 0)), "eva"),
    "training and four pilots": lambda: (small(every(20) | np.isin(USED, [-21, -7, 7, 21])), "eva"),
    "irregular": lambda: (small(np.random.default_rng(0).random((30, 52)) < 0.08), "eva"),
}


@pytest.mark.parametrize("name", LINKS)
def test_any_layout_beats_linear_interpolation_and_knows_its_error(name):
    waveform, profile = LINKS[name]()
    truth = fading(profile, waveform=waveform, symbols=400)
    received = receive(truth, waveform=waveform)
    result = sparsechan.estimate_grid(received, waveform)
    linear = sparsechan.estimate_grid(received, waveform, method="linear")
    error = db(errors(result, truth, waveform)[200:])
    assert error < db(errors(linear, truth, waveform)[200:]) - 6
    assert db(result.error_variance[:, :, 200:, waveform.columns]) == pytest.approx(error, abs=2)


@pytest.mark.parametrize(("profile", "doppler", "snr_db"), [("eva", 70, 30), ("eva", 300, 0), ("tdl-c", 300, 30)])
def test_20_mhz_lte_is_near_the_wiener_filter_that_knows_the_statistics(profile, doppler, snr_db):
    waveform = sparsechan.load_waveform("lte", cell_id=301, prb=100, ports=2)
    result = score(waveform, FadingChannel(profile, 2, 2, waveform.sample_rate, doppler, 0), snr_db, 15e-3)
    assert result.error < result.wiener + 1
    assert result.reported == pytest.approx(result.error, abs=1)


def test_the_statistics_are_those_of_the_channel():
    result = sparsechan.estimate_grid(receive(fading(paths(0.5, 2.5), 200)), LTE).statistics
    np.testing.assert_allclose(result.delays, [0.5e-6, 2.5e-6], atol=2e-9)
    assert result.sparse
    assert result.delay_spread == pytest.approx(1e-6, rel=0.1)
    assert result.doppler_spread == pytest.approx(200 / np.sqrt(2), rel=0.15)
    np.testing.assert_allclose(result.signal_power, 2, rtol=0.5)


def test_two_pilot_symbols_give_no_doppler_spread():
    assert np.isnan(sparsechan.estimate_grid(receive(fading(symbols=7)), LTE).statistics.doppler_spread)


@pytest.mark.parametrize("lookahead", [0, 6, 13])
def test_no_estimate_uses_more_than_the_lookahead(lookahead):
    received, cut = receive(fading(symbols=6 * SUBFRAME)), 4 * SUBFRAME + 9
    altered = received.copy()
    altered[:, cut:] *= -1
    plain, other = (sparsechan.estimate_grid(each, LTE, lookahead=lookahead).response for each in (received, altered))
    np.testing.assert_array_equal(plain[:, :, : cut - lookahead], other[:, :, : cut - lookahead])


def test_memory_does_not_grow_with_the_stream():
    waveform, rng = lte(prb=6, fft_len=128), np.random.default_rng(0)
    tracker, layout = make_estimator(waveform, 1), PilotLayout(waveform)
    clean = receive(fading(doppler=0, antennas=1, waveform=waveform, symbols=140), 0, waveform)

    def run(frames):
        for first in list(range(0, 140, SUBFRAME)) * frames:
            symbols = clean[:, first : first + SUBFRAME] + complex_noise(rng, (1, SUBFRAME, 128), 0.01)
            tracker.update(layout.extract(symbols, first), symbols, first)
        return tracemalloc.get_traced_memory()[0]

    run(110)
    tracemalloc.start()
    try:
        assert -run(20) + run(150) < 500_000
    finally:
        tracemalloc.stop()


@given(seed=st.integers(0, 999), fault=st.sampled_from([np.nan, np.inf, 1e30, 0]), lookahead=st.integers(0, 20))
def test_any_layout_and_any_faults_give_finite_estimates(seed, fault, lookahead):
    rng = np.random.default_rng(seed)
    holds = rng.random((rng.integers(1, 9), 52)) < rng.choice([0.05, 0.3, 1])
    holds[0, :2] = True
    waveform = small(holds)
    received = receive(fading("epa", waveform=waveform, symbols=40), rng.choice([0, 0.01, 10]), waveform)
    received[rng.random(received.shape) < rng.choice([0.002, 0.5, 1])] = fault
    result = sparsechan.estimate_grid(received, waveform, lookahead=lookahead)
    assert np.isfinite(result.response).all()
    assert np.all(np.isfinite(result.error_variance) & (result.error_variance >= 0))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"received": np.ones((14, 640))}, r"shape \[rx, symbol, 640\], not \(14, 640\)"),
        ({"received": np.ones((1, 0, 640))}, r"shape \[rx, symbol, 640\]"),
        ({"waveform": "lte"}, "Waveform from load_waveform"),
        ({"lookahead": -1}, "lookahead must be a whole number"),
        ({"method": "wiener"}, "unknown method"),
    ],
)
def test_a_bad_argument_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        sparsechan.estimate_grid(**{"received": np.ones((1, 14, 640)), "waveform": LTE, **changes})


@pytest.mark.parametrize("delay_us", [0, 13])
def test_a_path_first_seen_on_one_comb_does_not_stay_at_its_alias(delay_us):
    waveform = lte(prb=6, fft_len=128, ports=4, prefix="extended")
    truth = fading(paths(delay_us), 5, antennas=1, waveform=waveform, symbols=120)
    result = sparsechan.estimate_grid(receive(truth, 0.3, waveform), waveform, lookahead=0)
    assert db(errors(result, truth, waveform)[36:]) < -15


@pytest.mark.parametrize("gain", [0.1, 1, 100])
def test_a_change_between_training_symbols_is_learned_from_the_next(gain):
    waveform = LINKS["training and four pilots"]()[0]
    before, after = (fading(waveform=waveform, symbols=200, seed=seed) for seed in (0, 1))
    truth = np.concatenate([before[:, :, :70], gain * after[:, :, 70:]], axis=2)
    received = receive(truth, 1e-3 * min(gain, 1) ** 2, waveform)
    assert db(errors(sparsechan.estimate_grid(received, waveform), truth, waveform)[120:] / gain**2) < -25


def dvbt(guard):
    return sparsechan.load_waveform("dvbt", mode="2k", guard=guard)


@pytest.mark.parametrize("start", [2, 9, 20, 70])
@pytest.mark.parametrize(
    "link",
    [LINKS["1.4 MHz"], lambda: (lte(), "eva"), lambda: (dvbt("1/32"), "tu6"), lambda: (dvbt("1/4"), paths(0, 53))],
    ids=["1.4 MHz", "5 MHz", "DVB-T", "DVB-T, long echo"],
)
def test_a_signal_that_starts_after_noise_is_estimated_from_its_first_pilots(link, start):
    waveform, profile = link()
    truth = fading(profile, 5, antennas=1, waveform=waveform, symbols=start + 50)
    truth[:, :, :start] = 0
    result = sparsechan.estimate_grid(receive(truth, waveform=waveform), waveform)
    first = start + np.argmax(waveform.pilots[:, start % waveform.symbols :].any(axis=(0, 2)))
    assert db(errors(result, truth, waveform)[first:]) < -24


def test_a_burst_of_interference_on_a_faint_signal_is_not_taken_for_a_new_signal():
    truth = fading(doppler=5)
    received, burst = receive(truth, 4), slice(30 * SUBFRAME, 31 * SUBFRAME)
    clear = errors(sparsechan.estimate_grid(received, LTE), truth)
    received[:, burst] += complex_noise(np.random.default_rng(2), received[:, burst].shape, 100)
    after = slice(burst.stop, burst.stop + 2 * SUBFRAME)
    assert db(errors(sparsechan.estimate_grid(received, LTE), truth)[after]) < db(clear[after]) + 2


@pytest.mark.parametrize("seed", [7, 8, 9])
def test_without_lookahead_a_change_beyond_one_comb_is_learned_once_all_combs_are_seen(seed):
    waveform = dvbt("1/4")
    truth = fading(paths(0, 53), seed=seed, waveform=waveform, symbols=60)
    truth[0, :, :30] = 0
    result = sparsechan.estimate_grid(receive(truth, waveform=waveform), waveform, lookahead=0)
    assert db(errors(result, truth, waveform)[36:]) < -35


@pytest.mark.parametrize("seed", range(6))
def test_a_weak_path_that_training_shows_is_not_taken_for_an_alias_of_the_four_pilots(seed):
    waveform = LINKS["training and four pilots"]()[0]
    truth = fading("eva", 5, seed=seed, waveform=waveform, symbols=200)
    result = sparsechan.estimate_grid(receive(truth, 1e-3, waveform), waveform)
    assert db(errors(result, truth, waveform)[80:]) < -33


@pytest.mark.parametrize("doppler", [0, 70])
@pytest.mark.parametrize("snr_db", [50, 90])
def test_four_pilots_without_noise_do_not_blow_up_between_trainings(snr_db, doppler):
    waveform = LINKS["training and four pilots"]()[0]
    truth = fading("eva", doppler, waveform=waveform, symbols=200)
    result = sparsechan.estimate_grid(receive(truth, 10 ** (-snr_db / 10), waveform), waveform)
    assert db(errors(result, truth, waveform)[100:]) < -42
