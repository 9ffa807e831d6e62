"""The stages after the synchroniser. Each takes a run of batches in one frame, and adapts to the waveform as found.

What they give does not depend on how many batches a run holds. Another thread may call `set_method`, which checks
the method at once and takes effect with the next run.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray
from sparsechan.equalization.equalizer import Equalizer
from sparsechan.estimation.grid import make_estimator
from sparsechan.estimation.joint.estimator import JointEstimator
from sparsechan.estimation.methods.lookup import Method
from sparsechan.estimation.pilots import PilotLayout
from sparsechan.estimation.results import ChannelBatch
from sparsechan.link.neighbours import BroadcastCanceller, Overheard
from sparsechan.link.stamps import FrameTag
from sparsechan.link.tallies import ChannelTally, EvmTally, FrameTally, Publish
from sparsechan.standards import standard_named
from sparsechan.standards.interface import Frame, FrameDecoder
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
        self._make = partial(
            make_estimator, antennas=antennas, lookahead=lookahead, decision_directed=decision_directed
        )
        self._wanted = self._first = method, options
        self._estimator, self._made_for = self._make(waveform, method=method, **options), (waveform, self._wanted)
        self._layout, self._has_run = PilotLayout(waveform), False
        self._lookaheads, self._canceller = {waveform: self._estimator.lookahead}, BroadcastCanceller(antennas)
        self.tally = ChannelTally(antennas, report_interval, publish)

    def set_method(self, method: Method, **options: Any) -> None:
        """The new method learns afresh. The one that came first gets its own options back, unless there are others."""
        options = options or (self._first[1] if method == self._first[0] else {})
        self._make(self._made_for[0], method=method, **options)
        self._wanted = method, options

    def lookahead(self, waveform: Waveform) -> int:
        """A batch of that waveform has one symbol more than this."""
        if waveform not in self._lookaheads:
            self._lookaheads = {waveform: self._make(waveform, method=self._first[0], **self._first[1]).lookahead}
        return self._lookaheads[waveform]

    def estimate(
        self, symbols: PerAntenna, frame: FrameTag, first: int, resumed: bool, pilots: PerAntenna | None = None
    ) -> EstimatedRun:
        """Estimate `symbols[rx][symbol, fft_len]`, from `pilots[rx][symbol, width]` if they are taken out already."""
        waveform, wanted = frame.waveform, self._wanted
        if waveform is not self._made_for[0] or wanted is not self._made_for[1]:
            self._estimator, self._made_for = self._make(waveform, method=wanted[0], **wanted[1]), (waveform, wanted)
            self._layout = PilotLayout(waveform)
        elif resumed and self._has_run:
            self._estimator.interrupt()
        self._has_run = True
        if pilots is None:
            pilots = self._layout.extract(np.asarray(symbols), first)
        else:
            pilots = [own[:, : self._layout.width] for own in pilots]
        joint = self._estimator if isinstance(self._estimator, JointEstimator) else None
        if joint:
            joint.canceller, self._canceller.overheard = self._canceller, []
        channels = self._estimator.update(pilots, symbols, first)  # type: ignore[arg-type]
        channels = _without_silence(channels, symbols, waveform)
        for channel in channels:
            self.tally.add(channel.statistics, channel.symbols, frame.time_of(first), waveform.beam_of(first))
            first += channel.symbols
        if not joint:
            return EstimatedRun(symbols, channels, [])
        self.tally.pauses = joint.wanted.pauses
        return EstimatedRun(joint.cleaned, channels, self._canceller.overheard)


class Equalization:
    """From symbols and their channel to equalized resource elements and their noise."""

    def __init__(
        self, waveform: Waveform, antennas: int, report_interval: float, publish: Publish, method: str
    ) -> None:
        self._equalizer, self._method = Equalizer(waveform, antennas, method), method
        self.tally = EvmTally(report_interval, publish)

    def set_method(self, method: str) -> None:
        Equalizer(self._equalizer.waveform, self._equalizer.antennas, method)
        self._method = method

    def equalize(
        self, symbols: PerAntenna, channels: Sequence[ChannelBatch], frame: FrameTag, first: int,
        out: tuple[Sequence[ComplexArray], Sequence[FloatArray]] | None = None, in_batches: bool = True,
        needed: BoolArray | None = None,
    ) -> tuple[ComplexArray, FloatArray]:  # fmt: skip
        """As `Equalizer.equalize`. Interference is learned batch by batch, so `auto` learns none without batches."""
        waveform, method = frame.waveform, "mmse" if self._method == "auto" and not in_batches else self._method
        if (waveform, method) != (self._equalizer.waveform, self._equalizer.method):
            self._equalizer = Equalizer(waveform, self._equalizer.antennas, method)
        cells, noise = self._equalizer.equalize(symbols, channels, first, out, needed=needed)
        done = 0
        for channel in channels if waveform.constellation is not None else ():
            if (row := _data_symbol(waveform, first + done, channel.symbols)) is not None:
                self.tally.add(cells, noise, done + row, waveform, frame.time_of(first + done))
            done += channel.symbols
        return cells, noise


class Decoding:
    """From equalized resource elements to the frames that the standard protects with a checksum, if it has any."""

    def __init__(self, publish: Publish) -> None:
        self._decoder: FrameDecoder | None = None
        self._made_for: Waveform | None = None
        self.tally = FrameTally(publish)

    def needed(self, waveform: Waveform) -> BoolArray | None:
        """The rows of the grid that decoding and the EVM depend on, or None for all."""
        self._prepare(waveform)
        return getattr(self._decoder, "broadcast_rows", None) if waveform.constellation is None else None

    def decode(self, cells: ComplexArray, noise: FloatArray, frame: FrameTag, first: int) -> list[Frame]:
        self._prepare(waveform := frame.waveform)
        decoded = self._decoder.push(cells, noise, first) if self._decoder else []
        self.tally.note(waveform, self._decoder)
        for each in decoded:
            self.tally.add(each, frame.start.after(each.delay_s), waveform.beam_of(frame.first))
        return decoded

    def _prepare(self, waveform: Waveform) -> None:
        if waveform is not self._made_for:
            make = standard_named(waveform.standard).decoder
            self._decoder, self._made_for = make(waveform) if make else None, waveform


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
