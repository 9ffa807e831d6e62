"""Taking the pilots out of received symbols."""

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.estimation.despreading import Despreader
from sparsechan.kernel.pilots import extract_pilots
from sparsechan.waveform import Waveform


class PilotLayout:
    """Where a waveform's pilots are, and where they go in a pilot vector.

    A symbol's pilot vector holds least-squares observations of transmit antenna 0 by rising subcarrier, then of antenna
    1, and so on, and is padded with zeros to `width`. An observation is received / sent, or for shared pilots what one
    cover code gives, which comes with the code's last symbol.

    counts[tx, row], offsets[tx, row]  how many observations an antenna has in a row of the grid, and where they start
    columns[row, width]                each one's place in a full symbol
    variances[row, width]              its noise, for a unit of noise in a resource element
    inverses[row, width]               one over what was sent; for a cover code, the root of its variance
    """

    def __init__(self, waveform: Waveform) -> None:
        self.waveform = waveform
        self.counts: IntArray = np.count_nonzero(waveform.pilot_places, axis=2)
        self.offsets: IntArray = np.cumsum(self.counts, axis=0) - self.counts
        self.width = int(self.counts.sum(axis=0).max())
        self.columns: IntArray = np.zeros((waveform.symbols, self.width), np.int32)
        self.inverses: ComplexArray = np.zeros((waveform.symbols, self.width), np.complex64)
        for row in range(waveform.symbols):
            antennas, columns = np.nonzero(waveform.pilot_places[:, row])
            self.columns[row, : len(columns)] = columns
            sent = waveform.pilots[antennas, row, columns]
            np.divide(1, sent, out=self.inverses[row, : len(columns)], where=sent != 0)
        self._despreaders: dict[int, list[tuple[Despreader, IntArray]]] = {}
        for cover in waveform.covers:
            row, despreader = int(cover.rows[-1]), Despreader(cover, waveform)
            counted = np.cumsum(waveform.pilot_places[cover.senders, row], axis=1)[:, cover.places]
            places = self.offsets[cover.senders, row, None] + counted - 1
            self.inverses[row, places] = np.sqrt(despreader.variances)
            self._despreaders.setdefault(row, []).append((despreader, places))
        self.variances: FloatArray = abs(self.inverses) ** 2
        self._totals = self.counts.sum(axis=0).astype(np.int32)
        self._rows = np.arange(waveform.symbols, dtype=np.int32)
        self._opening = {row for cover in waveform.covers for row in cover.rows[:-1].tolist()}
        self._held: dict[int, tuple[int, dict[int, ComplexArray]]] = {}

    def span(self, tx: int, row: int) -> slice:
        """The part of that row's pilot vector which belongs to transmit antenna `tx`."""
        return slice(int(self.offsets[tx, row]), int(self.offsets[tx, row] + self.counts[tx, row]))

    def carriers(self, tx: int, row: int) -> IntArray:
        """The subcarriers of that part."""
        return self.columns[row, self.span(tx, row)].astype(np.int64) - self.waveform.fft_len // 2

    def extract(self, symbols: ComplexArray, first: int, stream: int = 0) -> ComplexArray:
        """Return pilots[rx, symbol, width] of `symbols[rx, symbol, fft_len]`, which start at `first` in a frame.

        Without the first axis, both are of one antenna. A cover code may have begun in the last call for the same
        `stream`; if its first symbols never came, its observations are zero.
        """
        count = symbols.shape[-2]
        in_frame = first + count <= len(self._rows)
        rows = self._rows[first : first + count] if in_frame else self.waveform.rows(first + np.arange(count))
        stacked = np.asarray(symbols if symbols.ndim == 3 else symbols[None], np.complex64)
        pilots = extract_pilots(stacked, rows, self._totals, self.columns, self.inverses)
        if self._despreaders:
            self._despread(stacked, rows.tolist(), first, stream, pilots)
        return pilots if symbols.ndim == 3 else pilots[0]

    def _despread(self, symbols: ComplexArray, rows: list[int], first: int, stream: int, pilots: ComplexArray) -> None:
        expected, held = self._held.get(stream, (0, {}))
        if first != expected:
            held = {}
        for symbol, row in enumerate(rows):
            if row in self._opening:
                held[row] = symbols[:, symbol].copy()
            for despreader, places in self._despreaders.get(row, ()):
                earlier = [held[own] for own in despreader.cover.rows[:-1].tolist() if own in held]
                whole = len(earlier) + 1 == len(despreader.cover.rows)
                pilots[:, symbol, places] = despreader(np.stack([*earlier, symbols[:, symbol]], 1)) if whole else 0
        self._held[stream] = first + len(rows), held
