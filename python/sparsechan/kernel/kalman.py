"""A Kalman filter and smoother for values that move along slowly bending lines (integrated random walks).

A gain's normalised Doppler is about the share of its size by which it changes from one symbol to the next.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray


@dataclass
class Line:
    """A level and its slope per symbol, with their variances and their covariance. Each is a number or an array."""

    level: Any = 0.0
    slope: Any = 0.0
    variance: Any = 0.0
    covariance: Any = 0.0
    slope_variance: Any = 0.0
    wander: Any = 0.0  # The variance of the slope's step in each symbol.

    @classmethod
    def of_gains(cls, powers: FloatArray, doppler: Any) -> "Line":
        """Unknown fading gains of those mean powers."""
        return cls(0j * powers, 0j * powers, powers, 0 * powers, powers * doppler**2, powers * doppler**3)

    def predict(self, jitter: float = 0.0) -> None:
        """Move on one symbol, in which the level also takes a random step of variance `jitter`."""
        self.level = self.level + self.slope
        self.variance = self.variance + 2 * self.covariance + self.slope_variance + jitter + self.wander / 3
        self.covariance = self.covariance + self.slope_variance + self.wander / 2
        self.slope_variance = self.slope_variance + self.wander

    def update(self, error: Any, precision: Any) -> Any:
        """Take in a measurement that is `error` above the level, and return how far the level moved."""
        shrink = 1 / (1 + precision * self.variance)
        level_gain, slope_gain = self.variance * precision * shrink, self.covariance * precision * shrink
        self.level, self.slope = self.level + error * level_gain, self.slope + error * slope_gain
        self.slope_variance = self.slope_variance - slope_gain * self.covariance
        self.variance, self.covariance = self.variance * shrink, self.covariance * shrink
        return error * level_gain


def filter_gains(
    observed: ComplexArray, precisions: FloatArray, powers: FloatArray, doppler: Any
) -> tuple[list[Line], FloatArray]:
    """Return the line after each symbol of `observed[symbol, ..., mode]`, and each gain's negative log-likelihood.

    `precisions[symbol, ..., 1]` are the observations' inverse variances.
    """
    gains, lines, cost = Line.of_gains(powers, doppler), [], 0 * powers * doppler
    for own, precision in zip(observed, precisions, strict=True):
        error, widening = own - gains.level, 1 + precision * gains.variance
        cost += abs(error) ** 2 * precision / widening + np.log(widening)
        gains.update(error, precision)
        lines.append(replace(gains))
        gains.predict()
    return lines, cost


def likeliest_doppler(
    observed: ComplexArray, precisions: FloatArray, powers: FloatArray, dopplers: FloatArray
) -> float:
    """Of the `dopplers`, the one under which the observations are likeliest."""
    trials = dopplers.reshape(-1, *[1] * powers.ndim)
    _, costs = filter_gains(observed, precisions, powers, trials)
    return float(dopplers[np.argmin(costs.reshape(len(dopplers), -1).sum(axis=1))])


def smooth_gains(observed: ComplexArray, precisions: FloatArray, lines: list[Line]) -> tuple[ComplexArray, FloatArray]:
    """Return the gains and their variances in each symbol, from all the observations.

    This is the Rauch-Tung-Striebel pass, in its form that needs no inverse of a covariance.
    """
    levels, variances = [], []
    # What later symbols say: a pull on the level and on the slope, and its information matrix.
    pull = slope_pull = level_info = cross_info = slope_info = np.zeros(1)
    for own, seen, precision in zip(lines[::-1], observed[::-1], precisions[::-1], strict=True):
        level, cross = own.variance, own.covariance
        levels.append(own.level + level * pull + cross * slope_pull)
        variances.append(level - level * (level * level_info + 2 * cross * cross_info) - cross**2 * slope_info)
        kept, slope_gain = 1 - precision * level, precision * cross
        pull = precision * (seen - own.level) + kept * pull - slope_gain * slope_pull
        slope_pull = slope_pull + pull
        mixed = kept * cross_info - slope_gain * slope_info
        level_info = kept * (precision + kept * level_info - slope_gain * cross_info) - slope_gain * mixed
        cross_info, slope_info = level_info + mixed, slope_info + level_info + 2 * mixed
    return np.array(levels[::-1]), np.maximum(variances[::-1], 0)
