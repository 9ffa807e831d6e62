import numpy as np
import pytest

import sparsechan
from sparsechan.simulation.impairments import complex_noise
from tests.estimation.tracking.scene import (
    EVENT,
    FREQUENCIES,
    LTE,
    RECOVERED,
    SUBFRAME,
    TIMES,
    db,
    errors,
    fading,
    paths,
    receive,
    switched,
    track,
)  # fmt: skip

DENSE = paths(*np.linspace(0, 4.6, 100))
CHANGES = {
    "new profile": lambda: (fading(), fading("etu", seed=1)),
    "new still profile": lambda: (fading(doppler=0), fading("etu", 0, seed=1)),
    "turns dense": lambda: (fading(), fading(DENSE, seed=1)),
    "turns sparse": lambda: (fading(DENSE), fading("etu", seed=1)),
    "a path appears": lambda: (fading(), fading() + 0.5 * fading(paths(3.7), seed=3)),
    "a faint path appears": lambda: (fading(), fading() + 0.02 * fading(paths(3.7), seed=3)),
    "paths die": lambda: (fading("epa") + fading(paths(1, 2, 3, 4), seed=3), fading("epa")),
    "phase step": lambda: (fading(), 1j * fading()),
    "gain up": lambda: (fading(), 10 * fading()),
    "gain down": lambda: (fading(), 0.2 * fading()),
    "faster": lambda: (fading(doppler=5), fading(doppler=300)),
    "an antenna wakes": lambda: (fading() * np.array([1, 0])[:, None, None, None], fading()),
    "an antenna dies": lambda: (fading(), fading() * np.array([1, 0])[:, None, None, None]),
}


@pytest.mark.parametrize("change", CHANGES)
def test_it_recovers_in_20_pilot_symbols_and_beats_spectral_meanwhile(change):
    before, after = (each[:, :, : RECOVERED + 3 * SUBFRAME] for each in CHANGES[change]())
    truth = switched(before, after)
    ours, steady = track(truth), track(after)
    assert db(ours[RECOVERED:]) < db(steady[RECOVERED:]) + 3
    spectral = track(truth[:, :, :RECOVERED], method="spectral")
    for start in range(EVENT, RECOVERED, SUBFRAME):
        assert db(ours[start : start + SUBFRAME]) < db(spectral[start : start + SUBFRAME]) + 1


@pytest.mark.parametrize("seed", [10, 30, 40])
def test_it_recovers_whichever_half_of_the_power_dies(seed):
    after = fading("epa", seed=seed, symbols=RECOVERED + 3 * SUBFRAME)
    truth = switched(after + fading(paths(1, 2, 3, 4), seed=seed + 3, symbols=after.shape[2]), after)
    assert db(track(truth)[RECOVERED:]) < db(track(after)[RECOVERED:]) + 3


def test_a_change_within_a_subframe_spoils_neither_side_of_it():
    truth = switched(fading(), fading("etu", seed=1), EVENT + 6)[:, :, :RECOVERED]
    assert db(track(truth)[EVENT : EVENT + SUBFRAME]) < -27


def test_a_sliding_path_costs_little():
    # Three microseconds a second is ten times what a high-speed train gives.
    path = 0.5 * fading(paths(3), seed=3)
    sliding = path * np.exp(-2j * np.pi * np.outer(3e-6 * TIMES, FREQUENCIES))
    assert db(track(fading() + sliding)[EVENT:]) < db(track(fading() + path)[EVENT:]) + 3


def test_timing_that_wanders_is_followed():
    still = fading("etu", antennas=1, symbols=300 * SUBFRAME, seed=1)
    steady = db(track(still, receive(still, 1e-3))[100 * SUBFRAME :])
    delays = 8e-9 * np.sin(2 * np.pi * 3 * LTE.symbol_times(np.arange(still.shape[2])))
    wandering = still * np.exp(-2j * np.pi * np.outer(delays, FREQUENCIES))
    # Each path then has two unknowns instead of one, which costs 3 dB.
    assert db(track(wandering, receive(wandering, 1e-3))[100 * SUBFRAME :]) < steady + 3.5


def test_a_step_just_as_learning_is_due_is_not_learned_as_the_channels_nature():
    at = 15 * SUBFRAME + 6  # In the subframe that ends with the 64th pilot symbol.
    truth = switched(fading(), -fading(), at)
    assert db(track(truth)[at + 5 * SUBFRAME :]) < db(track(fading())[at + 5 * SUBFRAME :]) + 1


@pytest.mark.parametrize("seed", range(3))
def test_paths_that_slide_come_and_go_are_followed_and_the_error_is_known(seed):
    rng, frequencies = np.random.default_rng(seed), 1.8e9 + FREQUENCIES
    starts, speeds = rng.uniform(0.3e-6, 3e-6, 8), rng.uniform(-140, 140, 8) / 3e8
    lives = np.clip(np.subtract.outer(TIMES / TIMES[-1], np.linspace(-1, 0.8, 8)) * 20, 0, 1)
    lives[:, 1:3] *= np.clip((0.7 - TIMES / TIMES[-1]) * 20, 0, 1)[:, None]
    delays = starts + np.outer(TIMES, speeds)
    rays = lives[..., None] * np.exp(-2j * np.pi * delays[..., None] * frequencies)
    truth = np.einsum("atp,spk->atsk", complex_noise(rng, (2, 2, 8), 1 / 6), rays).astype(np.complex64)
    received = receive(truth)
    result = sparsechan.estimate_grid(received, LTE)
    error = db(errors(result, truth)[EVENT:])
    assert error < db(track(truth, received, method="spectral")[EVENT:]) - 5
    assert db(result.error_variance[:, :, EVENT:, LTE.columns]) == pytest.approx(error, abs=3)
