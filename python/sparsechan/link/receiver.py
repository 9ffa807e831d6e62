"""The whole receiver without GNU Radio: samples in; channel, equalized symbols and decoded frames out."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.checks import whole_number
from sparsechan.estimation.methods.lookup import Method
from sparsechan.estimation.results import ChannelBatch
from sparsechan.link.chain import Chain
from sparsechan.link.run import Run
from sparsechan.standards.interface import Frame
from sparsechan.sync.interface import Symbols
from sparsechan.waveform import Waveform


@dataclass(frozen=True)
class Reception:
    """One batch: its `symbols`, their `channel`, the equalized cells[stream, symbol, fft_len] and their `noise`.

    `frames` are those that were decoded from the stream up to about here.
    """

    symbols: Symbols
    channel: ChannelBatch
    cells: ComplexArray
    noise: FloatArray
    frames: list[Frame]


class Receiver:
    """Synchronises, estimates, equalizes and decodes a stream, with the same results as the blocks.

    `equalizer` names the equalizer's method. Samples are resampled if `input_rate` is not the waveform's rate.
    Without `front_end`, a radio's tones, IQ imbalance and misaligned antennas are left as they are.
    `method` and the `options`, such as `lookahead`, are those of `estimate_grid`.
    """

    def __init__(
        self, waveform: Waveform, antennas: int, method: Method = "auto", equalizer: str = "auto",
        input_rate: float | None = None, front_end: bool = True, **options: Any,
    ) -> None:  # fmt: skip
        if not isinstance(waveform, Waveform):
            raise ValueError(f"waveform must be a Waveform from load_waveform, not a {type(waveform).__name__}")
        if "report_interval" in options:
            raise ValueError("a Receiver sends no messages, so leave out report_interval and call summary()")
        self._runs: list[Run] = []
        self._chain = Chain(
            waveform, antennas, self._runs.append, lambda topic, message: None, input_rate=input_rate, method=method,
            equalizer=equalizer, front_end=front_end, **options,
        )  # fmt: skip

    def push(self, samples: ArrayLike) -> list[Reception]:
        """Take the next `samples[rx, time]`, and return the batches that they complete."""
        rows, stream = np.asarray(samples), self._chain.stream
        if rows.ndim != 2 or len(rows) != stream.antennas or not np.issubdtype(rows.dtype, np.number):
            raise ValueError(
                f"samples must be numbers of the shape [{stream.antennas}, time], not {rows.dtype} of {rows.shape}"
            )
        stream.push(rows)
        return self._finished()

    def interrupt(self, lost: int | None) -> list[Reception]:
        """Say that `lost` samples are missing here, or None after a retune or a gap of unknown length."""
        self._chain.stream.skip(None if lost is None else whole_number("the number of lost samples", lost, 0, 1 << 62))
        self._chain.end_batch()
        return self._finished()

    def flush(self) -> list[Reception]:
        """Say that the stream has ended, and return what is left."""
        self._chain.flush()
        return self._finished()

    def _receive(self, pieces: list[Symbols], ended: bool = False) -> list[Reception]:
        """Take symbols that are synchronised already. `ended` says that none follow on from them."""
        self._chain.stream.take(pieces)
        if ended:
            self._chain.end_batch()
        return self._finished()

    def set_method(self, method: Method, **options: Any) -> None:
        """Estimate the next batches by another method, which learns afresh. The lookahead and the decisions stay."""
        self._chain.set_method(method, **options)

    def set_equalizer(self, equalizer: str) -> None:
        """Equalize the next batches by another method."""
        self._chain.set_equalizer(equalizer)

    def summary(self) -> dict[str, Any]:
        """Return what was received so far, as `sparsechan replay --json` prints it."""
        return self._chain.summary()

    def _finished(self) -> list[Reception]:
        batches = []
        for run in self._runs:
            stop = 0
            for channel in run.channels:
                start, stop = stop, stop + channel.symbols
                frames = run.frames if stop == run.cells.shape[1] else []
                cells, noise = run.cells[:, start:stop], run.noise[:, start:stop]
                batches.append(Reception(run.symbols.part(start, stop), channel, cells, noise, frames))
        self._runs.clear()
        return batches
