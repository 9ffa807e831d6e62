"""Oscillator noise: a phase that all paths and antennas share, and that strays as a random walk.

It is measured and followed on the pilots themselves, before any filter. Doppler spectra that had taken it in would
hide it, and would let each path stray alone where few pilots hold them together.
"""

import numpy as np

from sparsechan.arrays import FloatArray, IntArray
from sparsechan.estimation.tracking import tuning
from sparsechan.estimation.tracking.chance import chance_limit
from sparsechan.estimation.tracking.modes import Modes
from sparsechan.estimation.tracking.observations import Observations
from sparsechan.estimation.tracking.schedule import Schedule


def measure_steps(schedule: Schedule, seen: Observations, modes: Modes, shift: float, first: int) -> None:
    """Compare each symbol from `first` on with the latest before it that has much the same pilots.

    A step is kept if it is clear, and near enough to what the Doppler `shift` gives to count its whole turns.
    """
    trust, noise = np.zeros((len(seen), *seen.values.shape[2:])), seen.own_noise()
    for pattern, symbols, senders in seen.by_pattern():
        trust[symbols[:, None], senders[:, None], schedule.places[pattern]] = modes.view(pattern).weights
    for symbol in range(first, len(seen)):
        for earlier in range(symbol - 1, -1, -1):
            heard, held = seen.usable[symbol] & seen.usable[earlier], trust[[earlier, symbol]] > 0
            if heard.any() and (shared := held.all(axis=0)).sum() > tuning.WITNESS_SHARE * held.sum(axis=(1, 2)).min():
                break
        else:
            continue
        old, new = (seen.values[each, heard][:, shared].astype(complex) for each in (earlier, symbol))
        weights = trust[symbol][shared] / (noise[earlier] + noise[symbol])[heard, None]
        product = np.sum(weights * new * old.conj()) * np.exp(1j * (seen.phases[symbol] - seen.phases[earlier]))
        before, after = (np.sum(weights * abs(each) ** 2) for each in (old, new))
        incoherence = max(before * after - abs(product) ** 2, tuning.ROUNDING * before * after)
        evidence, gap = 2 * (new.size - 1) * abs(product) ** 2, seen.times[symbol] - seen.times[earlier]
        expected = 2 * np.pi * shift * gap
        turn = np.angle(product * np.exp(-1j * expected))
        if incoherence < tuning.NOISIEST_STEP * evidence and abs(turn) < tuning.LARGEST_STEP:
            seen.lags[symbol], seen.gaps[symbol] = symbol - earlier, gap
            seen.step_variances[symbol] = incoherence / evidence
            seen.steps[symbol] = (after - before) / (2 * abs(product)) + 1j * (expected + turn)
            seen.coherences[symbol] = np.log(abs(product) / (before * after) ** 0.5)


def measure_wander(schedule: Schedule, seen: Observations, known: float, knows_doppler: bool) -> float:
    """The variance that the phase gains in a sample, less what noise and fading give to the amplitude as well.

    Until the tracker `knows_doppler`, any turn counts if it is seen far more often than full symbols are. The filter
    would put it down to single paths, or carry it too far.
    """
    if not (measured := np.flatnonzero(seen.lags)).size:
        return 0.0
    steps, gaps = seen.steps[measured], seen.gaps[measured]
    squares = [steps.imag**2 / gaps], [steps.real**2 / gaps, seen.step_variances[measured] / gaps]
    any_turn = not knows_doppler and gaps.mean() < tuning.LEAST_WATCH * schedule.longest_gap
    of_phase, of_amplitude = squares if any_turn else _bends(seen)
    if not all(map(len, of_phase)):
        return 0.0
    phase, amplitude = min(map(_mean_but_for_jumps, of_phase)), max(map(_mean_but_for_jumps, of_amplitude))
    limit = 1 if known else tuning.WANDER_RATIO * chance_limit(len(of_phase[0]) / 4, tuning.WANDER_DEVIATIONS)
    clear = phase > limit * amplitude and amplitude * gaps.mean() < tuning.ROUGHEST_FADING
    return max(phase - amplitude, known / 2) if clear else 0.0


def _bends(seen: Observations) -> tuple[list[FloatArray], list[FloatArray]]:
    """Squares whose means are the wander if they are of the phase, and those that hold none of it.

    A steady turn is no wander, so each step's slope is compared with the last on the same pilots. Nor is a smooth bend,
    which fading can give to the phase alone for a while, so each bend is compared with the last too.
    """
    alike = np.tril((seen.patterns[:, None] == seen.patterns).all(axis=2) & (np.outer(seen.lags, seen.lags) > 0), -1)
    later = np.flatnonzero(alike.any(axis=1))
    pairs = np.array([len(seen) - 1 - alike[later, ::-1].argmax(axis=1), later])
    gaps, bends = seen.gaps[pairs], np.zeros(len(seen), complex)
    levers = gaps.prod(axis=0) / gaps.sum(axis=0)
    bends[later] = np.diff(seen.steps[pairs] / gaps, axis=0)[0] * levers**0.5
    jerks = np.diff(bends.imag[pairs[:, np.isin(*pairs)]], axis=0)[0]
    by_shape = np.diff(seen.coherences[pairs], axis=0)[0] ** 2 / gaps.sum(axis=0)
    by_noise = (seen.step_variances[pairs] / gaps**2).sum(axis=0) * levers
    return [bends.imag[later] ** 2, jerks**2 / 2], [bends.real[later] ** 2, by_shape, by_noise]


def _mean_but_for_jumps(squares: FloatArray) -> float:
    return float(np.minimum(squares, tuning.JUMP_RATIO * np.sort(squares)[len(squares) // 2]).mean())


def follow(seen: Observations, wander: float, shift: float) -> float:
    """Undo the likeliest walk, given the steps and a Doppler `shift`. Return how much further that shift seems to be.

    The walk also ties together symbols that share no pilots, such as those of transmitters that train in turn.
    """
    later, units = np.flatnonzero((seen.lags > 0) & (seen.lags <= np.arange(len(seen)))), np.eye(len(seen))
    earlier, gaps = later - seen.lags[later], seen.gaps[later]
    # Fading turns the phase as fast as it moves the amplitude, and unlike noise it goes the same way twice.
    slopes = seen.steps.real / np.maximum(seen.gaps, 1)
    by_fading = max(slopes[later] @ slopes[earlier], 0) / max(len(later), 1) * gaps**2
    # A symbol's noise enters one step and leaves with the next. Only the product of two symbols' noise adds up.
    by_noise = seen.step_variances[later] * np.maximum(-seen.coherences[later], tuning.LEAST_LASTING)
    differences = np.vstack([units[later] - units[earlier], np.diff(units, axis=0), units[:1]])
    weighted = differences.T / np.r_[by_fading + by_noise, wander * np.diff(seen.times), 1]
    turns = seen.steps[later].imag - 2 * np.pi * shift * gaps
    phases = np.linalg.solve(weighted @ differences, weighted[:, : len(later)] @ turns)
    oldest = seen.usable.any(axis=1).argmax()
    turn, time = phases[-1] - phases[oldest], seen.times[-1] - seen.times[oldest]
    drift = turn / time if turn**2 > tuning.WANDER_DEVIATIONS**2 * wander * time else 0.0
    seen.turn(0, phases - drift * (seen.times - seen.times[0]) - seen.phases)
    return float(drift / (2 * np.pi))


def between(times: IntArray, phases: FloatArray, wanted: IntArray, wander: float) -> tuple[FloatArray, FloatArray]:
    """The phase at the `wanted` times, and the variance that a random walk adds between and beyond the known ones."""
    after = np.searchsorted(times, wanted)
    since = np.where(after > 0, wanted - times[np.maximum(after - 1, 0)], np.inf)
    until = np.where(after < len(times), times[np.minimum(after, len(times) - 1)] - wanted, np.inf)
    return np.interp(wanted, times, phases), np.minimum(wander / (1 / since + 1 / np.maximum(until, 1e-9)), 2)
