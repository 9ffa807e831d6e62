"""The stages after the synchroniser. Each takes a run of batches in one frame, and adapts to the waveform as found.

What they give does not depend on how many batches a run holds. Another thread may call `set_method`, which checks
the method at once and takes effect with the next run.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray
from sparsechan.equalization.equalizer import Equalizers
from sparsechan.estimation.grid import make_estimator
from sparsechan.estimation.joint.estimator import JointEstimator
from sparsechan.estimation.methods.lookup import Method
from sparsechan.estimation.results import ChannelBatch
from sparsechan.link.bursts import HeaderEstimator
from sparsechan.link.neighbours import BroadcastCanceller, Overheard
from sparsechan.link.run import Run
from sparsechan.link.stamps import FrameTag
from sparsechan.link.tallies import ChannelTally, EvmTally, FrameTally, Publish
from sparsechan.standards import burst_format, has_headers, standard_named
from sparsechan.standards.bursts import BurstFormat, add_measures
from sparsechan.standards.interface import Frame, FrameDecoder
from sparsechan.sync.interface import Symbols
from sparsechan.waveform import Waveform

PerAntenna = ComplexArray | Sequence[ComplexArray]


class EstimatedRun(NamedTuple):
    """A run's `channels`, its `symbols` without what neighbours are known to send, and those `neighbours`' batches."""

    symbols: PerAntenna
    channels: list[ChannelBatch]
    neighbours: list[Overheard]


class Estimation:
    """From symbols to their channel. The last arguments are those of `estimate_grid`."""

    def __init__(
        self, waveform: Waveform, antennas: int, report_interval: float, publish: Publish, method: Method = "auto",
        lookahead: int | None = None, decision_directed: bool = False, **options: Any,
    ) -> None:  # fmt: skip
        self._has_headers = has_headers(waveform)
        make: Callable[..., Any] = HeaderEstimator if self._has_headers else make_estimator
        self._make = partial(make, antennas=antennas, lookahead=lookahead, decision_directed=decision_directed)
        self._wanted = self._first = method, options
        self._estimator, self._made_for = self._make(waveform, method=method, **options), (waveform, self._wanted)
        self._has_run = False
        self._lookaheads, self._canceller = {waveform: self._estimator.lookahead}, BroadcastCanceller(antennas)
        self.tally = ChannelTally(antennas, report_interval, publish)

    def set_method(self, method: Method, **options: Any) -> None:
        """The new method learns afresh. The one that came first gets its own options back, unless there are others."""
        options = options or (self._first[1] if method == self._first[0] else {})
        made = self._make(self._made_for[0], method=method, **options)
        if self._has_headers:
            self._estimator = made
        self._wanted = method, options

    @property
    def headers(self) -> HeaderEstimator:
        """The estimator, of a standard whose bursts have headers."""
        assert isinstance(self._estimator, HeaderEstimator)
        return self._estimator

    def lookahead(self, waveform: Waveform) -> int:
        """A batch of that waveform has one symbol more than this."""
        if self._has_headers:
            return HeaderEstimator.lookahead
        if waveform not in self._lookaheads:
            self._lookaheads = {waveform: self._make(waveform, method=self._first[0], **self._first[1]).lookahead}
        return self._lookaheads[waveform]

    def estimate(
        self, symbols: PerAntenna, frame: FrameTag, first: int, resumed: bool, pilots: PerAntenna
    ) -> EstimatedRun:
        """Estimate `symbols[rx][symbol, fft_len]`, from their `pilots[rx][symbol, width]`."""
        waveform, wanted = frame.waveform, self._wanted
        if waveform is not self._made_for[0] or wanted is not self._made_for[1]:
            self._estimator, self._made_for = self._make(waveform, method=wanted[0], **wanted[1]), (waveform, wanted)
        elif resumed and self._has_run:
            self._estimator.interrupt()
        self._has_run = True
        joint = self._estimator if isinstance(self._estimator, JointEstimator) else None
        if joint:
            joint.canceller, self._canceller.overheard = self._canceller, []
        channels = self._estimator.update(pilots, symbols, first)
        channels = _without_silence(channels, symbols, waveform)
        for channel in channels:
            self.tally.add(channel.statistics, channel.symbols, frame.time_of(first), waveform.beam_of(first))
            first += channel.symbols
        if not joint:
            return EstimatedRun(symbols, channels, [])
        self.tally.pauses = joint.wanted.pauses
        return EstimatedRun(joint.cleaned, channels, self._canceller.overheard)

    def estimate_burst(self, symbols: PerAntenna, frame: FrameTag, first: int) -> Run | None:
        """One burst with a header, or None if it is cut. It is decoded too, for the decisions and for the sender."""
        if first or len(symbols[0]) < frame.waveform.training_symbols + (frame.header is None):
            return None
        place, estimator = (frame.waveform, 0, frame.sample, frame.carrier_offset_hz, 0.0, True), self.headers
        attempts = estimator.estimate([Symbols(np.array(symbols), *place, header=frame.header)])
        (burst,) = estimator.detect(attempts)
        self.tally.add(burst.statistics, len(symbols[0]), frame.time)
        return burst.as_run(frame)


class Equalization:
    """From symbols and their channel to equalized resource elements and their noise."""

    def __init__(
        self, waveform: Waveform, antennas: int, report_interval: float, publish: Publish, method: str
    ) -> None:
        self.equalizers, self._has_headers = Equalizers(waveform, antennas, method), has_headers(waveform)
        self.tally = EvmTally(report_interval, publish)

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
        if out and self._has_headers and len(out[0]) != equalizer.streams:
            cells, noise = equalizer.equalize(symbols, channels, first)
            for planes, ports in zip((cells, noise), out, strict=True):
                for port, plane in zip(ports, for_ports(planes, len(ports)), strict=True):
                    port[...] = plane
        else:
            cells, noise = equalizer.equalize(symbols, channels, first, out, needed=needed)
        done = 0
        for channel in channels if frame.waveform.constellation is not None else ():
            self.measure(cells, noise, slice(done, done + channel.symbols), frame, first + done)
            done += channel.symbols
        return cells, noise

    def measure(self, cells: ComplexArray, noise: FloatArray, batch: slice, frame: FrameTag, first: int) -> None:
        """Offer the EVM's tally one symbol of a `batch`, which starts at that place in the frame."""
        waveform, count = frame.waveform, batch.stop - batch.start
        # A short burst's middle symbol may be its header, which has a constellation of its own.
        is_short = self._has_headers and count <= 2 * (waveform.training_symbols + 1)
        if not is_short and (row := _data_symbol(waveform, first, count)) is not None:
            self.tally.add(cells, noise, batch.start + row, waveform, frame.time_of(first))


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
        for each in decoded:
            self.tally.add(each, frame.start.after(each.delay_s), waveform.beam_of(frame.first))
        return decoded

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


def _without_silence(channels: list[ChannelBatch], symbols: PerAntenna, waveform: Waveform) -> list[ChannelBatch]:
    """Symbols that one antenna lacks are zeros. Their channel is then zero at once, so that the others decide."""
    column = waveform.fft_len // 2 + waveform.carriers.item(0)
    if len(symbols) == 1 or all(own[:, column].all() for own in symbols):
        return channels
    heard, done, result = np.array([own.any(axis=1) for own in symbols]), 0, []
    for channel in channels:
        result.append(replace(channel, weights=channel.weights * heard[:, None, done : done + channel.symbols, None]))
        done += channel.symbols
    return result
