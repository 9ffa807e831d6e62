"""The synchroniser for NR's blocks: search the whole band, follow the cell that is found, and search again."""

import math
from collections.abc import Sequence

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.checks import MAX_ANTENNAS, whole_number
from sparsechan.standards.nr.acquisition import LONGEST_PERIODS, PERIOD_S, SAME_CELL, CellFinder
from sparsechan.standards.nr.block import SYMBOLS
from sparsechan.standards.nr.tracking import CellTracker
from sparsechan.sync.buffer import SampleBuffer
from sparsechan.sync.interface import Symbols
from sparsechan.waveform import Waveform

SEARCHED_SAMPLES_PER_S = 1.5e6  # After the longest period, over all antennas. A radio then keeps up.
NARROW_SPEED = 4  # How many times faster a search is that knows the cell.
WHOLE_SEARCH_INTERVAL = 5  # After a loss, the other searches are for the lost cell alone.
LARGEST_DRIFT_HZ = 30e3  # Of a lost cell.


class BlockSynchroniser:
    """A Synchroniser for samples at any `sample_rate`. It gives each block as a burst, centred in the grid."""

    def __init__(self, waveform: Waveform, antennas: int, sample_rate: float) -> None:
        self.antennas = whole_number("the number of receive antennas", antennas, 1, MAX_ANTENNAS)
        self._finder, self._buffer, self._rate = CellFinder(waveform, sample_rate), SampleBuffer(antennas), sample_rate
        self._shortest = SYMBOLS * sample_rate / 30e3
        self._tracker: CellTracker | None = None
        self._lost: CellTracker | None = None
        self._searches = self._search_from = 0

    def push(self, samples: ComplexArray | Sequence[ComplexArray]) -> list[Symbols]:
        """Take the next `samples[rx, time]`, or a list of its rows, and return the blocks that they complete."""
        if len(samples) != self.antennas or len({np.shape(row) for row in samples}) > 1 or np.ndim(samples[0]) != 1:
            raise ValueError(f"samples must have the shape [{self.antennas}, time]")
        self._buffer.borrow(list(samples))
        try:
            return self._work(ended=False)
        finally:
            self._buffer.give_back()

    def interrupt(self, lost: int | None) -> list[Symbols]:
        """Say that `lost` samples are missing here, or None after a retune or a gap of unknown length."""
        count = 0 if lost is None else whole_number("the number of lost samples", lost, 0, 1 << 62)
        if 0 < count < self._finder.span and not self._tracker:  # So that a search still takes a whole period.
            return self.push(np.zeros((self.antennas, count), np.complex64))
        found = self._work(ended=True)
        self._buffer.skip(count)
        if lost is None:
            self._lose()
        elif self._tracker:
            self._tracker.seek(self._buffer.start)
        return found

    def flush(self) -> list[Symbols]:
        """Say that the stream has ended, and return the whole blocks that are left."""
        return self.interrupt(None)

    def _work(self, ended: bool) -> list[Symbols]:
        found: list[Symbols] = []
        buffer = self._buffer
        while True:
            tracker = self._tracker
            buffer.discard(tracker.start if tracker else self._search_from)
            if not tracker:
                if buffer.end - buffer.start < (self._shortest if ended else self._finder.span):
                    return found
                self._search()
            elif tracker.lost:
                self._lose()
            elif tracker.stop <= buffer.end:
                found += tracker.read(buffer)
                tracker.skip()
            else:
                return found + (tracker.read(buffer) if ended and buffer.start < buffer.end else [])

    def _lose(self) -> None:
        self._lost, self._tracker = self._tracker or self._lost, None
        self._searches, self._search_from = 0, self._buffer.start

    def _search(self) -> None:
        buffer, lost, narrowed = self._buffer, self._lost, {}
        if lost and self._searches % WHOLE_SEARCH_INTERVAL != 1:
            narrowed = lost.waveform.parameters | {"ssb_offset": lost.tuning.frequency, "max_cfo": LARGEST_DRIFT_HZ}
        samples = buffer.view(min(buffer.start + self._finder.span, buffer.end))
        cell = self._finder.strongest(samples, narrowed, quick_first=not self._searches)
        self._searches += 1
        pause = self._rate * self.antennas / SEARCHED_SAMPLES_PER_S / (NARROW_SPEED if narrowed else 1)
        # An odd number of steps comes to every part of a long period in turn.
        steps = 1 if self._searches < LONGEST_PERIODS else math.ceil(pause) | 1
        whole = samples.shape[1] == self._finder.span or steps > 1
        self._search_from = buffer.start + round(steps * PERIOD_S * self._rate) if whole else buffer.end
        if cell:
            waveform = self._finder.waveform_of(cell)
            if lost and _same_cell(waveform, lost.waveform):
                waveform = lost.waveform
            self._tracker = CellTracker(waveform, cell, buffer.start, self.antennas)


def _same_cell(found: Waveform, earlier: Waveform) -> bool:
    moved = abs(found.parameters["ssb_offset"] - earlier.parameters["ssb_offset"]) / found.carrier_spacing
    return moved < SAME_CELL and found.parameters | {"ssb_offset": 0} == earlier.parameters | {"ssb_offset": 0}
