"""Taking what a transmitter is known to have sent out of the received symbols, and putting it back."""

from collections.abc import Sequence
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


class Known:
    """Those `elements` of a waveform's frame, sorted for the kernel."""

    def __init__(self, waveform: Waveform, elements: Elements) -> None:
        rows, carriers, values = elements
        order = np.flatnonzero((carriers >= waveform.carriers[0]) & (carriers <= waveform.carriers[-1]))
        order = order[np.argsort(rows[order], kind="stable")]
        self._starts = np.searchsorted(rows[order], np.arange(waveform.symbols + 1)).astype(np.int32)
        self._columns = (carriers[order] + waveform.fft_len // 2).astype(np.int32)
        self._values = np.ascontiguousarray(values[order], np.complex64)

    @classmethod
    def pilots(cls, waveform: Waveform) -> "Known":
        rows, columns = np.nonzero(waveform.pilots.any(axis=0))
        return cls(waveform, Elements(rows, columns - waveform.fft_len // 2, waveform.pilots[:, rows, columns].T))

    def subtract(
        self, symbols: ComplexArray, first: int, channels: Sequence[ChannelBatch], gains: ComplexArray | None = None
    ) -> "Subtracted":
        """Take them out of contiguous `symbols[rx, symbol, fft_len]`, which start at row `first`, in place.

        Unless `gains[symbol]` are given, each symbol gets the one that fits best. That is near zero if they were not
        sent after all.
        """
        used, done = np.zeros(symbols.shape[1], np.complex64) if gains is None else gains, 0
        for channel in channels:
            stop = done + channel.symbols
            starts = self._starts[first + done : first + stop + 1]
            cancel_known(
                symbols, done, channel.rows, channel.weights, starts, self._columns, self._values, used[done:stop],
                gains is None,
            )  # fmt: skip
            done = stop
        return Subtracted(self, first, channels, used)


class Subtracted(NamedTuple):
    """What one call of `Known.subtract` took."""

    known: Known
    first: int
    channels: Sequence[ChannelBatch]
    gains: ComplexArray

    def restore(self, symbols: ComplexArray) -> None:
        self.known.subtract(symbols, self.first, self.channels, -self.gains)
