"""Decoding what neighbour cells broadcast, so that it can be taken out from under the weaker ones."""

from collections.abc import Sequence
from typing import NamedTuple, cast

from sparsechan.arrays import ComplexArray
from sparsechan.channel import ChannelBatch
from sparsechan.equalization.equalizer import Equalizer
from sparsechan.estimation.joint.known import Known, Subtracted
from sparsechan.estimation.joint.source import Source
from sparsechan.standards import standard_named
from sparsechan.standards.interface import BroadcastDecoder, Frame
from sparsechan.waveform import Waveform


class Overheard(NamedTuple):
    """One batch of a neighbour, from row `first` of the wanted cell's frame, with its decoder and what that gave."""

    waveform: Waveform
    first: int
    channels: list[ChannelBatch]
    frames: list[Frame]
    decoder: BroadcastDecoder


class BroadcastCanceller:
    """A JointEstimator's canceller. It adds each neighbour's batches to `overheard`, for its owner to take."""

    def __init__(self, antennas: int) -> None:
        self.overheard: list[Overheard] = []
        self._antennas = antennas
        self._stages: dict[Source, tuple[Equalizer, BroadcastDecoder]] = {}

    def __call__(self, residual: ComplexArray, first: int, sources: Sequence[Source], wanted: Source) -> None:
        self._stages = {source: self._stages.get(source) or self._make(source.waveform) for source in sources}
        stop, wanted_parts = first + residual.shape[1], list[Subtracted]()
        for source in sources[:-1] if sources[-1] is wanted else sources:
            (equalizer, decoder), frames = self._stages[source], []
            if decoder.wants(first, stop):
                frames = decoder.push(*equalizer.equalize(residual, source.channels, first), first)
            known = [Known(source.waveform, elements) for elements in decoder.sent(first, stop)]
            parts = [own.subtract(residual, first, source.channels) for own in known]
            if source is wanted:
                wanted_parts = parts
            else:
                self.overheard.append(Overheard(source.waveform, first, source.channels, frames, decoder))
        for part in wanted_parts:
            part.restore(residual)

    def _make(self, waveform: Waveform) -> tuple[Equalizer, BroadcastDecoder]:
        make = standard_named(waveform.standard).decoder
        assert make
        return Equalizer(waveform, self._antennas, "mmse"), cast(BroadcastDecoder, make(waveform))
