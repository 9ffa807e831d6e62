"""A transmitter for any waveform."""

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from sparsechan.arrays import ComplexArray
from sparsechan.checks import whole_number
from sparsechan.equalization.alamouti import encode, stream_count, uses_alamouti
from sparsechan.standards import standard_named
from sparsechan.waveform import Waveform
from sparsechan.waveform.constellation import points
from sparsechan.waveform.description import MAX_SYMBOLS


def _checked(name: str, values: ArrayLike, leading: int, waveform: Waveform) -> ComplexArray:
    array = np.asarray(values, np.complex64)
    if array.ndim != 3 or array.shape[::2] != (leading, waveform.fft_len):
        raise ValueError(f"{name} must have the shape [{leading}, symbol, {waveform.fft_len}], not {array.shape}")
    return array


def random_cells(waveform: Waveform, symbols: int, rng: np.random.Generator, first: int = 0) -> ComplexArray:
    """Return cells[stream, symbol, fft_len] with random points, by default of QPSK, in the data cells."""
    choices, data = points(waveform.constellation or "qpsk"), waveform.data[waveform.rows(first + np.arange(symbols))]
    return choices[rng.integers(len(choices), size=(stream_count(waveform), *data.shape))] * data


def build_grid(cells: ArrayLike, waveform: Waveform, first: int = 0) -> ComplexArray:
    """Return what is sent, grid[tx, symbol, fft_len]: the pilots, and the data of `cells[stream, symbol, fft_len]`."""
    streams = _checked("cells", cells, stream_count(waveform), waveform)
    rows = waveform.rows(first + np.arange(streams.shape[1]))
    if uses_alamouti(waveform):
        return waveform.pilots[:, rows] + encode(streams[0], waveform.data[rows], waveform.transmitters)
    return np.where(waveform.data[rows], streams, waveform.pilots[:, rows])


def modulate(grid: ArrayLike, waveform: Waveform, first: int = 0) -> ComplexArray:
    """Return samples[tx, n] of `grid[tx, symbol, fft_len]`, which starts at symbol `first`. The FFT is unitary."""
    cells = _checked("grid", grid, waveform.transmitters, waveform)
    bodies = scipy.fft.ifft(scipy.fft.ifftshift(cells, axes=2), norm="ortho", overwrite_x=True)
    pieces = [np.zeros((len(cells), 0), np.complex64)]
    for symbol, prefix in enumerate(waveform.prefixes[waveform.rows(first + np.arange(cells.shape[1]))]):
        pieces += [bodies[:, symbol, waveform.fft_len - prefix :], bodies[:, symbol]]
    return np.concatenate(pieces, axis=1)


class Transmitter:
    """Makes one frame after another: as the waveform's standard fills them, or else with random data."""

    def __init__(self, waveform: Waveform, seed: int | None = 0) -> None:
        self.waveform, self.frames = waveform, 0
        self._rng = np.random.default_rng(seed)
        self._frame_grid = standard_named(waveform.standard).frame_grid

    def frame(self, symbols: int | None = None) -> ComplexArray:
        """Return the next grid[tx, symbol, fft_len]. `symbols` sets the length of a burst of random data."""
        waveform = self.waveform
        if symbols is not None and (self._frame_grid or not waveform.burst):
            raise ValueError(f"{waveform.name} sets the length of its own frames, so leave `symbols` out")
        if self._frame_grid:
            grid = self._frame_grid(waveform, self.frames, self._rng)
        else:
            count = waveform.symbols if symbols is None else whole_number("symbols", symbols, 1, MAX_SYMBOLS)
            grid = build_grid(random_cells(waveform, count, self._rng), waveform)
        self.frames += 1
        return grid

    def samples(self, frames: int = 1, gap: int | None = None) -> ComplexArray:
        """Return samples[tx, n] of the next frames. Each follows `gap` zeros: by default, 8 FFTs' for a burst."""
        if gap is None:
            gap = 8 * self.waveform.fft_len if self.waveform.burst else 0
        silence = np.zeros((self.waveform.transmitters, whole_number("gap", gap, 0, 2**31)), np.complex64)
        pieces = []
        for _ in range(whole_number("frames", frames, 1, 2**31)):
            pieces += [silence, modulate(self.frame(), self.waveform)]
        return np.concatenate(pieces, axis=1)
