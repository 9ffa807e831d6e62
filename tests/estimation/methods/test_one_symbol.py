import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsechan import estimate
from sparsechan.bench.fri_perk import Case
from sparsechan.estimation.methods import SYMBOL_METHODS

PUBLISHED = [method for method in SYMBOL_METHODS if method != "auto"]
ON_COMBS = ["fri-perk", "fri-per", "annihilating", "esprit-mimo", "lowpass"]
WITH_PATHS = ["fri-perk", "fri-per", "annihilating", "esprit-mimo"]
SPACING, WINDOW = 15e3, (-0.5e-6, 4.7e-6)
CARRIERS = np.r_[-300:0, 1:301]  # The comb slips at DC, as LTE's does.
DELAYS = np.array([0.13, 1.07, 2.41, 3.9]) * 1e-6
DENSE = np.linspace(0, 4.5e-6, 200)


def channel(delays, links, snr_db, seed=0, carriers=CARRIERS, pilots=slice(None, None, 6)):
    rng = np.random.default_rng(seed)
    gains = rng.normal(size=(links, len(delays), 2)) @ [1, 1j] / np.sqrt(2 * len(delays))
    truth = gains @ np.exp(-2j * np.pi * SPACING * np.outer(delays, carriers))
    noise = rng.normal(size=(*truth[:, pilots].shape, 2)) @ [1, 1j] / np.sqrt(2)
    return truth, truth[:, pilots] + noise * 10 ** (-np.reshape(snr_db, (-1, 1)) / 20)


def run(observed, method, pilots=CARRIERS[::6], carriers=CARRIERS, window=WINDOW, **options):
    return estimate(observed, pilots, carriers, carrier_spacing=SPACING, delay_window=window, method=method, **options)


def db(power):
    return 10 * np.log10(np.mean(power))


@pytest.mark.parametrize("method", PUBLISHED)
@pytest.mark.parametrize("delays", [DELAYS, DENSE], ids=["sparse", "dense"])
@pytest.mark.parametrize("snr_db", [0, 20])
def test_reports_its_true_error_and_noise(method, delays, snr_db):
    rows = []
    for seed in range(3):
        truth, observed = channel(delays, 6, snr_db, seed)
        found = run(observed, method)
        rows.append(
            [np.mean(abs(found.response - truth) ** 2), found.error_variance.mean(), found.noise_variance.mean()]
        )
    error, claimed, noise = map(db, np.transpose(rows))
    assert abs(claimed - error) < 3
    assert abs(noise + snr_db) < 1.5


@pytest.mark.parametrize("method", PUBLISHED)
def test_each_link_has_its_own_noise(method):
    snrs = np.array([10, 20, 30, 20])
    found = run(channel(DELAYS, 4, snrs)[1], method)
    np.testing.assert_allclose(10 * np.log10(found.noise_variance), -snrs, atol=2.5)


@pytest.mark.parametrize("snr_db", [0, 20, 40])
def test_a_window_that_fills_the_comb_still_shows_the_noise(snr_db):
    found = run(channel(DELAYS, 32, snr_db)[1], "spectral", window=(-3e-6, 8.1e-6))
    assert db(found.noise_variance) == pytest.approx(-snr_db, abs=1.5)


@pytest.mark.parametrize("method", PUBLISHED)
@pytest.mark.parametrize("links", [1, 256])
def test_takes_one_to_256_links(method, links):
    carriers = CARRIERS[180:420]
    truth, observed = channel(DELAYS, links, 20, carriers=carriers)
    found = run(observed, method, carriers[::6], carriers)
    assert found.error_variance.shape == truth.shape and found.noise_variance.shape == (links,)
    assert db(abs(found.response - truth) ** 2) < -10


@pytest.mark.parametrize("method", WITH_PATHS)
@pytest.mark.parametrize("snr_db", [20, 40, 200])
def test_finds_the_paths_and_nears_the_error_with_known_delays(method, snr_db):
    carriers = np.arange(-300, 301)
    truth, observed = channel(DELAYS, 8, snr_db, carriers=carriers)
    found = run(observed, method, carriers[::6], carriers)
    assert found.sparse
    np.testing.assert_allclose(found.delays, DELAYS, atol=2e-9)
    assert db(abs(found.response - truth) ** 2) < max(db(len(DELAYS) / 101) - snr_db + 3, -90)


@pytest.mark.parametrize("method", ["fri-perk", "fri-per"])
def test_a_dense_channel_falls_back_to_lowpass(method):
    observed = channel(DENSE, 4, 15)[1]
    found = run(observed, method)
    assert not found.sparse and not len(found.delays)
    np.testing.assert_array_equal(found.response, run(observed, "lowpass").response)


def test_paths_of_equal_power_do_not_trap_per():
    call = Case.draw(201, 8, seed=1).call("fri-perk")
    assert not call(strict_per=True).sparse
    assert call().sparse and len(call().delays) == 7


def test_linear_is_numpy_interp():
    pilots = np.array([-280, -200, -195, -7, 90, 91, 250])
    observed = channel(DELAYS, 2, 10)[1][:, :7]
    expected = [np.interp(CARRIERS, pilots, link) for link in observed]
    np.testing.assert_allclose(run(observed, "linear", pilots, window=(0, 1e-6)).response, expected)


def test_spectral_is_the_closed_form_and_keeps_its_bound():
    chosen = np.sort(np.random.default_rng(1).choice(600, 130, replace=False))
    truth, observed = channel(DENSE, 50, 20, pilots=chosen)

    def kernel(first, second):
        lags = np.subtract.outer(first, second) * SPACING
        return np.sinc(lags * np.ptp(WINDOW)) * np.exp(-1j * np.pi * lags * sum(WINDOW))

    pilots = CARRIERS[chosen]
    expected = kernel(CARRIERS, pilots) @ np.linalg.solve(kernel(pilots, pilots) + 0.01 * np.eye(130), observed.T)
    found = run(observed, "spectral", pilots, snr_db=20)
    np.testing.assert_allclose(found.response, expected.T, atol=1e-4)
    assert -2 < db(abs(found.response - truth) ** 2) - db(found.error_variance) < 0.3


def test_ml_taps_is_least_squares():
    observed, delays = channel(DELAYS, 2, 10)[1], np.mean(WINDOW) + np.arange(-25, 26) / (640 * SPACING)
    steering = np.exp(-2j * np.pi * SPACING * np.outer(delays, CARRIERS))
    expected = observed @ np.linalg.pinv(steering[:, ::6]) @ steering
    np.testing.assert_allclose(run(observed, "ml-taps", taps=51, fft_len=640).response, expected, atol=1e-4)


def test_a_finer_dictionary_helps_ra_ormp_between_samples():
    truth, observed = channel(DELAYS, 4, 30)
    coarse, fine = (db(abs(run(observed, "ra-ormp", paths=4, oversampling=n).response - truth) ** 2) for n in (1, 16))
    assert fine < coarse - 15


@pytest.mark.parametrize(("method", "limit_db"), [("spectral", -13), ("fri-perk", -39)])
def test_works_at_8191_pilots(method, limit_db):
    carriers = np.arange(-24570, 24571)
    truth, observed = channel(DELAYS, 2, 10, carriers=carriers)
    found = run(observed, method, carriers[::6], carriers)
    assert db(abs(found.response - truth) ** 2) < limit_db


@pytest.mark.parametrize("method", ON_COMBS)
def test_uneven_pilots_are_refused_with_a_method_that_takes_them(method):
    chosen = np.sort(np.random.default_rng(2).choice(600, 150, replace=False))
    with pytest.raises(ValueError, match=f"{method} needs evenly spaced pilots.*use spectral"):
        run(np.ones(150), method, CARRIERS[chosen])


@pytest.mark.parametrize("method", ON_COMBS)
def test_a_comb_may_have_a_hole_and_extra_pilots(method):
    chosen = np.union1d(np.delete(np.arange(0, 600, 6), 50), [13, 98, 251, 476, 517])
    truth, observed = channel(DELAYS, 4, 20, carriers=np.arange(600), pilots=chosen)
    assert db(abs(run(observed, method, chosen, np.arange(600)).response - truth) ** 2) < -17


@pytest.mark.parametrize(
    ("method", "options", "words"),
    [("fri-perk", {"paths": 51}, "from 1 to 50"), ("spectral", {"snr_db": "high"}, "snr_db must be"),
     ("ml-taps", {"taps": 101}, "from 1 to 100"), ("ra-ormp", {"oversampling": 0}, "from 1 to 16"),
     ("lowpass", {"paths": 3}, "unknown option")],
)  # fmt: skip
def test_a_bad_option_is_named(method, options, words):
    with pytest.raises(ValueError, match=words):
        run(np.ones(100), method, **options)


def test_the_full_svd_refuses_what_would_exhaust_memory():
    with pytest.raises(ValueError, match="use fri-perk"):
        run(np.ones((8, 8191)), "fri-per", np.arange(8191))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", PUBLISHED)
@given(st.integers(2, 24), st.integers(1, 9), st.sampled_from(["noise", "flat", "spike", "dead"]), st.floats(0.01, 1))
def test_any_small_input_gives_a_finite_estimate(method, count, links, kind, share):
    observed = channel([1e-6], links, -20)[1][:, :count]
    if kind == "flat":
        observed[:] = 1
    elif kind == "spike":
        observed[:], observed[0, count // 2] = 0, 1e9
    elif kind == "dead":
        observed[1:] = 0
    found = run(observed, method, 3 * np.arange(count), np.arange(-2, 3 * count), (0, share / (3 * SPACING)))
    for values in (found.response, found.error_variance, found.noise_variance, found.delays, found.powers):
        assert np.isfinite(values).all()
    assert found.error_variance.min() >= 0 and len(found.delays) == len(found.powers)
