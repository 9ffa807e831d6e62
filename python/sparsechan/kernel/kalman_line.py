"""A Kalman filter for values that move along slowly bending lines."""

from dataclasses import dataclass
from typing import Any

from sparsechan.arrays import FloatArray


@dataclass
class Line:
    """A level and its slope per symbol, with their variances and their covariance. Each is a number or an array."""

    level: Any = 0.0
    slope: Any = 0.0
    level_doubt: Any = 0.0
    cross_doubt: Any = 0.0
    slope_doubt: Any = 0.0

    def predict(self, jitter: Any, wander: Any) -> None:
        """Move on one symbol, in which the level and the slope take random steps of these variances."""
        self.level = self.level + self.slope
        self.level_doubt = self.level_doubt + 2 * self.cross_doubt + self.slope_doubt + jitter + wander / 3
        self.cross_doubt = self.cross_doubt + self.slope_doubt + wander / 2
        self.slope_doubt = self.slope_doubt + wander

    def update(self, error: Any, precision: Any) -> Any:
        """Take in a measurement that is `error` above the level, and return how far the level moved."""
        shrink = 1 / (1 + precision * self.level_doubt)
        level_gain, slope_gain = self.level_doubt * precision * shrink, self.cross_doubt * precision * shrink
        self.level, self.slope = self.level + error * level_gain, self.slope + error * slope_gain
        self.slope_doubt = self.slope_doubt - slope_gain * self.cross_doubt
        self.level_doubt, self.cross_doubt = self.level_doubt * shrink, self.cross_doubt * shrink
        return error * level_gain


def unknown_gains(powers: FloatArray, agility: float) -> Line:
    """Fading gains of those powers, which change by about `agility` of their size from one symbol to the next."""
    return Line(0j * powers, 0j * powers, powers, 0 * powers, powers * agility**2)


def gain_wander(powers: FloatArray, agility: float) -> FloatArray:
    """The variance of a step in such gains' slopes."""
    return powers * agility**3
