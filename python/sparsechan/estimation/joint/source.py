"""One of the transmitters that are estimated together."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray
from sparsechan.channel import ChannelBatch
from sparsechan.estimation.joint.known import Grid, Known, Subtracted, between
from sparsechan.estimation.joint.pauses import Pauses
from sparsechan.estimation.pilots import PilotLayout
from sparsechan.estimation.tracking.tracker import Tracker
from sparsechan.waveform import Waveform


class Source:
    """A tracker that is spared the pilots which were not sent.

    channels      of the latest call
    confirmed     whether a checksum has borne its waveform out
    power, noise  of a pilot and of what disturbs it, as means over the links; guesses until there are statistics
    """

    def __init__(self, waveform: Waveform, antennas: int, lookahead: int, power: float = 0.0) -> None:
        self.waveform, self.layout, self.power, self.noise = waveform, PilotLayout(waveform), power, 0.0
        self.pauses, self._tracker = Pauses(self.layout, lookahead), Tracker(waveform, antennas, lookahead)
        self.antennas, self.lookahead = antennas, lookahead
        self.confirmed = False
        self.channels: list[ChannelBatch] = []
        self._absent: BoolArray | None = None
        self._held: ChannelBatch | None = None
        self._first = 0
        self._statistics: object = None

    @cached_property
    def _pilots(self) -> Known:
        return Known.pilots(self.waveform)

    def update(self, pilots: ComplexArray, symbols: ComplexArray, first: int) -> list[ChannelBatch]:
        self._first, self._absent = first, self.pauses.absent(pilots, first)
        if self._absent is not None:
            pilots = np.where(self._absent[:, None], np.complex64(0), pilots)
        self.channels = self._tracker.update(pilots, symbols, first)
        if (statistics := self.channels[-1].statistics) and statistics is not self._statistics:
            self.power = float(statistics.signal_power.mean()) / self.waveform.transmitters
            self.noise, self._statistics = float(statistics.noise_variance.mean()), statistics
        return self.channels

    def interrupt(self) -> None:
        self._tracker.interrupt()
        self.pauses.interrupt()
        self.channels, self._held = [], None

    def estimate(self, grid: Grid) -> None:
        self.update(self.layout.extract(*grid), *grid)

    def between(self, rows: range) -> list[ChannelBatch]:
        """The latest channels, in those rows."""
        return between(self.channels, rows.start - self._first, rows.stop - self._first)

    def subtract(self, grid: Grid, rows: range | None = None, gain: float = 1.0) -> Subtracted:
        """Take its pilots out of the symbols that it has just estimated, or out of some `rows` of them."""
        rows = grid.rows if rows is None else rows
        gains = np.full(len(rows), gain, np.complex64)
        if self._absent is not None:
            gains[self._absent[rows.start - self._first : rows.stop - self._first]] = 0
        return self._pilots.subtract(grid, rows.start, self.between(rows), gains)

    def hold(self) -> None:
        """Keep the latest symbol's response, for `subtract_held`."""
        for last in self.channels[-1:]:
            self._held = replace(last, rows=last.weights[:, :, -1:] @ last.rows)

    def subtract_held(self, grid: Grid) -> Subtracted:
        """Take its pilots out of later symbols, as if the channel had changed only by a gain."""
        weights = np.ones((len(grid.symbols), self.waveform.transmitters, len(grid.rows), 1), np.complex64)
        return self._pilots.subtract(grid, grid.first, [replace(self._held, weights=weights)] if self._held else [])
