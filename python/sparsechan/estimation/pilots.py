"""Taking the pilots out of received symbols."""

import numpy as np

from sparsechan.arrays import ComplexArray, IntArray
from sparsechan.kernel.pilots import extract_pilots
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
        self._totals = self.counts.sum(axis=0).astype(np.int32)
        self._rows = np.arange(waveform.symbols, dtype=np.int32)

    def span(self, tx: int, row: int) -> slice:
        """The part of that row's pilot vector which belongs to transmit antenna `tx`."""
        return slice(int(self.offsets[tx, row]), int(self.offsets[tx, row] + self.counts[tx, row]))

    def carriers(self, tx: int, row: int) -> IntArray:
        """The carriers of that part."""
        return self.columns[row, self.span(tx, row)].astype(np.int64) - self.waveform.fft_len // 2

    def extract(self, symbols: ComplexArray, first: int) -> ComplexArray:
        """Return pilots[rx, symbol, width] of `symbols[rx, symbol, fft_len]`, which start at `first` in a frame.

        Without the first axis, both are of one antenna.
        """
        count = symbols.shape[-2]
        in_frame = first + count <= len(self._rows)
        rows = self._rows[first : first + count] if in_frame else self.waveform.rows(first + np.arange(count))
        stacked = np.asarray(symbols if symbols.ndim == 3 else symbols[None], np.complex64)
        pilots = extract_pilots(stacked, rows, self._totals, self.columns, self.inverses)
        return pilots if symbols.ndim == 3 else pilots[0]
