"""The latest pilots, kept for learning."""

from collections.abc import Iterable

import numpy as np

from sparsechan.arrays import ComplexArray, IntArray
from sparsechan.estimation.tracking.schedule import Lane, Slots

LENGTH = 192
MAX_VALUES = 1 << 23
# No radio gives pilots this large, and their squares would overflow single precision.
LARGEST_VALUE = 1e18


class History:
    """A ring of slots, each with its number since the start of the stream.

    pilots[rx, place, width], rows[place], times[place] in samples, present[rx, place]
    """

    def __init__(self, antennas: int, width: int, least: int) -> None:
        self.length = max(min(LENGTH, MAX_VALUES // (antennas * width)), least)
        self.pilots = np.zeros((antennas, self.length, width), np.complex64)
        self.rows, self.times = np.zeros(self.length, np.int32), np.zeros(self.length, np.int64)
        self.present = np.zeros((antennas, self.length), bool)
        self.count = 0

    def append(self, pilots: Iterable[ComplexArray], slots: Slots, start: int) -> None:
        """Add the `slots` of a batch `pilots[rx][symbol, width]` that starts at the time `start`."""
        first, count = self.count % self.length, len(slots.picks)
        places = (
            slice(first, first + count) if first + count <= self.length else (first + np.arange(count)) % self.length
        )
        for antenna, own in enumerate(pilots):
            self.pilots[antenna, places] = own.take(slots.picks, axis=0)
        self.rows[places], self.times[places], self.present[:, places] = slots.rows, slots.times + start, True
        self.count += count

    def places(self, since: int, lane: Lane) -> IntArray:
        """Where the lane's slots are, from the one numbered `since` on, oldest first."""
        places = (np.arange(max(since, self.count - self.length), self.count) % self.length).astype(np.int32)
        return places[lane.holds[self.rows[places]]]

    def intact(self, antenna: int, places: IntArray) -> IntArray:
        """Those of the `places` whose pilots are all finite, unless most are not: then some carriers are at fault."""
        finite = np.isfinite(self.pilots[antenna, places].view(np.float32)).all(axis=1)
        return places[finite] if 2 * np.count_nonzero(finite) >= len(places) else places

    def values(self, antenna: int, places: IntArray, lane: Lane, tx: int) -> ComplexArray:
        """The pilots [slot, pilot] of the lane's antenna `tx` in slots of one pattern, with zeros for faulty ones."""
        rows = self.rows[places]
        count = len(lane.patterns[lane.pattern_of[tx, rows[0]]].carriers)
        offsets = lane.offsets[tx, rows]
        if (offsets == offsets[0]).all():
            values = self.pilots[antenna, places, offsets[0] : offsets[0] + count]
        else:
            values = self.pilots[antenna, places[:, None], offsets[:, None] + np.arange(count)]
        if not abs(values.view(np.float32)).max() < LARGEST_VALUE:
            with np.errstate(over="ignore", invalid="ignore"):
                values[~(abs(values) < LARGEST_VALUE)] = 0
        return values
