"""The whole receiver without GNU Radio: samples in; channel, equalized cells and decoded frames out."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.checks import one_of
from sparsechan.equalization.equalizer import EQUALIZERS, Equalizer
from sparsechan.estimation.grid import make_estimator
from sparsechan.estimation.interface import batch_length
from sparsechan.estimation.methods import GRID_METHODS
from sparsechan.estimation.pilots import PilotLayout
from sparsechan.estimation.results import ChannelBatch
from sparsechan.standards import standard_named
from sparsechan.standards.bursts import Burst, burst_receiver
from sparsechan.standards.interface import Frame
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


class Receiver:
    """Synchronises, estimates, equalizes and decodes a stream at the waveform's sample rate, as the blocks do.

    `equalizer` names the equalizer's method. The other arguments are those of `estimate_grid`.
    """

    def __init__(
        self, waveform: Waveform, antennas: int, method: str = "auto", equalizer: str = "auto", **options: Any
    ) -> None:
        self._synchroniser = standard_named(waveform.standard).synchroniser(waveform, antennas)
        self._bursts = burst_receiver(waveform, antennas, method, equalizer=equalizer, **options)
        self._antennas, self._equalizer = antennas, one_of("equalizer", equalizer, EQUALIZERS)
        self._options = {"method": one_of("method", method, GRID_METHODS), **options}
        self._chain: _Chain | None = None

    def set_method(self, method: str, **options: Any) -> None:
        """Estimate the next batches by another method, which learns afresh. The lookahead and the decisions stay."""
        kept = {name: value for name, value in self._options.items() if name in ("lookahead", "decision_directed")}
        settings: dict[str, Any] = {**kept, "method": one_of("method", method, GRID_METHODS), **options}
        if self._bursts:
            self._bursts.set_method(method, **options)
        if self._chain:
            self._chain.estimator = make_estimator(self._chain.waveform, self._antennas, **settings)
        self._options = settings

    def set_equalizer(self, equalizer: str) -> None:
        """Equalize the next batches by another method."""
        if self._bursts:
            self._bursts.set_equalizer(equalizer)
        if self._chain:
            self._chain.equalizer = Equalizer(self._chain.waveform, self._antennas, equalizer)
        self._equalizer = one_of("equalizer", equalizer, EQUALIZERS)

    def push(self, samples: ComplexArray) -> list[Reception]:
        """Take the next `samples[rx, time]`, and return the batches that they complete."""
        if self._bursts:
            return _of_bursts(self._bursts.push(samples))
        return self.receive(self._synchroniser.push(samples))

    def interrupt(self, lost: int | None) -> list[Reception]:
        """Say that `lost` samples are missing here, or None after a retune or a gap of unknown length."""
        if self._bursts:
            return _of_bursts(self._bursts.interrupt(lost))
        return self.receive(self._synchroniser.interrupt(lost), ended=True)

    def flush(self) -> list[Reception]:
        """Say that the stream has ended, and return what is left."""
        return self.interrupt(None)

    def receive(self, pieces: list[Symbols], ended: bool = False) -> list[Reception]:
        """Take symbols that are synchronised already. `ended` says that none follow on from them."""
        receptions = []
        for symbols in pieces:
            if self._chain is None or self._chain.waveform is not symbols.waveform:
                receptions += self._chain.finish() if self._chain else []
                self._chain = _Chain(symbols.waveform, self._antennas, self._equalizer, self._options)
            elif symbols.resumed or not self._chain.continues_at(symbols.first):
                receptions += self._chain.finish()
                self._chain.estimator.interrupt()
            receptions += self._chain.push(symbols)
        return receptions + (self._chain.finish() if ended and self._chain else [])


class _Chain:
    """The stages after the synchroniser, for one waveform as found."""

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

    def push(self, symbols: Symbols) -> list[Reception]:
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

    def finish(self) -> list[Reception]:
        """Process the symbols that wait for the rest of their batch."""
        batch, self._waiting = self._waiting, None
        return [] if batch is None else self._process([batch])

    def _process(self, batches: list[Symbols]) -> list[Reception]:
        """Each batch is equalized on another core, if there is one, while the next is estimated."""
        started = []
        for batch in batches:
            done, pilots = 0, self._layout.extract(batch.values, batch.first)
            for channel in self.estimator.update(pilots, batch.values, batch.first):
                part, done = self._part(batch, done, done + channel.symbols), done + channel.symbols
                started.append((part, channel, *self.equalizer.start(part.values, channel, part.first)))
        receptions = []
        for part, channel, cells, noise, pending in started:
            if pending:
                pending.finish()
            frames = self._decoder.push(cells, noise, part.first) if self._decoder else []
            receptions.append(Reception(part, channel, cells, noise, frames))
        return receptions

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


def _of_bursts(bursts: list[Burst]) -> list[Reception]:
    return [Reception(burst.symbols, burst.channel, burst.cells, burst.noise, [burst.frame]) for burst in bursts]
