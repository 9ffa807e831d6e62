import numpy as np
import pytest

from sparsechan import Waveform, estimate_grid, load_waveform
from sparsechan.estimation.fitting.delay_doppler import NormalEquations, Spreading, area_weights
from sparsechan.estimation.grid import make_estimator
from sparsechan.estimation.methods import GRID_METHODS
from sparsechan.estimation.pilots import PilotLayout
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.link import simulate_grid

PUBLISHED = [method for method in GRID_METHODS if method != "auto"]
COMB = load_waveform("mimo-comb", fft_len=256, symbols=10)
PROFILE = [0.1e-6, 0.9e-6, 2.3e-6], [0.5, 0.3, 0.2]


def simulate(waveform, symbols, doppler=0.0, snr_db=20, antennas=2, profile=PROFILE):
    channel = FadingChannel(profile, waveform.transmitters, antennas, waveform.sample_rate, doppler, seed=3)
    return simulate_grid(waveform, channel, symbols, snr_db, seed=4)


def errors(found, link, waveform, symbols=slice(None)):
    """The true and the claimed error, in decibels."""
    both = abs(found.response - link.response) ** 2, found.error_variance
    return [10 * np.log10(own[:, :, symbols][..., waveform.columns].mean()) for own in both]


def custom(mask, window=(-0.4e-6, 3e-6), **settings):
    carriers = np.arange(-50, 51)
    pilots = np.zeros((1, len(mask), 128))
    pilots[0][:, carriers + 64] = mask
    return Waveform(pilots=pilots, sample_rate=5e6, prefixes=16, carriers=carriers, delay_window=window, **settings)


@pytest.mark.parametrize("method", PUBLISHED)
@pytest.mark.parametrize("waveform", [COMB, load_waveform("lte", cell_id=7, prb=15, ports=2)], ids=["comb", "lte"])
def test_follows_a_moving_channel_and_knows_its_error(method, waveform):
    link = simulate(waveform, 28, doppler=30)
    found = estimate_grid(link.received, waveform, method=method)
    error, claimed = errors(found, link, waveform)
    assert error < -14 and -3 < claimed - error < 4
    np.testing.assert_allclose(10 * np.log10(found.noise_variance), -20, atol=2)
    power = np.mean(abs(link.response[:, :, -1][..., waveform.columns]) ** 2, axis=2).sum(axis=1)
    np.testing.assert_allclose(found.statistics.signal_power, power, rtol=0.3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["linear", "fri-perk", "esprit-mimo", "irregular-cg"])
@pytest.mark.parametrize("fault", [np.nan, np.inf, 1e30, 1e6, 0])
def test_a_bad_symbol_does_not_poison_later_ones(method, fault):
    link = simulate(COMB, 30)
    clean = estimate_grid(link.received, COMB, method=method)
    link.received[0, 0] = link.received[:, 13] = fault
    found = estimate_grid(link.received, COMB, method=method)
    assert np.isfinite(found.response).all() and np.isfinite(found.error_variance).all()
    scored = slice(20 if fault == 1e6 else 0, None)
    assert errors(found, link, COMB, scored)[0] < errors(clean, link, COMB, scored)[0] + 2
    assert found.noise_variance.max() < 0.02


@pytest.mark.parametrize("method", ["spectral", "irregular-cg"])
def test_a_dead_antenna_is_reported_as_unknown(method):
    link = simulate(COMB, 10)
    link.received[1] = 0
    found = estimate_grid(link.received, COMB, method=method)
    assert not found.response[1].any() and found.error_variance[1][..., COMB.columns].min() == 1
    assert np.mean(abs(found.response[0] - link.response[0]) ** 2) < 0.01


@pytest.mark.parametrize("method", ["linear", "esprit-mimo", "irregular-cg"])
def test_uses_nothing_beyond_the_lookahead(method):
    received = simulate(COMB, 10, doppler=200).received
    whole, start = (estimate_grid(part, COMB, method=method, lookahead=2) for part in (received, received[:, :6]))
    np.testing.assert_array_equal(whole.response[:, :, :6], start.response)


@pytest.mark.parametrize("method", ["fri-perk", "esprit-mimo"])
def test_the_result_does_not_depend_on_how_many_batches_a_call_holds(method):
    waveform = load_waveform("lte", cell_id=7, prb=6, ports=2)
    received = simulate(waveform, 280, doppler=100).received
    received[1, 32] = 0
    pilots = np.concatenate([PilotLayout(waveform).extract(part, 0) for part in np.split(received, 2, axis=1)], axis=1)
    results = []
    for count in (14, 70):
        estimator = make_estimator(waveform, 2, method)
        runs = [(pilots[:, at : at + count], received[:, at : at + count], at % 140) for at in range(0, 280, count)]
        results.append([channel for run in runs for channel in estimator.update(*run)])
    for one, other in zip(*results, strict=True):
        np.testing.assert_array_equal(one.response(), other.response())
        np.testing.assert_array_equal(one.error_variance(), other.error_variance())
        np.testing.assert_equal(vars(one.statistics), vars(other.statistics))


def test_draws_lines_between_pilot_symbols_and_holds_the_last():
    waveform = custom(np.arange(8)[:, None] % 4 == np.zeros(101))
    ramp = np.arange(1.0, 9)[:, None] * waveform.pilots
    found = estimate_grid(ramp, waveform, method="linear")
    np.testing.assert_allclose(found.response[0, 0, :, 70], [1, 2, 3, 4, 5, 5, 5, 5])


@pytest.mark.parametrize("method", ["fri-perk", "spectral", "irregular-cg"])
def test_staggered_combs_resolve_together_what_none_does_alone(method):
    waveform = custom((np.arange(101) - 3 * np.arange(16)[:, None]) % 12 == 0, window=(-0.6e-6, 5e-6))
    link = simulate(waveform, 16, profile=([0.1e-6, 4.3e-6], [0.5, 0.5]))
    assert errors(estimate_grid(link.received, waveform, method=method), link, waveform, slice(4, None))[0] < -15


@pytest.mark.parametrize("missing", [1, 2, 3])
def test_irregular_cg_fits_no_more_doppler_terms_than_it_has_pilot_symbols(missing):
    waveform = load_waveform("nr")
    link = simulate(waveform, 4, profile="epa")
    link.received[:, missing] = 0
    found = estimate_grid(link.received, waveform, method="irregular-cg")
    assert errors(found, link, waveform, [missing])[0] < -15


def test_irregular_cg_bridges_a_frame_whose_pilots_are_missing():
    waveform = custom(np.arange(6)[:, None] == np.full(101, 2))
    link = simulate(waveform, 12)
    link.received[:, 8] = 0
    assert errors(estimate_grid(link.received, waveform, method="irregular-cg"), link, waveform, [8])[0] < -15


def test_a_held_training_estimate_admits_its_age():
    mask = (np.arange(40)[:, None] == 0) | np.isin(np.arange(101), [10, 37, 63, 90])
    waveform = custom(mask, training_symbols=1, burst=True)
    link = simulate(waveform, 40, doppler=100, antennas=8)
    error, claimed = errors(estimate_grid(link.received, waveform, method="spectral"), link, waveform, slice(30, None))
    assert error > -15 and abs(claimed - error) < 3
    with pytest.raises(ValueError, match=r"cannot follow 18 taps with 4 pilot subcarriers.*use auto"):
        estimate_grid(link.received, waveform, method="irregular-cg", doppler_hz=100)


def test_esprit_mimo_averages_over_its_radius_and_all_antennas():
    waveform = load_waveform("mimo-comb", transmitters=4, symbols=10)
    link = simulate(waveform, 10, antennas=4)
    single, averaged = (
        errors(estimate_grid(link.received, waveform, method="esprit-mimo", radius=radius), link, waveform, [5])[0]
        for radius in (0, 4)
    )
    assert single == pytest.approx(-20 + 10 * np.log10(3 / 50), abs=2.5)
    assert single - averaged == pytest.approx(10 * np.log10(9), abs=1.5)


def test_scattered_pilots_need_a_method_that_takes_any():
    waveform = custom(np.random.default_rng(0).random((24, 101)) < 0.25)
    link = simulate(waveform, 24, doppler=20)
    with pytest.raises(ValueError, match="fri-perk needs evenly spaced pilots"):
        estimate_grid(link.received, waveform, method="fri-perk")
    assert errors(estimate_grid(link.received, waveform, method="irregular-cg", lookahead=23), link, waveform)[0] < -23


def test_conjugate_gradients_reach_weighted_least_squares():
    rng, model, symbols = np.random.default_rng(0), Spreading(32, np.arange(-1, 4), 1, 12), np.arange(12)
    pilots = rng.random((12, 32)) < 0.3
    weights, observed = area_weights(pilots, 2.0), rng.normal(size=(1, 12, 32, 2)) @ [1, 1j]
    assert np.array_equal(weights > 0, pilots) and weights.sum() == pytest.approx(pilots.sum())
    times, carriers = np.nonzero(pilots)
    turns = times[:, None, None] * np.arange(-1, 2)[:, None] / 12 - (carriers[:, None, None] - 16) * model.taps / 32
    root = np.sqrt(weights[pilots])
    matrix = np.exp(2j * np.pi * turns).reshape(len(times), -1) * root[:, None]
    expected, residual, *_ = np.linalg.lstsq(matrix, observed[0, pilots] * root, rcond=None)
    steps = NormalEquations(model, symbols, weights[None]).iterates(observed)
    coefficients, misses = [next(steps) for _ in range(40)][-1]
    np.testing.assert_allclose(coefficients.ravel(), expected, atol=1e-9)
    np.testing.assert_allclose(misses, residual)


@pytest.mark.parametrize(
    ("method", "options"),
    [("esprit-mimo", {"radius": -1}), ("esprit-mimo", {"radios": 1}), ("fri-perk", {"paths": 999}),
     ("irregular-cg", {"doppler_hz": -1}), ("irregular-cg", {"waveforms": 1})],
)  # fmt: skip
def test_a_bad_option_is_refused_before_any_signal(method, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        estimate_grid(np.zeros((1, 1, 256)), COMB, method=method, **options)


def test_staggered_combs_do_not_drift_apart_in_phase():
    waveform = custom((np.arange(101) + 6 * np.arange(2)[:, None]) % 12 == 0)
    link = simulate(waveform, 1200, doppler=100, snr_db=10)
    found = estimate_grid(link.received, waveform, method="linear")
    early, late = (errors(found, link, waveform, symbols)[0] for symbols in (slice(2, 30), slice(600, None)))
    assert late < early + 2
