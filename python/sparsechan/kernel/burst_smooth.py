"""Smooths a burst's channel over time, as much as its speed allows."""

from dataclasses import replace

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.kernel.kalman_line import Line, gain_wander, unknown_gains


def smooth_burst(
    looks: ComplexArray, precisions: FloatArray, powers: FloatArray, agilities: FloatArray
) -> tuple[ComplexArray, FloatArray, float]:
    """Return the gains[rx, symbol, mode] that `looks` of that shape measure, their variances, and the agility used.

    `precisions[rx, symbol]` are the looks' inverse variances, and `powers[rx, mode]` the gains' mean squares. The
    `agilities` are tried in order for as long as the looks become more likely.
    """
    best = float(agilities[0])
    least, lines = _filter(looks, precisions, powers, best)
    for agility in agilities[1:].tolist():
        cost, others = _filter(looks, precisions, powers, agility)
        if not cost < least:
            break
        best, least, lines = agility, cost, others
    return *_smooth(looks, precisions, lines), best


def _filter(
    looks: ComplexArray, precisions: FloatArray, powers: FloatArray, agility: float
) -> tuple[float, list[Line]]:
    """Return the looks' negative log-likelihood, and the filtered line at each symbol."""
    gains, wander, cost, lines = unknown_gains(powers, agility), gain_wander(powers, agility), 0.0, []
    for symbol in range(looks.shape[1]):
        if symbol:
            gains.predict(0, wander)
        error, precision = looks[:, symbol] - gains.level, precisions[:, symbol, None]
        widening = 1 + precision * gains.level_doubt
        cost += float((abs(error) ** 2 * precision / widening + np.log(widening)).sum())
        gains.update(error, precision)
        lines.append(replace(gains))
    return cost, lines


def _smooth(looks: ComplexArray, precisions: FloatArray, lines: list[Line]) -> tuple[ComplexArray, FloatArray]:
    """The Rauch-Tung-Striebel pass, in its form that needs no inverse of a covariance."""
    levels, variances = np.empty(looks.shape, np.complex64), np.empty(looks.shape, np.float32)
    # What later symbols say: a pull on the level and on the slope, and its information matrix.
    pull = slope_pull = level_info = cross_info = slope_info = np.zeros(1)
    for symbol, own in reversed(list(enumerate(lines))):
        level, cross, precision = own.level_doubt, own.cross_doubt, precisions[:, symbol, None]
        levels[:, symbol] = own.level + level * pull + cross * slope_pull
        variances[:, symbol] = level - level * (level * level_info + 2 * cross * cross_info) - cross**2 * slope_info
        kept, slope_gain = 1 - precision * level, precision * cross
        pull = precision * (looks[:, symbol] - own.level) + kept * pull - slope_gain * slope_pull
        slope_pull = slope_pull + pull
        mixed = kept * cross_info - slope_gain * slope_info
        level_info = kept * (precision + kept * level_info - slope_gain * cross_info) - slope_gain * mixed
        cross_info, slope_info = level_info + mixed, slope_info + level_info + 2 * mixed
    return levels, np.maximum(variances, 0)
