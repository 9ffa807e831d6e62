"""What every streaming estimator takes and gives."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.estimation.results import ChannelBatch
from sparsechan.waveform import Waveform


class StreamEstimator(Protocol):
    """Estimates a stream in batches of `lookahead + 1` symbols, which start again at each frame."""

    lookahead: int

    def update(self, pilots: ComplexArray, symbols: ComplexArray, first: int) -> list[ChannelBatch]:
        """Estimate a run of batches in one frame from `pilots[rx][symbol, width]` and `symbols[rx][symbol, fft_len]`.

        Both may be lists of one array per antenna. `first` is their place in the frame. The result covers the symbols
        in order, with an entry for each batch, or more where the channel changed abruptly within one. It does not
        depend on how many batches a call holds.
        """

    def interrupt(self) -> None:
        """Say that the next batch does not follow on from the last. What was learned is kept where it still holds."""


def batch_length(first: int, frame_symbols: int | None, lookahead: int) -> int:
    """How many symbols the batch has that starts at `first` in a frame of `frame_symbols`, or of open length."""
    length = lookahead + 1 - first % (lookahead + 1)
    return length if frame_symbols is None else min(length, frame_symbols - first)


def whole_batches(first: int, count: int, frame_symbols: int, lookahead: int) -> int:
    """How many of `count` symbols, which start at `first` in a frame of `frame_symbols`, fill whole batches."""
    stop = first + count
    return count if stop >= frame_symbols else max(count - stop % (lookahead + 1), 0)


def batches(first: int, count: int, lookahead: int) -> Iterator[slice]:
    """Cut `count` symbols, which start at `first` in a frame, into batches. The last may be short."""
    done = 0
    while done < count:
        start, done = done, min(done + batch_length(first + done, None, lookahead), count)
        yield slice(start, done)


def frames(waveform: Waveform, count: int) -> Iterator[slice]:
    """Cut `count` symbols, the first of which starts a frame, into frames. A burst is one frame."""
    length = count if waveform.burst else waveform.symbols
    return (slice(start, min(start + length, count)) for start in range(0, count, length))


class BatchByBatch:
    """Makes a StreamEstimator of one whose `update` takes a single batch."""

    def __init__(self, estimator: StreamEstimator) -> None:
        self._estimator, self.lookahead = estimator, estimator.lookahead

    def update(self, pilots: ComplexArray, symbols: ComplexArray, first: int) -> list[ChannelBatch]:
        channels = []
        for batch in batches(first, len(pilots[0]), self.lookahead):
            own_pilots, own_symbols = (part(each, batch) for each in (pilots, symbols))
            channels += self._estimator.update(own_pilots, own_symbols, first + batch.start)
        return channels

    def interrupt(self) -> None:
        self._estimator.interrupt()


def part(values: ComplexArray, symbols: slice) -> ComplexArray:
    """Those symbols of `values[rx][symbol, ...]`."""
    return values[:, symbols] if isinstance(values, np.ndarray) else [own[symbols] for own in values]
