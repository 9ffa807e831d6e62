"""Estimating a transmitter together with the neighbours whose frames line up with its own.

Where it pays, each has a tracker that runs all the time, and they are estimated in turn: the strongest neighbour first,
and the wanted one last, unless all are wanted. Each sees the symbols without the others' pilots: those before it as
they were just estimated, and those after it as an estimate that is held for a few batches foretells. So each tracker
takes several batches in one call, and runs only once.

Otherwise `Collisions` frees the wanted pilots, and the neighbours' trackers run only in the batches that are searched
or whose broadcasts are at risk, after the wanted one's.
"""

from collections.abc import Iterator
from enum import Enum
from typing import Any

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray
from sparsechan.channel import ChannelBatch
from sparsechan.estimation.interface import batch_length, part
from sparsechan.estimation.joint.collisions import Collisions
from sparsechan.estimation.joint.interface import Canceller, NeighbourSearch
from sparsechan.estimation.joint.known import Grid
from sparsechan.estimation.joint.source import Source
from sparsechan.waveform import Waveform

# A neighbour costs time. Unless all are wanted, it is followed only if its pilots fall on the wanted ones...
PILOT_SHARE = 0.32  # ...with this share of their power, and of their noise...
BROADCAST_SHARE = 0.8  # ...or if it covers the wanted broadcasts with this share of their power on all antennas.
LEAST_SNR = 0.25  # Any must have this much, summed over one port's pilots in a symbol.
HYSTERESIS = 0.5  # Once followed, it may fall this far.
MOST_NEIGHBOURS = 7
HELD_BATCHES = 5  # Counted from each frame's start, so that the results do not depend on the calls.
# Left in, a source's pilots come back in the errors of those before it, with up to this share of their power. A held
# estimate takes them out where that is more than the wanted one's noise.
LEAKED_SHARE = 0.05
HELD_SHARE = 0.05  # But fitting it to a source under this share of the first one's power would take more than it gives.


class Work(Enum):
    WANTED = "only the wanted source is estimated"
    ALL = "the neighbours are too"
    BROADCASTS = "they are for one batch, whose broadcasts are at risk"
    SEARCH = "what they leave of one batch is searched for more"


class JointEstimator:
    """See StreamEstimator. After an update, `cleaned` are the symbols without what neighbours are known to send."""

    def __init__(self, waveform: Waveform, antennas: int, lookahead: int) -> None:
        self.lookahead = lookahead
        self.wanted = Source(waveform, antennas, lookahead)
        self.canceller: Canceller | None = None
        self.cleaned: ComplexArray
        self._search: NeighbourSearch | None = waveform.neighbours(waveform) if waveform.neighbours else None
        self._neighbours: dict[Source, bool] = {}  # Whether each one's pilots fall on the wanted ones.
        self._colliding: set[Source] = set()  # With any other's.
        self._covering: list[Source] = []  # Those whose broadcasts are cancelled.
        self._collisions: Collisions | None = None
        self._tracks_all = False
        self._order: list[Source] = []
        self._held: list[Source] = []
        self._wants_all = bool(self._search and self._search.wants_all)
        self._frame = self._next_first = 0

    def interrupt(self) -> None:
        for source in (self.wanted, *self._neighbours):
            source.interrupt()

    def update(self, pilots: ComplexArray, symbols: ComplexArray, first: int) -> list[ChannelBatch]:
        count, self.cleaned = len(pilots[0]), symbols
        self._frame, self._next_first = self._frame + (first < self._next_first), first + count
        searched = self._search.wanted(self._frame) if self._search else None
        if not self._neighbours and (searched is None or not searched[first : first + count].any()):
            return self.wanted.update(pilots, symbols, first)
        channels: list[ChannelBatch] = []
        parts: list[Any] = []
        changed = False
        for rows, work in self._parts(first, count, searched):
            start, own_pilots, received = first + rows.start, part(pilots, rows), part(symbols, rows)
            if self._collisions and not (self._tracks_all and self._collisions.settled and work is Work.ALL):
                own_pilots = self._collisions.cancel(own_pilots, start)
            if not self._tracks_all:
                self.wanted.update(own_pilots, received, start)
            if work is not Work.WANTED:
                self._separate(Grid(received := np.array(received, np.complex64, order="C"), start), work)
                changed |= bool(self._neighbours)
            parts.append(received)
            channels += self.wanted.channels
        if changed:
            self.cleaned = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
        return channels

    def _parts(self, first: int, count: int, searched: BoolArray | None) -> Iterator[tuple[slice, Work]]:
        """Cut a run where the work changes or is planned anew. Each part must be done before the next is asked for."""
        period, start, stop = HELD_BATCHES * (self.lookahead + 1), first, first + count

        def work_from(row: int) -> tuple[Work, int]:
            end = row + batch_length(row, stop, self.lookahead)
            if searched is not None and searched[row:end].any():
                return Work.SEARCH, end
            if self._tracks_all:
                return Work.ALL, end
            due = self._covering and self.canceller and self.canceller.is_due(self._covering, range(row, end))
            return Work.BROADCASTS if due else Work.WANTED, end

        while start < stop:
            if start % period == 0:
                self._plan()
            work, end = work_from(start)
            while work in (Work.WANTED, Work.ALL) and end < stop and end % period and work_from(end)[0] is work:
                end += batch_length(end, stop, self.lookahead)
            yield slice(start - first, end - first), work
            start = end

    def _plan(self) -> None:
        """Decide which neighbours are tracked all the time, and whose broadcasts are cancelled."""
        collisions, self._order = self._collisions, []
        self._tracks_all = not collisions.review() if collisions else self._wants_all and bool(self._neighbours)
        self._covering = [
            own
            for own in self._neighbours
            if self._wants_all or self._covers(own.power / (HYSTERESIS if own in self._covering else 1))
        ]

    def _separate(self, grid: Grid, work: Work) -> None:
        """Leave in the grid only what the wanted source sent, as far as the rest is known."""
        assert self._search
        if self._neighbours:
            self._estimate_all(grid)
        if self._neighbours and work is not Work.BROADCASTS:
            self._search.cancel_sync(grid, list(self._neighbours), self.wanted)
        if work is Work.SEARCH:
            self._review(grid)
        if self.canceller and self._covering:
            self.canceller(grid, self._covering, self.wanted, self._wants_all)

    def _arrange(self) -> None:
        """Decide in which order the sources are estimated, and whose estimates are held meanwhile."""
        self._order, self._held = sorted(self._neighbours, key=lambda source: -source.power), []
        if not self._tracks_all:
            return self._order.insert(0, self.wanted)
        self._order.append(self.wanted)
        if self._wants_all:
            self._order.sort(key=lambda source: -source.power)
        colliding = [source for source in self._order if source in self._colliding]
        harmless = 0.0 if self._wants_all else self.wanted.noise / LEAKED_SHARE
        self._held = [own for own in colliding[1:] if own.power > max(harmless, HELD_SHARE * colliding[0].power)]
        for source in self._held:
            source.hold()

    def _estimate_all(self, grid: Grid) -> None:
        if not self._order:
            self._arrange()
        held, own_pilots = {source: source.subtract_held(grid) for source in self._held}, None
        for source in self._order:
            if source in held:
                held[source].restore()
            if self._tracks_all or source is not self.wanted:
                source.estimate(grid)
            if source is not self.wanted:
                source.subtract(grid)
            elif source in self._colliding and source is not self._order[-1]:
                own_pilots = source.subtract(grid)
        if own_pilots:
            own_pilots.restore()

    def _review(self, grid: Grid) -> None:
        """Let go of the neighbours that have faded, and follow new ones from this batch on."""
        assert self._search
        before, residual = list(self._neighbours), Grid(grid.symbols.copy(), grid.first)
        self.wanted.subtract(residual)
        self._neighbours = {
            own: collides
            for own, collides in self._neighbours.items()
            if self._matters(own.power / HYSTERESIS, own.noise, collides)
        }
        known = [self.wanted, *before]
        for make, power, collides, replaces in self._search.push(*residual, self._frame, known, self._matters):
            for wrong in [own for own in self._neighbours if own.waveform is replaces]:
                wrong.subtract(residual, gain=-1)
                wrong.subtract(grid, gain=-1)
                del self._neighbours[wrong]
            if len(self._neighbours) < MOST_NEIGHBOURS:
                self._search.forget()
                source = Source(make(), self.wanted.antennas, self.lookahead, power)
                source.estimate(residual)
                source.subtract(residual)
                source.subtract(grid)
                self._neighbours[source] = collides
        if list(self._neighbours) != before:
            places = {source: source.waveform.pilot_places.any(axis=0) for source in (self.wanted, *self._neighbours)}
            shared = np.sum(list(places.values()), axis=0, dtype=np.uint8) > 1
            self._colliding = {source for source, own in places.items() if (own & shared).any()}
            colliding = [own for own, collides in self._neighbours.items() if collides and not self._wants_all]
            if colliding != (self._collisions.neighbours if self._collisions else []):
                self._collisions = Collisions(self.wanted, colliding) if colliding else None
            self._plan()

    def _matters(self, power: float, noise: float, collides: bool) -> bool:
        wanted = self.wanted
        if power * wanted.layout.counts.max() < LEAST_SNR * noise:
            return False
        disturbs = collides and power > PILOT_SHARE * max(wanted.power, wanted.noise)
        return self._wants_all or disturbs or self._covers(power)

    def _covers(self, power: float) -> bool:
        """Whether a neighbour of that power puts the wanted broadcasts at risk, and can be cancelled there."""
        return self.canceller is not None and power > BROADCAST_SHARE * self.wanted.antennas * self.wanted.power
