"""Decoding what neighbour cells broadcast, so that it can be taken out from under the weaker ones."""

from collections.abc import Sequence
from typing import NamedTuple, cast

from sparsechan.channel import ChannelBatch
from sparsechan.equalization.equalizer import Equalizer
from sparsechan.estimation.interface import batches
from sparsechan.estimation.joint.known import Grid, Known, Subtracted
from sparsechan.estimation.joint.source import Source
from sparsechan.standards import standard_named
from sparsechan.standards.interface import BroadcastDecoder, Frame
from sparsechan.waveform import Waveform


class Overheard(NamedTuple):
    """A run of a neighbour, from row `first` of the wanted cell's frame, with its decoder and what that gave."""

    waveform: Waveform
    first: int
    channels: list[ChannelBatch]
    frames: list[Frame]
    decoder: BroadcastDecoder


class BroadcastCanceller:
    """A JointEstimator's canceller. It adds each neighbour's runs to `overheard`, for its owner to take."""

    def __init__(self, antennas: int) -> None:
        self.overheard: list[Overheard] = []
        self._antennas = antennas
        self._stages: dict[Source, tuple[Equalizer, BroadcastDecoder]] = {}

    def is_due(self, neighbours: Sequence[Source], rows: range) -> bool:
        return any(self._stages_of(own)[1].is_due(rows.start, rows.stop) for own in neighbours)

    def __call__(self, grid: Grid, neighbours: Sequence[Source], wanted: Source, wants_all: bool) -> None:
        sources = list(neighbours)
        # The wanted cell is decoded later. Here it is only taken out from above weaker ones.
        sources += [wanted] * (wants_all and wanted.power > min(own.power for own in neighbours))
        sources.sort(key=lambda source: -source.power)
        self._stages = {own: self._stages[own] for own in (wanted, *neighbours) if own in self._stages}
        frames: dict[Source, list[Frame]] = {own: [] for own in sources}
        for batch in batches(grid.first, len(grid.rows), wanted.lookahead):
            rows = grid.rows[batch]
            if self.is_due(sources, rows):
                self._cancel(grid, rows, frames, wanted, wants_all)
        for own in neighbours if wants_all else ():
            decoder = self._stages_of(own)[1]
            self.overheard.append(Overheard(own.waveform, grid.first, own.channels, frames[own], decoder))

    def _cancel(
        self, grid: Grid, batch: range, frames: dict[Source, list[Frame]], wanted: Source, counted: bool
    ) -> None:
        """Decode one batch for each source in `frames`, in their order and without what the earlier ones sent."""
        own_pilots: Subtracted | None = None
        own_broadcasts: list[Subtracted] = []
        for source in frames:
            equalizer, decoder = self._stages_of(source)
            if rows := decoder.wanted(batch.start, batch.stop, counted and source is not wanted):
                own_pilots = own_pilots or wanted.subtract(grid, batch)
                symbols = grid.symbols[:, rows.start - grid.first : rows.stop - grid.first]
                cells, noise = equalizer.equalize(symbols, source.between(rows), rows.start)
                frames[source] += decoder.push(cells, noise, rows.start)
                source.confirmed |= any(frame.crc_ok for frame in frames[source])
            for elements in decoder.sent(batch.start, batch.stop):
                taken = Known(source.waveform, elements).subtract(grid, batch.start, source.between(batch))
                own_broadcasts += [taken] * (source is wanted)
        for taken in filter(None, [own_pilots, *own_broadcasts]):
            taken.restore()

    def _stages_of(self, source: Source) -> tuple[Equalizer, BroadcastDecoder]:
        if source not in self._stages:
            waveform, make = source.waveform, standard_named(source.waveform.standard).decoder
            assert make
            self._stages[source] = Equalizer(waveform, self._antennas, "mmse"), cast(BroadcastDecoder, make(waveform))
        return self._stages[source]
