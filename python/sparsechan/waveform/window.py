"""The span of delays in which a channel's paths are expected."""

import reprlib
from typing import Any, NamedTuple

from sparsechan.arrays import FloatArray
from sparsechan.checks import quantity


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
