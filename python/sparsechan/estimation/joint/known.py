"""Taking what a transmitter is known to have sent out of the received symbols, and putting it back."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparsechan.arrays import ComplexArray, IntArray
from sparsechan.channel import ChannelBatch
from sparsechan.kernel.cancel_known import cancel_known
from sparsechan.waveform import Waveform


class Elements(NamedTuple):
    """Resource elements, by their `rows` in the frame and their signed `carriers`, with values[element, tx]."""

    rows: IntArray
    carriers: IntArray
    values: ComplexArray


class Grid(NamedTuple):
    """Contiguous `symbols[rx, symbol, fft_len]` from row `first` of a frame, which are changed in place."""

    symbols: ComplexArray
    first: int

    @property
    def rows(self) -> range:
        return range(self.first, self.first + self.symbols.shape[1])


def between(channels: Sequence[ChannelBatch], start: int, stop: int) -> list[ChannelBatch]:
    """The part of a run of batches that covers those of its symbols."""
    parts, done = [], 0
    for channel in channels:
        own, count = slice(max(start - done, 0), stop - done), channel.symbols
        if done < stop and done + count > start:
            if done < start or stop < done + count:
                weights, scale = channel.weights[:, :, own], channel.error_scale[:, :, own]
                channel = replace(channel, weights=weights, error_scale=scale)
            parts.append(channel)
        done += count
    return parts


class Known:
    """Those `elements` of a waveform's frame, sorted for the kernel."""

    def __init__(self, waveform: Waveform, elements: Elements) -> None:
        rows, carriers, values = elements
        if abs(carriers).max(initial=0) > min(-waveform.carriers[0], waveform.carriers[-1]):
            inside = (carriers >= waveform.carriers[0]) & (carriers <= waveform.carriers[-1])
            rows, carriers, values = rows[inside], carriers[inside], values[inside]
        order = rows.argsort(kind="stable")
        self._starts = rows[order].searchsorted(np.arange(waveform.symbols + 1)).astype(np.int32)
        self._columns = (carriers[order] + waveform.fft_len // 2).astype(np.int32)
        self._values = np.ascontiguousarray(values[order], np.complex64)

    @classmethod
    def pilots(cls, waveform: Waveform) -> "Known":
        rows, columns = np.nonzero(waveform.pilots.any(axis=0))
        return cls(waveform, Elements(rows, columns - waveform.fft_len // 2, waveform.pilots[:, rows, columns].T))

    def subtract(
        self, grid: Grid, first: int, channels: Sequence[ChannelBatch], gains: ComplexArray | None = None
    ) -> "Subtracted":
        """Take them out of the `grid`'s rows from `first` on, for as many as the `channels` cover.

        Unless `gains[symbol]` are given, each symbol gets the one that fits best. That is near zero if they were not
        sent after all.
        """
        used, done = np.zeros(sum(own.symbols for own in channels), np.complex64) if gains is None else gains, 0
        for channel in channels:
            row, stop = first + done, done + channel.symbols
            cancel_known(
                grid.symbols, row - grid.first, channel.rows, channel.weights, self._starts[row : first + stop + 1],
                self._columns, self._values, used[done:stop], gains is None,
            )  # fmt: skip
            done = stop
        return Subtracted(self, grid, first, channels, used)


class Subtracted(NamedTuple):
    """What one call of `Known.subtract` took."""

    known: Known
    grid: Grid
    first: int
    channels: Sequence[ChannelBatch]
    gains: ComplexArray

    def restore(self) -> None:
        self.known.subtract(self.grid, self.first, self.channels, -self.gains)
