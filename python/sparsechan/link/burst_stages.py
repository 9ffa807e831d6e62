"""The separate blocks' stages, for a standard whose bursts say what they hold. Each takes one whole burst.

The burst's header, and what the estimator measured, go from block to block in its `frame` tag.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.estimation.methods.lookup import Method
from sparsechan.estimation.results import ChannelBatch
from sparsechan.link.burst_kinds import Equalizers, format_of
from sparsechan.link.burst_results import add_measures
from sparsechan.link.bursts import BurstStages
from sparsechan.link.stamps import FrameTag
from sparsechan.link.tallies import ChannelTally, EvmTally, FrameTally, Publish
from sparsechan.standards.interface import Frame
from sparsechan.sync.interface import Symbols
from sparsechan.waveform import Waveform

LONGEST_BURST = 2048  # In symbols: Wi-Fi's has 1540, and the stock link's on 16 subcarriers or more is no longer.

PerAntenna = ComplexArray | Sequence[ComplexArray]


def for_ports(streams: np.ndarray, ports: int) -> list[np.ndarray]:
    """A burst may have another number of `streams` than a block has ports: the first of them, and then zeros."""
    return [streams[port] if port < len(streams) else np.zeros_like(streams[0]) for port in range(ports)]


class BurstEstimation:
    """As Estimation. It decodes too, for the decisions and for the sender."""

    def __init__(
        self, waveform: Waveform, antennas: int, report_interval: float, publish: Publish, method: Method = "auto",
        lookahead: int | None = None, decision_directed: bool = False, **options: Any,
    ) -> None:  # fmt: skip
        self._stages = BurstStages(waveform, antennas, method, "auto", True, lookahead, decision_directed, **options)
        self.set_method, self.tally = self._stages.set_method, ChannelTally(antennas, report_interval, publish)

    def lookahead(self, waveform: Waveform) -> int:
        return LONGEST_BURST

    def correct(self, symbols: PerAntenna, frame: FrameTag, first: int) -> tuple[Any, list[ChannelBatch], FrameTag]:
        """Return the symbols without the oscillator's phase and the clock's drift, their channel, and their tag."""
        if first or len(symbols[0]) < frame.waveform.training_symbols + (frame.header is None):
            return symbols, [], frame
        place = frame.waveform, 0, frame.sample, frame.carrier_offset_hz, 0.0, True
        (burst,) = self._stages.receive([Symbols(np.array(symbols), *place, header=frame.header)])
        self.tally.add(burst.statistics, len(symbols[0]), frame.time)
        return burst.values, [burst.channel], burst.tagged(frame)


class BurstEqualization:
    """As Equalization, for bursts of any number of streams."""

    def __init__(
        self, waveform: Waveform, antennas: int, report_interval: float, publish: Publish, method: str
    ) -> None:
        self._waveform, self._equalizers = waveform, Equalizers(waveform, antennas, method)
        self.tally = EvmTally(report_interval, publish)

    def set_method(self, method: str) -> None:
        self._equalizers = Equalizers(self._waveform, self._equalizers.antennas, method)

    def equalize(
        self, symbols: PerAntenna, channels: Sequence[ChannelBatch], frame: FrameTag, first: int,
        out: tuple[Sequence[ComplexArray], Sequence[FloatArray]], in_batches: bool = True,
    ) -> None:  # fmt: skip
        cells, noise = self._equalizers[frame.waveform].equalize(symbols, channels, first)
        self.tally.add(cells, noise, cells.shape[1] // 2, frame.waveform, frame.time_of(first))
        for planes, ports in zip((cells, noise), out, strict=True):
            for port, plane in zip(ports, for_ports(planes, len(ports)), strict=True):
                port[...] = plane


class BurstDecoding:
    """As Decoding. A burst with more streams than are given is not decoded, and says so."""

    def __init__(self, publish: Publish) -> None:
        self._format, self.tally = lru_cache(maxsize=None)(format_of), FrameTally(publish)

    def decode(self, cells: ComplexArray, noise: FloatArray, frame: FrameTag, first: int) -> list[Frame]:
        own, streams = self._format(frame.waveform), frame.waveform.transmitters
        if streams <= len(cells):
            decoded = own.push(cells[:streams], noise[:streams], first, frame.header)
        else:
            decoded = own.push(cells[:, :0], noise[:, :0], first, frame.header)
            for each in decoded if cells.shape[1] > frame.waveform.training_symbols else ():
                each.fields.setdefault("not_decoded", "too few ports")
        if own.names_senders and frame.power_db is not None and frame.snr_db is not None:
            add_measures(decoded, frame.power_db, frame.snr_db, frame.carrier_offset_hz)
        for each in decoded:
            self.tally.add(each, frame.time)
        return decoded
