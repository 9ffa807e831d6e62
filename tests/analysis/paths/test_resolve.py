import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.paths import angles, bound
from benchmarks.paths.bound import CARRIERS, CASES, CIRCLE, FREQUENCY, HALF, LINE, PANEL, THREE, TIMES, Case, responses
from sparsechan import resolve_paths

pytestmark = pytest.mark.filterwarnings("error")
GAINS = np.array([0.5j, 1, -0.25])


def response_of(paths, gains=GAINS, noise=1e-3, **case):
    own = Case(paths, **case)
    clean = np.tensordot(gains[: len(paths)], responses(own, np.array(paths)), 1)
    return clean + noise * bound.noise_like(own, np.random.default_rng(0))


@pytest.mark.parametrize("name", [name for name in CASES if name.startswith(("half", "uneven", "circle", "packets,"))])
def test_errors_at_0_db_are_near_the_bound_and_as_stated(name):
    over_db, sizes, fewer, more = bound.score(CASES[name], 0, 20)
    assert np.all(over_db < 3) and np.all(abs(np.log(sizes)) < np.log(1.5))
    assert fewer == 0 and more <= 1


@pytest.mark.parametrize(("name", "runs"), [("one snapshot", 200), ("packets", 150)])
def test_noise_seldom_gives_a_path(name, runs):
    assert bound.false_paths(CASES[name], runs) < 0.01 * runs


def test_paths_come_strongest_first_with_gains_at_the_origin():
    case = {"times": TIMES + 0.013, "positions": LINE + np.array([0.02, -0.3, 0])}
    paths = resolve_paths(response_of(THREE, **case), CARRIERS, case["times"], case["positions"][:, :2], FREQUENCY)
    true = np.array(THREE)[[1, 0, 2]].T
    np.testing.assert_allclose([paths.delays, paths.dopplers, paths.azimuths], true[:3], rtol=1e-3)
    assert np.all(abs(paths.gains - GAINS[[1, 0, 2]]) < 3 * paths.gain_errors) and paths.gain_errors.max() < 5e-3
    np.testing.assert_allclose(paths.powers, [1, 0.25, 0.0625], rtol=1e-3)
    assert paths.direct == 1 and np.isnan(paths.elevations).all() and paths.notes == ()
    assert paths.noise_variance == pytest.approx(1e-6, rel=0.1) and str(paths).count("first") == 1


@given(st.integers(0, 10**6), st.sampled_from([LINE, CIRCLE, PANEL, np.vstack([CIRCLE, PANEL + HALF / 3])]))
def test_any_few_paths_are_found_without_noise_at_any_level(seed, positions):
    rng = np.random.default_rng(seed)
    count, scale = rng.integers(1, 5), 10.0 ** rng.integers(-9, 9)
    reach = np.pi if np.ptp(positions[:, 0]) else 1.3
    true = rng.uniform([-0.5e-6, -200, -reach, -0.6], [2e-6, 200, reach, 0.6], (count, 4))
    true[:, 3] *= positions[:, 2].any()
    gains = scale * 0.5 ** np.arange(count) * np.exp(2j * np.pi * rng.random(count))
    paths = resolve_paths(response_of(true, gains, 0, positions=positions), CARRIERS, TIMES, positions, FREQUENCY)
    found = [paths.delays * 1e9, paths.dopplers, paths.azimuths, np.nan_to_num(paths.elevations)]
    np.testing.assert_allclose(np.transpose(found), true * [1e9, 1, 1, 1], atol=2e-3)
    np.testing.assert_allclose(paths.gains, gains, rtol=1e-3)


def test_a_level_array_gives_the_elevation_above_it():
    response = response_of([(2e-7, 0, 2.5, 0.7)], positions=CIRCLE)
    paths = resolve_paths(response, CARRIERS, TIMES, CIRCLE[:, :2], FREQUENCY)
    assert (paths.azimuths[0], paths.elevations[0]) == pytest.approx((2.5, 0.7), abs=1e-3)


@pytest.mark.parametrize(("axis", "azimuth", "reported"), [(1, 2.5, np.pi - 2.5), (0, -2.5, 2.5), (1, -1.5, -1.5)])
def test_a_line_reports_the_side_in_front(axis, azimuth, reported):
    positions = -np.outer(np.arange(4) * HALF, np.eye(3)[axis])
    paths = resolve_paths(response_of([(0, 0, azimuth, 0)], positions=positions), CARRIERS, TIMES, positions, FREQUENCY)
    assert paths.azimuths == pytest.approx([reported], abs=3e-3)


def test_wide_spacing_is_named_with_its_aliases():
    paths = resolve_paths(response_of([(0, 0, 1.0, 0)], positions=2 * LINE), CARRIERS, TIMES, "line:1lambda")
    assert np.sin(paths.azimuths) == pytest.approx([np.sin(1.0) - 1], abs=1e-3)
    assert "1.00 wavelengths apart" in paths.notes[0] and "±30°" in paths.notes[0]


def test_without_positions_each_antenna_has_its_own_gain_and_dead_ones_have_none():
    response = response_of(THREE[:2])
    response[:, 2], response[5], response[..., 7:11] = 0, np.nan, np.nan
    response[:, 2] = 0
    paths = resolve_paths(response, CARRIERS, TIMES)
    np.testing.assert_allclose(paths.delays, [430e-9, 200e-9], rtol=1e-3)
    np.testing.assert_allclose(abs(paths.gains), [[1, 1, np.nan, 1], [0.5, 0.5, np.nan, 0.5]], rtol=1e-2)
    assert np.isnan(paths.azimuths).all()


def test_staggered_combs_resolve_more_delay_than_each_alone():
    response = response_of([(1.5e-6, 40, 0.2, 0)])
    response[np.arange(16)[:, None, None] % 2 * 2 != np.arange(52) % 4 + np.zeros((4, 1))] = np.nan
    paths = resolve_paths(response, CARRIERS, TIMES, LINE, FREQUENCY, max_doppler=120)
    assert (paths.delays[0], paths.dopplers[0], len(paths)) == pytest.approx((1.5e-6, 40, 1), rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_paths_that_crowd_one_cell_are_parted_while_they_can_be(seed):
    rng = np.random.default_rng(seed)
    true = np.transpose([np.linspace(0, 1e-7, 6), np.zeros(6), [0.3, -0.5, 0.8, -0.1, -0.9, 0.5], np.zeros(6)])
    response = response_of(true, 0.8 ** np.arange(6) * np.exp(2j * np.pi * rng.random(6)), 0.005, times=TIMES[:1])
    paths = resolve_paths(response, CARRIERS, None, LINE, FREQUENCY)
    assert abs(paths.azimuths[paths.direct] - true[0, 2]) < 4 * paths.azimuth_errors[paths.direct]
    assert paths.notes == ()


def test_a_band_in_two_parts_gives_no_fringes():
    frequencies, rng = np.r_[-600:-400:4, 400:600:4] * 15e3, np.random.default_rng(0)
    for delays in np.sort(rng.uniform(0, 3e-7, (8, 3)) + np.arange(3) * 6e-7):
        response = np.exp(2j * np.pi * (rng.random(3) - np.outer(frequencies, delays))).sum(axis=1)
        paths = resolve_paths(response + 0.03 * rng.normal(size=(100, 2)) @ [1, 1j], frequencies)
        np.testing.assert_allclose(np.sort(paths.delays), delays, atol=1e-9)


def test_packets_whose_paths_fade_keep_their_delays_and_directions():
    rng, atoms = np.random.default_rng(1), responses(Case(THREE, times=np.zeros(1)), np.array(THREE))[:, 0]
    response = np.tensordot(rng.normal(size=(30, 3, 2)) @ [1, 1j] * [1, 0.8, 0.5], atoms, 1)
    response *= np.exp(-2j * np.pi * np.outer(rng.uniform(0, 4e-7, 30), CARRIERS))[:, None]
    paths = resolve_paths(response + 0.1 * rng.normal(size=(30, 4, 52, 2)) @ [1, 1j], CARRIERS, None, LINE, FREQUENCY)
    order = np.argsort(paths.delays)
    np.testing.assert_allclose(np.diff(paths.delays[order]), [230e-9, 470e-9], atol=1e-9)
    np.testing.assert_allclose(paths.azimuths[order], [0.3, -0.6, 0.9], atol=0.01)
    assert paths.direct == order[0] and paths.gains.shape == (3, 30) and np.isnan(paths.dopplers).all()


@pytest.mark.parametrize(("level_db", "direct"), [(-15, 1), (-30, 0)])
def test_a_faint_precursor_is_no_first_arrival(level_db, direct):
    response = response_of(THREE[:2], np.array([10 ** (level_db / 20), 1]))
    paths = resolve_paths(response, CARRIERS, TIMES, LINE, FREQUENCY)
    assert (len(paths), paths.direct) == (2, direct)


def test_the_limits_are_honoured_and_named():
    response = response_of(THREE)
    few = resolve_paths(response, CARRIERS, TIMES, LINE, FREQUENCY, max_paths=2)
    assert len(few) == 2 and "stopped at 2" in few.notes[0]
    assert len(resolve_paths(response, CARRIERS, TIMES, LINE, FREQUENCY, dynamic_range_db=9)) == 2
    late = resolve_paths(response, CARRIERS, TIMES, LINE, FREQUENCY, delay_window=(3e-6, 4.5e-6))
    np.testing.assert_allclose(late.delays - 3.2e-6, [430e-9, 200e-9, 900e-9], rtol=1e-3)


@pytest.mark.parametrize("shape", [(52,), (4, 52), (3, 4, 52), (3, 4, 2, 52)])
def test_silence_has_no_path(shape):
    paths = resolve_paths(np.zeros(shape), CARRIERS)
    assert (len(paths), paths.direct, str(paths)) == (0, None, "no paths")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"carrier_frequencies": CARRIERS[1:]}, "52 finite numbers.*not 51 values"),
        ({"carrier_frequencies": np.arange(52)}, "in hertz"),
        ({"times": TIMES * np.nan}, "times must be 16 finite"),
        ({"times": np.append(TIMES[1:], 1e6)}, "too far apart"),
        ({"times": None, "max_doppler": 5}, "needs times"),
        ({"positions": LINE[1:]}, "3 positions, but there are 4"),
        ({"positions": LINE[:, 1]}, "a row of x, y"),
        ({"positions": 0 * LINE}, "one position"),
        ({"positions": 1e4 * LINE}, "in metres"),
        ({"frequency": None}, "centre frequency"),
        ({"frequency": 2.4}, "is 2.4 Hz"),
        ({"response": np.full((16, 4, 52), np.nan)}, "no finite value"),
        ({"response": [["a"]]}, "must be numbers"),
    ],
)
def test_bad_input_is_refused(change, cause):
    usual = {"carrier_frequencies": CARRIERS, "times": TIMES, "positions": LINE, "frequency": FREQUENCY}
    with pytest.raises(ValueError, match=cause):
        resolve_paths(**{"response": np.ones((16, 4, 52))} | usual | change)


def test_the_first_arrival_indoors_beats_a_beam_scan(shared):
    missed = angles.errors(dict(np.load(shared / "data/measured_angles.npz")))[:, 0]
    assert np.median(missed) <= 6 and missed.mean() <= 13
