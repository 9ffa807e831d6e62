"""Estimating a transmitter together with the neighbours whose frames line up with its own.

They are estimated in turn: the strongest neighbour first, and the wanted one last, unless all are wanted. Each sees the
symbols without the others' pilots: those before it as they were just estimated, and those after it as an estimate that
is held for a few batches foretells. So each tracker takes several batches in one call, and runs only once.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray
from sparsechan.channel import ChannelBatch
from sparsechan.estimation.interface import batches
from sparsechan.estimation.joint.known import Grid
from sparsechan.estimation.joint.source import Source
from sparsechan.waveform import Waveform

# A neighbour costs a tracker. Unless all are wanted, it is followed only if its pilots fall on the wanted ones...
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


class Neighbour(NamedTuple):
    """Its waveform on the wanted one's grid, and the power of its pilots. `make` builds that waveform.

    `collides` says whether they fall on the wanted ones, and `replaces` which known waveform was wrong about it.
    """

    make: Callable[[], Waveform]
    power: float
    collides: bool
    replaces: Waveform | None = None


# Whether a neighbour is worth following, given its pilots' power, their noise, and whether they collide.
Criterion = Callable[[float, float, bool], bool]


class NeighbourSearch(Protocol):
    """What a waveform's `neighbours` makes. With `wants_all`, neighbours are followed even if they do no harm."""

    wants_all: bool

    def wanted(self, frame: int) -> BoolArray | None:
        """The rows that it wants to see of that frame, counted from the first; None for none."""

    def push(
        self, residual: ComplexArray, first: int, frame: int, known: Sequence[Source], matters: Criterion
    ) -> list[Neighbour]:
        """Take a batch `residual[rx, symbol, fft_len]` without the `known` ones' pilots. Return others that matter."""

    def forget(self) -> None:
        """Say that the residuals so far hold pilots which the next ones will not."""


class Canceller(Protocol):
    def __call__(self, grid: Grid, neighbours: Sequence[Source], wanted: Source, wants_all: bool) -> None:
        """Take out of the `grid`, which the sources have just estimated, what else the neighbours are found to send."""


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
        self._order: list[Source] = []
        self._held: list[Source] = []
        self._wants_all = bool(self._search and self._search.wants_all)
        self._frame = self._next_first = 0

    def interrupt(self) -> None:
        for source in (self.wanted, *self._neighbours):
            source.interrupt()

    def update(self, pilots: ComplexArray, symbols: ComplexArray, first: int) -> list[ChannelBatch]:
        count, self.cleaned, followed = len(pilots[0]), symbols, bool(self._neighbours)
        self._frame, self._next_first = self._frame + (first < self._next_first), first + count
        searched = self._search.wanted(self._frame) if self._search else None
        if not self._neighbours and (searched is None or not searched[first : first + count].any()):
            return self.wanted.update(pilots, symbols, first)
        channels: list[ChannelBatch] = []
        parts: list[Any] = []
        for part, looks in self._parts(first, count, searched):
            start, received = first + part.start, [own[part] for own in symbols]
            if not self._neighbours:
                self.wanted.update([own[part] for own in pilots], received, start)  # type: ignore[arg-type]
            if self._neighbours or looks:
                grid = Grid(np.array(received, np.complex64), start)
                self._separate(grid, looks)
                parts.append(grid.symbols)
            else:
                parts.append(received)
            channels += self.wanted.channels
        if self._neighbours or followed:
            self.cleaned = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
        return channels

    def _parts(self, first: int, count: int, searched: BoolArray | None) -> Iterator[tuple[slice, bool]]:
        """Cut a run where estimates are held anew, and round each batch that the search wants, which is marked."""
        for held in batches(first, count, HELD_BATCHES * (self.lookahead + 1) - 1):
            done = held.start
            for batch in batches(first + done, held.stop - done, self.lookahead) if searched is not None else ():
                start, stop = held.start + batch.start, held.start + batch.stop
                if searched[first + start : first + stop].any():  # type: ignore[index]
                    yield from [(slice(done, start), False)] * (done < start)
                    yield slice(start, done := stop), True
            if done < held.stop:
                yield slice(done, held.stop), False

    def _separate(self, grid: Grid, looks: bool) -> None:
        """Leave in the grid only what the wanted source sent, as far as the rest is known."""
        if self._neighbours:
            self._estimate_all(grid)
        if looks:
            self._review(grid)
        if self.canceller and self._neighbours:
            self.canceller(grid, list(self._neighbours), self.wanted, self._wants_all)

    def _estimate_all(self, grid: Grid) -> None:
        if grid.first % (HELD_BATCHES * (self.lookahead + 1)) == 0 or not self._order:
            self._order = sorted([self.wanted, *self._neighbours], key=lambda source: -source.power)
            self._order.sort(key=lambda source: source is self.wanted and not self._wants_all)
            colliding = [source for source in self._order if source in self._colliding]
            harmless = 0.0 if self._wants_all else self.wanted.noise / LEAKED_SHARE
            self._held = [own for own in colliding[1:] if own.power > max(harmless, HELD_SHARE * colliding[0].power)]
            for source in self._held:
                source.hold()
        held, own_pilots = {source: source.subtract_held(grid) for source in self._held}, None
        for source in self._order:
            if source in held:
                held[source].restore()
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
            self._order = []

    def _matters(self, power: float, noise: float, collides: bool) -> bool:
        wanted = self.wanted
        if power * wanted.layout.counts.max() < LEAST_SNR * noise:
            return False
        covers = self.canceller is not None and covers_broadcasts(power, wanted)
        return self._wants_all or covers or (collides and power > PILOT_SHARE * max(wanted.power, wanted.noise))


def covers_broadcasts(power: float, wanted: Source) -> bool:
    """Whether a neighbour of that power puts the wanted broadcasts at risk. All cells send them in the same places."""
    return power > BROADCAST_SHARE * wanted.antennas * wanted.power
