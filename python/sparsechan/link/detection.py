"""The stages after the estimator. Each takes a run of batches in one frame, and adapts to the waveform as found."""

from collections.abc import Sequence
from functools import cache, lru_cache

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray
from sparsechan.channel import ChannelBatch
from sparsechan.equalization.equalizer import Equalizers
from sparsechan.link.stamps import FrameTag
from sparsechan.link.tallies import EvmTally, FrameTally, Publish
from sparsechan.standards import burst_format, has_headers, standard_named
from sparsechan.standards.bursts import BurstFormat, add_measures
from sparsechan.standards.interface import Frame, FrameDecoder
from sparsechan.waveform import Waveform

PerAntenna = ComplexArray | Sequence[ComplexArray]


class Equalization:
    """From symbols and their channel to equalized resource elements and their noise."""

    def __init__(
        self, waveform: Waveform, antennas: int, report_interval: float, publish: Publish, method: str
    ) -> None:
        self.equalizers, self.tally = Equalizers(waveform, antennas, method), EvmTally(report_interval, publish)

    def set_method(self, method: str) -> None:
        if method != self.equalizers.method:
            self.equalizers = Equalizers(self.equalizers.latest, self.equalizers.antennas, method)

    def equalize(
        self, symbols: PerAntenna, channels: Sequence[ChannelBatch], frame: FrameTag, first: int,
        out: tuple[Sequence[ComplexArray], Sequence[FloatArray]] | None = None, in_batches: bool = True,
        needed: BoolArray | None = None,
    ) -> tuple[ComplexArray, FloatArray]:  # fmt: skip
        """As `Equalizer.equalize`. Interference is learned batch by batch, so `auto` learns none without batches."""
        equalizer = self.equalizers.get(frame.waveform, learns=in_batches)
        if out and frame.waveform.burst and len(out[0]) != equalizer.streams:
            cells, noise = equalizer.equalize(symbols, channels, first)
            for planes, ports in zip((cells, noise), out, strict=True):
                for port, plane in zip(ports, for_ports(planes, len(ports)), strict=True):
                    port[...] = plane
            return cells, noise
        return equalizer.equalize(symbols, channels, first, out, needed=needed)

    def measure(
        self, cells: ComplexArray, noise: FloatArray, channels: Sequence[ChannelBatch], frame: FrameTag, first: int
    ) -> None:
        """Offer the EVM's tally one symbol of each batch. Without `channels`, all symbols are one batch."""
        if (waveform := frame.waveform).constellation is None:
            return
        done = 0
        for count in [channel.symbols for channel in channels] or [len(cells[0])]:
            # A short burst's middle symbol may be its header, which has a constellation of its own.
            is_short = frame.header is not None and count <= 2 * (waveform.training_symbols + 1)
            if not is_short and (row := _data_symbol(waveform, first + done, count)) is not None:
                self.tally.add(cells, noise, done + row, waveform, frame.time_of(first + done))
            done += count


class Decoding:
    """From equalized resource elements to the frames that the standard protects with a checksum, if it has any."""

    def __init__(self, publish: Publish) -> None:
        self._decoder: FrameDecoder | None = None
        self._made_for: Waveform | None = None
        self._format, self.tally = cache(burst_format), FrameTally(publish)  # Bursts of several waveforms take turns.

    def needed(self, waveform: Waveform) -> BoolArray | None:
        """The rows of the grid that decoding and the EVM depend on, or None for all."""
        self._prepare(waveform)
        return getattr(self._decoder, "broadcast_rows", None) if waveform.constellation is None else None

    def decode(self, cells: ComplexArray, noise: FloatArray, frame: FrameTag, first: int) -> list[Frame]:
        self._prepare(waveform := frame.waveform)
        if isinstance(own := self._decoder, BurstFormat):
            decoded = own.push(cells, noise, first, frame.header)
            if own.names_senders and frame.power_db is not None and frame.snr_db is not None:
                add_measures(decoded, frame.power_db, frame.snr_db, frame.carrier_offset_hz)
        else:
            decoded = own.push(cells, noise, first) if own else []
        self.tally.note(waveform, self._decoder)
        return decoded

    def count(self, decoded: Sequence[Frame], frame: FrameTag) -> None:
        """Tally and publish what was `decoded` from that frame."""
        for each in decoded:
            time = frame.start.after(each.delay_s) if each.delay_s else frame.start
            self.tally.add(each, time, frame.waveform.beam_of(frame.first))

    def _prepare(self, waveform: Waveform) -> None:
        if waveform is not self._made_for:
            make = self._format if has_headers(waveform) else standard_named(waveform.standard).decoder
            self._decoder, self._made_for = make(waveform) if make else None, waveform


def for_ports(streams: np.ndarray, ports: int) -> list[np.ndarray]:
    """A burst may have another number of `streams` than a block has ports: the first of them, and then zeros."""
    return [streams[port] if port < len(streams) else np.zeros_like(streams[0]) for port in range(ports)]


@lru_cache(maxsize=256)
def _data_symbol(waveform: Waveform, first: int, count: int) -> int | None:
    """Which of those symbols with data is nearest their middle."""
    rows = np.flatnonzero(waveform.data[waveform.rows(first + np.arange(count))].any(axis=1))
    return int(rows[np.argmin(abs(rows - count // 2))]) if len(rows) else None
