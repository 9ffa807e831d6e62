"""The span of delays in which a channel's paths are expected."""

import reprlib
from typing import Any, NamedTuple

import numpy as np

from sparsechan.arrays import FloatArray, IntArray
from sparsechan.checks import quantity

ALIAS_LIKENESS = 0.55  # From pilot to pilot, a delay that looks this much like zero is taken for its alias.
HOLE = 8  # A gap this many times the usual one only separates two parts of the band.
ALIAS_OVERSAMPLING = 64  # Delays tried for each turn of the widest gap, which finds an alias to within a percent.


class DelayWindow(NamedTuple):
    """The earliest and the latest delay, in seconds."""

    start: float
    stop: float

    @classmethod
    def checked(cls, window: Any) -> "DelayWindow":
        """Make a window of a user's pair of numbers."""
        if isinstance(window, str | dict) or not hasattr(window, "__len__") or len(window) != 2:
            raise ValueError(f"delay_window must be (earliest, latest) in seconds, not {reprlib.repr(window)}")
        start, stop = (quantity("each end of delay_window", end, "s") for end in window)
        if start >= stop:
            raise ValueError(f"delay_window must end after it starts, but is ({start:g}, {stop:g}) s")
        return cls(start, stop)

    @property
    def width(self) -> float:
        return self.stop - self.start

    @property
    def centre(self) -> float:
        return (self.start + self.stop) / 2

    def in_turns(self, carrier_spacing: float) -> "DelayWindow":
        """The same window, in turns of phase from one carrier to the next."""
        return DelayWindow(self.start * carrier_spacing, self.stop * carrier_spacing)

    def wrap(self, delays: FloatArray, period: float) -> FloatArray:
        """Move each delay by whole periods to be nearest the window's centre, or earliest if several are inside."""
        earliest = self.earliest(period)
        return (delays - earliest) % period + earliest

    def earliest(self, period: float) -> float:
        """The least delay that `wrap` gives."""
        return min(self.centre - period / 2, self.start)


def effective_step(pilots: IntArray) -> float:
    """The step of the even comb that resolves as much delay as these two or more rising pilots.

    A comb that is split in two, or rounded to whole subcarriers, has no exact alias, but one that noise will hide.
    """
    gaps = np.diff(pilots)
    exact, gaps = int(np.gcd.reduce(gaps)), gaps[gaps < HOLE * np.median(gaps)]
    count = ALIAS_OVERSAMPLING << int(gaps.max()).bit_length()
    likeness = np.fft.fft(np.bincount(gaps), count).real / len(gaps)
    likeness[: np.argmax(likeness < 0)] = 0  # Delays that are truly near zero.
    start = int(np.argmax(likeness > ALIAS_LIKENESS))
    peak = start + int(np.argmax(np.diff(likeness[start:], append=0) < 0))
    return count / peak if start and (peak + 1) * exact < count else exact
