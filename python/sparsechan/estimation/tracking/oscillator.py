"""Oscillator noise: a phase that all paths and antennas share, and that strays as a random walk."""

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.estimation.tracking import tuning
from sparsechan.estimation.tracking.chance import chance_limit
from sparsechan.estimation.tracking.modes import Modes
from sparsechan.estimation.tracking.observations import Observations
from sparsechan.estimation.tracking.time_filter import Fit


def common_gains(
    seen: Observations, modes: Modes, fit: Fit, weights: FloatArray
) -> tuple[ComplexArray, FloatArray, FloatArray]:
    """The factor [symbol] that takes the fit nearest to the pilots, and what noise and the fit add to its phase."""
    products, (energies, doubts) = np.zeros(len(seen), complex), np.zeros((2, len(seen)))
    for pattern, symbols, senders in seen.by_pattern():
        own, weight = fit.gains[symbols, :, senders], weights[symbols, :, None]
        seen_as = weight * (own @ modes.view(pattern).gram.T)
        np.add.at(products, symbols, (own.conj() * weight * seen.matched[symbols, :, senders]).sum(axis=(1, 2)))
        np.add.at(energies, symbols, (own.conj() * seen_as).sum(axis=(1, 2)).real)
        np.add.at(
            doubts, symbols, (abs(seen_as) ** 2 * fit.variances[symbols, :, fit.groups[senders]]).sum(axis=(1, 2))
        )
    energies += 1e-30
    return products / energies, 0.5 / energies, 0.5 * doubts / energies**2


def measure_wander(seen: Observations, modes: Modes, fit: Fit) -> float:
    """The variance that the phase gains in a sample, less what noise and fading give to the amplitude as well."""
    factors, variances, _ = common_gains(seen, modes, fit, fit.weights)
    used = np.flatnonzero(variances < 1)
    if len(used) < tuning.MIN_WANDER_SYMBOLS:
        return 0.0
    gaps = np.diff(seen.times[used])
    lever = gaps[:-1] * gaps[1:] / (gaps[:-1] + gaps[1:])

    def roughness(values: FloatArray) -> float:
        """The mean squared distance from the line between the neighbours, but for jumps."""
        squares = np.diff(np.diff(values) / gaps) ** 2 * lever
        return float(np.minimum(squares, tuning.JUMP_RATIO * np.sort(squares)[len(squares) // 2]).mean())

    phase = roughness(seen.phases[used] + np.angle(factors[used]))
    amplitude = max(roughness(abs(factors[used])), float(np.mean(1.5 * variances[used[1:-1]] / lever)))
    clear = phase > tuning.WANDER_RATIO * chance_limit(len(lever) / 4, tuning.QUIET_DEVIATIONS) * amplitude
    return phase - amplitude if clear else 0.0


def follow(seen: Observations, modes: Modes, fit: Fit, wander: float, first: int) -> None:
    """Turn the symbols from `first` on to the fit, as far as a Kalman smoother of the phase puts down to wander."""
    factors, by_noise, by_fit = common_gains(seen, modes, fit, seen.weights())
    variances, (phases, doubts) = by_noise + by_fit, np.zeros((2, len(seen) + 1))
    phases[first], doubts[first] = seen.phases[max(first - 1, 0)], 0 if first else np.pi**2
    steps = wander * np.diff(seen.times, prepend=seen.times[0])
    for symbol in range(first, len(seen)):
        doubt = doubts[symbol] + steps[symbol]
        share = doubt / (doubt + variances[symbol])
        miss = np.angle(factors[symbol] * np.exp(1j * (seen.phases[symbol] - phases[symbol])))
        phases[symbol + 1], doubts[symbol + 1] = phases[symbol] + share * miss, (1 - share) * doubt
    for symbol in range(len(seen) - 1, first, -1):
        phases[symbol] += doubts[symbol] / (doubts[symbol] + steps[symbol]) * (phases[symbol + 1] - phases[symbol])
    seen.turn(first, phases[first + 1 :] - seen.phases[first:])


def between(times: IntArray, phases: FloatArray, wanted: IntArray, wander: float) -> tuple[FloatArray, FloatArray]:
    """The phase at the `wanted` times, and the variance that a random walk adds between and beyond the known ones."""
    after = np.searchsorted(times, wanted)
    since = np.where(after > 0, wanted - times[np.maximum(after - 1, 0)], np.inf)
    until = np.where(after < len(times), times[np.minimum(after, len(times) - 1)] - wanted, np.inf)
    return np.interp(wanted, times, phases), np.minimum(wander / (1 / since + 1 / np.maximum(until, 1e-9)), 2)
