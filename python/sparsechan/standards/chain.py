"""The stages after the synchroniser: symbols in; channel, equalized cells and decoded frames out."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.equalization.equalizer import Equalizer
from sparsechan.estimation.grid import make_estimator
from sparsechan.estimation.interface import batch_length
from sparsechan.estimation.pilots import PilotLayout
from sparsechan.estimation.results import ChannelBatch
from sparsechan.kernel.equalize import Pending
from sparsechan.standards import standard_named
from sparsechan.standards.interface import Frame, FrameDecoder
from sparsechan.sync.interface import Symbols
from sparsechan.waveform import Waveform


@dataclass(frozen=True)
class Reception:
    """Consecutive `symbols`, their `channel`, cells[stream, symbol, fft_len] and their noise, and decoded frames."""

    symbols: Symbols
    channel: ChannelBatch
    cells: ComplexArray
    noise: FloatArray
    frames: list[Frame]


@dataclass(frozen=True)
class Started:
    """A batch that may still be being equalized. The decoder needs them finished in their order."""

    symbols: Symbols
    channel: ChannelBatch
    cells: ComplexArray
    noise: FloatArray
    pending: Pending | None
    decoder: FrameDecoder | None

    def finish(self) -> Reception:
        if self.pending:
            self.pending.finish()
        frames = self.decoder.push(self.cells, self.noise, self.symbols.first) if self.decoder else []
        return Reception(self.symbols, self.channel, self.cells, self.noise, frames)


class Chain:
    """Estimates and equalizes one waveform as found."""

    def __init__(self, waveform: Waveform, antennas: int, equalizer: str, options: dict[str, Any]) -> None:
        self.waveform, self.estimator = waveform, make_estimator(waveform, antennas, **options)
        self._layout, self.equalizer = PilotLayout(waveform), Equalizer(waveform, antennas, equalizer)
        make_decoder = standard_named(waveform.standard).decoder
        self._decoder = make_decoder(waveform) if make_decoder else None
        self._frame_symbols = None if waveform.burst else waveform.symbols
        self._waiting: Symbols | None = None
        self._next = 0
        self._prefix_starts: list[int] = []

    def continues_at(self, first: int) -> bool:
        return first == (self._next if self._frame_symbols is None else self._next % self._frame_symbols)

    def push(self, symbols: Symbols) -> list[Started]:
        self._next = symbols.first + symbols.values.shape[1]
        if self._waiting is not None:
            symbols = replace(self._waiting, values=np.concatenate([self._waiting.values, symbols.values], axis=1))
        batches, done, self._waiting = [], 0, None
        while (count := symbols.values.shape[1]) > done:
            stop = done + batch_length(symbols.first + done, self._frame_symbols, self.estimator.lookahead)
            if stop > count:
                self._waiting = self._part(symbols, done, count)
                break
            batches.append(self._part(symbols, done, stop))
            done = stop
        return self._process(batches)

    def finish(self) -> list[Started]:
        """Process the symbols that wait for the rest of their batch."""
        batch, self._waiting = self._waiting, None
        return [] if batch is None else self._process([batch])

    def _process(self, batches: list[Symbols]) -> list[Started]:
        """Each batch is equalized on another core, if there is one, while the next is estimated."""
        started = []
        for batch in batches:
            done, pilots = 0, self._layout.extract(batch.values, batch.first)
            for channel in self.estimator.update(pilots, batch.values, batch.first):
                part, done = self._part(batch, done, done + channel.symbols), done + channel.symbols
                cells, noise, pending = self.equalizer.start(part.values, channel, part.first)
                started.append(Started(part, channel, cells, noise, pending, self._decoder))
        return started

    def _part(self, symbols: Symbols, start: int, stop: int) -> Symbols:
        """Those of the `symbols` from `start` to before `stop`."""
        if stop - start == symbols.values.shape[1]:
            return symbols
        waveform, first = self.waveform, symbols.first + start
        if first >= len(self._prefix_starts):
            places = np.arange(2 * first + 1)
            self._prefix_starts = (waveform.symbol_starts(places) - waveform.prefixes[waveform.rows(places)]).tolist()
        later = (self._prefix_starts[first] - self._prefix_starts[symbols.first]) * (1 + symbols.clock_offset_ppm / 1e6)
        return Symbols(
            symbols.values[:, start:stop], waveform, first, symbols.sample + later,
            symbols.carrier_offset_hz, symbols.clock_offset_ppm, symbols.resumed and not start,
        )  # fmt: skip
