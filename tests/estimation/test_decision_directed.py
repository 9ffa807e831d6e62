import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.decisions import PROFILE, errors, few_pilots
from benchmarks.link import lte_pilots
from benchmarks.tracking import decibels
from sparsechan import Waveform, estimate_grid, load_waveform
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.impairments import complex_noise
from sparsechan.simulation.link import simulate_grid

pytestmark = pytest.mark.filterwarnings("error")


def fading_link(waveform, antennas=2, symbols=150, snr_db=20):
    return simulate_grid(waveform, FadingChannel(PROFILE, waveform.transmitters, antennas, 1e6, 60), symbols, snr_db)


def error_db(estimate, truth, waveform, symbols):
    return decibels(abs(estimate.response - truth)[:, :, symbols, waveform.columns] ** 2)


@pytest.mark.parametrize(
    ("waveform", "antennas"),
    [(few_pilots(), 1), (few_pilots(1, "bpsk"), 1), (few_pilots(2, diversity=True), 1), (few_pilots(2, "16qam"), 4)],
)
def test_four_pilots_in_fading_gain_much(waveform, antennas):
    from_pilots, with_decisions = errors(waveform, antennas, 20, 100)
    assert with_decisions < min(from_pilots - 10, -28)


@pytest.mark.parametrize("snr_db", [30, 40])
def test_four_pilots_alone_are_not_trusted_too_far(snr_db):
    waveform = few_pilots()
    for seed in range(6):
        link = simulate_grid(waveform, FadingChannel(PROFILE, 1, 1, 1e6, 60, seed=seed), 400, snr_db)
        assert error_db(estimate_grid(link.received, waveform), link.response, waveform, slice(100, None)) < -8


@pytest.mark.parametrize("snr_db", [-5, 3, 10])
@pytest.mark.parametrize("constellation", ["qpsk", "64qam"])
def test_doubtful_decisions_do_no_harm(snr_db, constellation):
    from_pilots, with_decisions = errors(few_pilots(1, constellation), 1, snr_db, 150)
    assert with_decisions < from_pilots + 0.2


@pytest.mark.parametrize("snr_db", [0, 8])
def test_no_harm_where_pilots_are_enough(snr_db):
    waveform = lte_pilots(2, "16qam", prb=6)
    link = simulate_grid(waveform, FadingChannel("eva", 2, 2, waveform.sample_rate, 300), 280, snr_db)
    before, after = (
        error_db(estimate_grid(link.received, waveform, decision_directed=on), link.response, waveform, slice(70, None))
        for on in (False, True)
    )
    assert after < before + 0.2


@pytest.mark.parametrize("method", ["auto", "linear"])
def test_error_and_noise_are_reported_truly(method):
    waveform = few_pilots()
    link = fading_link(waveform)
    estimate = estimate_grid(link.received, waveform, method=method, decision_directed=True)
    reported = decibels(estimate.error_variance[:, :, 50:, waveform.columns])
    assert reported == pytest.approx(error_db(estimate, link.response, waveform, slice(50, None)), abs=2.5)
    assert decibels(estimate.noise_variance) == pytest.approx(-20, abs=2.5)


def test_oscillator_noise_and_a_left_over_carrier_offset_are_followed():
    waveform = few_pilots(1, "16qam")
    link = fading_link(waveform)
    turn = np.exp(1j * np.cumsum(np.random.default_rng(1).normal(0.05, 0.08, 150)))[:, None]
    estimate = estimate_grid(link.received * turn, waveform, decision_directed=True)
    assert error_db(estimate, link.response * turn, waveform, slice(50, None)) < -28


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e9])
@pytest.mark.parametrize("cells", [np.s_[:, 60], np.s_[0, 60, 11], np.s_[1, 60, 20]])
def test_a_bad_symbol_or_cell_is_passed_over(bad, cells):
    waveform = few_pilots()
    link = fading_link(waveform, symbols=100)
    link.received[cells] = bad
    estimate = estimate_grid(link.received, waveform, decision_directed=True)
    assert np.isfinite(estimate.response).all()
    assert error_db(estimate, link.response, waveform, slice(65, None)) < -28


def test_a_burst_of_interference_does_not_lose_the_channel():
    waveform = few_pilots(1, "16qam")
    link = fading_link(waveform, symbols=100)
    link.received[:, [55, 70]] += 2 * complex_noise(np.random.default_rng(0), (2, 2, 64))
    estimate = estimate_grid(link.received, waveform, decision_directed=True)
    assert error_db(estimate, link.response, waveform, slice(50, None)) < -30


@pytest.mark.parametrize("gain", [0.01, 1, 100])
def test_a_new_channel_is_found_at_the_next_training(gain):
    waveform = few_pilots()
    link, other = fading_link(waveform), simulate_grid(waveform, FadingChannel(PROFILE, 1, 2, 1e6, 60, seed=5), 150, 20)
    link.received[:, 75:] = gain * other.received[:, 75:]
    estimate = estimate_grid(link.received, waveform, decision_directed=True)
    assert error_db(estimate, gain * other.response, waveform, slice(100, None)) - 20 * np.log10(gain) < -28


@pytest.mark.parametrize("seed", [0, 3, 4])
def test_a_lost_channel_is_reported_as_unsure_until_the_next_training(seed):
    waveform = few_pilots()
    link, other = (simulate_grid(waveform, FadingChannel(PROFILE, 1, 2, 1e6, 60, seed=s), 100, 20) for s in (seed, 9))
    link.received[:, 75:] = other.received[:, 75:]
    estimate = estimate_grid(link.received, waveform, decision_directed=True)
    reported = decibels(estimate.error_variance[:, :, 80:, waveform.columns])
    assert reported > error_db(estimate, other.response, waveform, slice(80, None)) - 6


def drawn_link(transmitters, antennas, layout, constellation, half_empty, snr_db, seed):
    rng, columns = np.random.default_rng(seed), np.arange(8, 56)
    pilots, training = np.zeros((transmitters, 12, 64), complex), transmitters if layout == "in turn" else 0
    for tx, own in enumerate(pilots):
        if layout == "in turn":
            own[tx, columns] = own[transmitters + tx :: transmitters, columns[3::12]] = 1
        for symbol in range(12) if layout == "scattered" else ():
            own[symbol, columns[(tx + 4 * symbol) % 24 :: 24]] = 1
        if layout == "comb":
            own[::6, columns[tx::6]] = 1
    common = {
        "pilots": pilots * np.exp(2j * np.pi * rng.random(pilots.shape)), "sample_rate": 1e6, "prefixes": 4,
        "carriers": columns - 32, "training_symbols": training, "constellation": constellation,
        "lookahead": int(rng.choice([0, 11])),
    }  # fmt: skip
    waveform = Waveform(**common, data=Waveform(**common).data & (np.arange(64) < (32 if half_empty else 64)))
    profile = np.sort(rng.random(3)) * 0.8 * waveform.delay_window.stop, rng.random(3) + 0.05
    channel = FadingChannel(profile, transmitters, antennas, 1e6, 10 ** rng.uniform(1, 2.3), seed=seed)
    return waveform, simulate_grid(waveform, channel, 96, snr_db)


@settings(max_examples=15)
@given(
    st.sampled_from([(1, 1), (1, 2), (2, 2), (2, 4)]), st.sampled_from(["in turn", "scattered", "comb"]),
    st.sampled_from(["qpsk", "16qam", "64qam"]), st.booleans(), st.sampled_from([0, 5, 10, 20, 30]), st.integers(0, 99),
)  # fmt: skip
def test_decisions_never_do_much_harm(links, layout, constellation, half_empty, snr_db, seed):
    waveform, link = drawn_link(*links, layout, constellation, half_empty, snr_db, seed)
    before, after = (
        error_db(estimate_grid(link.received, waveform, decision_directed=on), link.response, waveform, slice(24, None))
        for on in (False, True)
    )
    assert after < before + 2.5


@pytest.mark.parametrize("seed", range(3))
def test_two_streams_on_two_antennas_do_not_drift_into_each_other(seed):
    waveform = lte_pilots(2, "16qam", prb=6)
    link = simulate_grid(waveform, FadingChannel("eva", 2, 2, waveform.sample_rate, 300, seed=seed), 210, 20)
    before, after = (
        error_db(estimate_grid(link.received, waveform, decision_directed=on), link.response, waveform, slice(70, None))
        for on in (False, True)
    )
    assert after < before - 4


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_scale_and_a_dead_antenna_do_not_matter(scale):
    waveform = few_pilots()
    link, gains = fading_link(waveform, symbols=100), np.array([scale, 0])[:, None, None]
    estimate = estimate_grid(link.received * gains, waveform, decision_directed=True)
    assert error_db(estimate, link.response * gains[..., None], waveform, slice(50, None)) - 20 * np.log10(scale) < -31


def test_silence_gives_a_finite_estimate():
    estimate = estimate_grid(np.zeros((1, 60, 64)), few_pilots(), decision_directed=True)
    assert not estimate.response.any()
    assert np.isfinite(estimate.error_variance).all()


def test_a_long_burst_is_followed_without_any_later_pilots():
    framed = few_pilots()
    pilots = framed.pilots[:, :2] * [[[1], [0]]]
    waveform = Waveform(
        pilots=pilots, sample_rate=1e6, prefixes=16, carriers=framed.carriers, training_symbols=1,
        constellation="qpsk", burst=True,
    )  # fmt: skip
    link = fading_link(waveform, symbols=300)
    estimate = estimate_grid(link.received, waveform, decision_directed=True)
    assert error_db(estimate, link.response, waveform, slice(200, None)) < -25


@given(st.integers(1, 2), st.integers(2, 12), st.integers(1, 4), st.integers(0, 4), st.booleans(), st.integers(0, 99))
def test_any_small_waveform_gives_a_finite_estimate(transmitters, width, symbols, lookahead, diversity, seed):
    rng, count = np.random.default_rng(seed), width * transmitters
    owners = np.where(rng.random((symbols, count)) < 0.2, rng.integers(transmitters, size=(symbols, count)), -1)
    owners[0] = np.arange(count) % transmitters
    pilots = np.zeros((transmitters, symbols, 32))
    pilots[:, :, 4 : 4 + count] = owners == np.arange(transmitters)[:, None, None]
    waveform = Waveform(
        pilots=pilots, sample_rate=1e6, prefixes=8, carriers=np.arange(count) - 12, constellation="16qam",
        diversity=diversity, lookahead=lookahead,
    )  # fmt: skip
    estimate = estimate_grid(
        fading_link(waveform, symbols=12).received, waveform, method="linear", decision_directed=True
    )
    assert abs(estimate.response).max() < 10
    assert np.isfinite(estimate.error_variance).all()


def test_an_unknown_constellation_is_explained():
    waveform = load_waveform("lte", cell_id=0, prb=6, ports=1)
    with pytest.raises(ValueError, match="constellation"):
        estimate_grid(np.ones((1, 14, 128)), waveform, decision_directed=True)
