"""Estimating a transmitter together with the neighbours whose frames line up with its own.

In each batch they are estimated in turn, the strongest first. Each sees the symbols without the others' pilots: those
before it as they were just estimated, and those after it as their last estimate foretells.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray
from sparsechan.channel import ChannelBatch
from sparsechan.estimation.interface import batches
from sparsechan.estimation.joint.source import Source
from sparsechan.waveform import Waveform

# A neighbour costs a tracker, so it is followed only if it has one of these shares.
NOISE_SHARE = 0.3  # Of the noise on the wanted pilots, if its pilots fall on them.
POWER_SHARE = 0.5  # Of the wanted power, if broadcasts are decoded, which all cells send in the same places.
LEAST_SNR = 0.25  # Of its own noise, summed over one port's pilots in a symbol. This alone counts if all are wanted.
HYSTERESIS = 0.3  # Once followed, it may fall this far.
MOST_NEIGHBOURS = 7


class Neighbour(NamedTuple):
    """Its waveform on the wanted one's grid, and the power and noise of its pilots. `make` builds that waveform.

    `collides` says whether they fall on the wanted ones, and `replaces` which known waveform was wrong about it.
    """

    make: Callable[[], Waveform]
    power: float
    noise: float
    collides: bool
    replaces: Waveform | None = None


class NeighbourSearch(Protocol):
    """What a waveform's `neighbours` makes. With `wants_all`, neighbours are followed even if they do no harm."""

    wants_all: bool

    def wanted(self, frame: int) -> BoolArray | None:
        """The rows that it wants to see of that frame, counted from the first; None for none."""

    def push(self, residual: ComplexArray, first: int, frame: int, known: Sequence[Waveform]) -> list[Neighbour]:
        """Take a batch `residual[rx, symbol, fft_len]` without the `known` ones' pilots, and return new neighbours."""

    def forget(self) -> None:
        """Say that the residuals so far hold pilots which the next ones will not."""


# Takes out of a batch's residual, from a row on, whatever else it can tell that the others sent. It gets all sources,
# the strongest first, and then the wanted one.
Canceller = Callable[[ComplexArray, int, Sequence[Source], Source], None]


class JointEstimator:
    """See StreamEstimator. After an update, `cleaned` are the symbols without what neighbours are known to send."""

    def __init__(self, waveform: Waveform, antennas: int, lookahead: int) -> None:
        self.lookahead, self._antennas = lookahead, antennas
        self.wanted = Source(waveform, antennas, lookahead)
        self.canceller: Canceller | None = None
        self.cleaned: ComplexArray
        self._search: NeighbourSearch | None = waveform.neighbours(waveform) if waveform.neighbours else None
        self._neighbours: dict[Source, bool] = {}  # Whether each one's pilots fall on the wanted ones.
        self._colliding: set[Source] = set()  # With any other's.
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
        channels, parts = [], []
        for batch in batches(first, count, self.lookahead):
            start, received = first + batch.start, [own[batch] for own in symbols]
            looks = searched is not None and bool(searched[start : first + batch.stop].any())
            if not self._neighbours:
                self.wanted.update([own[batch] for own in pilots], received, start)  # type: ignore[arg-type]
            cleaned = (
                self._separate(np.array(received, np.complex64), start, looks) if self._neighbours or looks else None
            )
            parts.append(cleaned if self._neighbours and cleaned is not None else received)
            channels += self.wanted.channels
        if any(isinstance(part, np.ndarray) for part in parts):
            self.cleaned = np.concatenate(parts, axis=1)
        return channels

    def _separate(self, residual: ComplexArray, first: int, looks: bool) -> ComplexArray:
        """Estimate a batch for all sources, unless a lone one has already, and leave only the wanted one's signals."""
        sources = self._by_power()
        foreseen = {own: own.subtract_foreseen(residual, first) for own in sources if own in self._colliding}
        taken = {}
        for source in sources:
            if source in foreseen:
                foreseen[source].restore(residual)
            if self._neighbours:
                source.update(source.layout.extract(residual, first), residual, first)
            taken[source] = source.subtract(residual, first)
        if looks:
            self._review(residual, first)
        if self.canceller and self._neighbours:
            self.canceller(residual, first, self._by_power(), self.wanted)
        taken[self.wanted].restore(residual)
        return residual

    def _by_power(self) -> list[Source]:
        return sorted([self.wanted, *self._neighbours], key=lambda source: -source.power)

    def _review(self, residual: ComplexArray, first: int) -> None:
        """Let go of the neighbours that have faded, and follow new ones from this batch on."""
        assert self._search
        before = list(self._neighbours)
        self._neighbours = {
            own: collides
            for own, collides in self._neighbours.items()
            if self._matters(own.power / HYSTERESIS, own.noise, collides)
        }
        known = [source.waveform for source in (self.wanted, *before)]
        for make, power, noise, collides, replaces in self._search.push(residual, first, self._frame, known):
            for wrong in [own for own in self._neighbours if own.waveform is replaces]:
                wrong.subtract(residual, first, gain=-1)
                del self._neighbours[wrong]
            if len(self._neighbours) < MOST_NEIGHBOURS and (replaces or self._matters(power, noise, collides)):
                self._search.forget()
                source = Source(make(), self._antennas, self.lookahead, power)
                source.update(source.layout.extract(residual, first), residual, first)
                source.subtract(residual, first)
                self._neighbours[source] = collides
        if list(self._neighbours) != before:
            places = {source: source.waveform.pilot_places.any(axis=0) for source in (self.wanted, *self._neighbours)}
            shared = np.sum(list(places.values()), axis=0, dtype=np.uint8) > 1
            self._colliding = {source for source, own in places.items() if (own & shared).any()}

    def _matters(self, power: float, noise: float, collides: bool) -> bool:
        assert self._search
        wanted = self.wanted
        if power * wanted.layout.counts.max() < LEAST_SNR * noise:
            return False
        disturbs_broadcasts = self.canceller is not None and power > POWER_SHARE * wanted.power
        return self._search.wants_all or disturbs_broadcasts or (collides and power > NOISE_SHARE * wanted.noise)
