"""Taking the pilots out of received symbols."""

import numpy as np

from sparsechan.arrays import ComplexArray, IntArray
from sparsechan.waveform import Waveform


class PilotLayout:
    """Where a waveform's pilots are, and where they go in a pilot vector.

    A symbol's pilot vector holds received / sent for transmit antenna 0 by rising carrier, then for antenna 1, and so
    on, and is padded with zeros to `width`.

    counts[tx, row], offsets[tx, row]  how many pilots an antenna has in a row of the grid, and where they start
    columns[row, width]                each pilot's place in a full symbol
    inverses[row, width]               one over what was sent
    """

    def __init__(self, waveform: Waveform) -> None:
        self.waveform = waveform
        self.counts: IntArray = np.count_nonzero(waveform.pilots, axis=2)
        self.offsets: IntArray = np.cumsum(self.counts, axis=0) - self.counts
        self.width = int(self.counts.sum(axis=0).max())
        self.columns: IntArray = np.zeros((waveform.symbols, self.width), np.int32)
        self.inverses: ComplexArray = np.zeros((waveform.symbols, self.width), np.complex64)
        for row in range(waveform.symbols):
            antennas, columns = np.nonzero(waveform.pilots[:, row])
            self.columns[row, : len(columns)] = columns
            self.inverses[row, : len(columns)] = 1 / waveform.pilots[antennas, row, columns]
        self._totals = self.counts.sum(axis=0)

    def span(self, tx: int, row: int) -> slice:
        """The part of that row's pilot vector which belongs to transmit antenna `tx`."""
        return slice(int(self.offsets[tx, row]), int(self.offsets[tx, row] + self.counts[tx, row]))

    def carriers(self, tx: int, row: int) -> IntArray:
        """The carriers of that part."""
        return self.columns[row, self.span(tx, row)].astype(np.int64) - self.waveform.fft_len // 2

    def extract(self, symbols: ComplexArray, first: int) -> ComplexArray:
        """Return pilots[..., symbol, width] of `symbols[..., symbol, fft_len]`, which start at `first` in a frame."""
        rows = self.waveform.rows(first + np.arange(symbols.shape[-2]))
        held = np.flatnonzero(self._totals[rows])
        inverses = self.inverses[rows[held]]
        pilots = np.zeros((*symbols.shape[:-1], self.width), np.complex64)
        with np.errstate(invalid="ignore", over="ignore"):
            ratios = symbols[..., held[:, None], self.columns[rows[held]]] * inverses
        pilots[..., held, :] = np.where(inverses != 0, ratios, 0)
        return pilots
