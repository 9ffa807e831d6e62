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

PEAK = 0.95  # Of a radio's full scale. The rest is for the overshoot of its interpolating filters.
# Of a resource element. At the first, one sample in 10^12 is cut. At the second, the cuts add an EVM of about -30 dB.
USUAL_AMPLITUDE, MAX_AMPLITUDE = 0.2, 0.5


def _checked(name: str, values: ArrayLike, leading: int, waveform: Waveform) -> ComplexArray:
    array = np.asarray(values, np.complex64)
    if array.ndim != 3 or array.shape[::2] != (leading, waveform.fft_len):
        raise ValueError(f"{name} must have the shape [{leading}, symbol, {waveform.fft_len}], not {array.shape}")
    return array


def random_cells(waveform: Waveform, symbols: int, rng: np.random.Generator, first: int = 0) -> ComplexArray:
    """Return cells[stream, symbol, fft_len] with random points, by default of QPSK, where there is data."""
    choices, data = points(waveform.constellation or "qpsk"), waveform.data[waveform.rows(first + np.arange(symbols))]
    return choices[rng.integers(len(choices), size=(stream_count(waveform), *data.shape))] * data


def build_grid(cells: ArrayLike, waveform: Waveform, first: int = 0) -> ComplexArray:
    """Return what is sent, grid[tx, symbol, fft_len]: the pilots, and the data of `cells[stream, symbol, fft_len]`."""
    streams = _checked("cells", cells, stream_count(waveform), waveform)
    rows = waveform.rows(first + np.arange(streams.shape[1]))
    if uses_alamouti(waveform):
        return waveform.pilots[:, rows] + encode(streams[0], waveform.data[rows], waveform.transmitters)
    return np.where(waveform.data[rows], streams, waveform.pilots[:, rows])


def random_precoders(waveform: Waveform, symbols: int, rng: np.random.Generator) -> ComplexArray:
    """Return precoders[antenna, layer, symbol, fft_len] from a frame's start: a new unitary one for each block."""
    places = np.arange(symbols) if waveform.burst else np.arange(symbols) % waveform.symbols
    blocks = np.cumsum((places == 0) | (waveform.symbol_blocks(places) != waveform.symbol_blocks(places - 1))) - 1
    shape = blocks[-1] + 1, waveform.subcarrier_blocks.max() + 1, waveform.transmitters, waveform.transmitters
    unitary, triangle = np.linalg.qr(rng.normal(size=(*shape, 2)) @ [1, 1j])
    unitary *= np.sign(np.diagonal(triangle, axis1=2, axis2=3).real)[:, :, None]  # Without it, phases are not uniform.
    return unitary.astype(np.complex64).transpose(2, 3, 0, 1)[:, :, blocks[:, None], waveform.subcarrier_blocks]


def modulate(grid: ArrayLike, waveform: Waveform, first: int = 0) -> ComplexArray:
    """Return samples[tx, n] of `grid[tx, symbol, fft_len]`, which starts at symbol `first`. The FFT is unitary."""
    cells = _checked("grid", grid, waveform.transmitters, waveform)
    bodies = scipy.fft.ifft(scipy.fft.ifftshift(cells, axes=2), norm="ortho", overwrite_x=True)
    rows, size = waveform.rows(first + np.arange(cells.shape[1])), waveform.fft_len
    prefixes, silences = waveform.prefixes[rows], waveform.silences[rows]
    if len(rows) and not (silences.any() or np.ptp(prefixes)):
        return np.concatenate([bodies[..., size - prefixes[0] :], bodies], axis=2).reshape(len(cells), -1)
    pieces, zeros = [np.zeros((len(cells), 0), np.complex64)], np.zeros((len(cells), waveform.silences.max()), "c8")
    for symbol, (prefix, silence) in enumerate(zip(prefixes, silences, strict=True)):
        pieces += [bodies[:, symbol, size - prefix :], bodies[:, symbol], zeros[:, :silence]]
    return np.concatenate(pieces, axis=1)


def radio_samples(grid: ArrayLike, waveform: Waveform, amplitude: float) -> ComplexArray:
    """As `modulate`, with resource elements of that `amplitude`. Peaks are cut at PEAK, and keep their phase."""
    samples = modulate(grid, waveform)
    samples *= np.float32(amplitude)
    if abs(samples.view(np.float32)).max() * np.sqrt(2) > PEAK:
        samples *= PEAK / np.maximum(abs(samples), PEAK)
    return samples


class Transmitter:
    """Makes one frame after another: as the waveform's standard fills them, or else with random data.

    Each layer goes to its own antenna, unless `precode` draws a new precoder for each of the waveform's blocks.
    """

    def __init__(self, waveform: Waveform, seed: int | None = 0, precode: bool = False) -> None:
        if precode and not waveform.precoding_block:
            raise ValueError(f"{waveform.name} has no precoding_block, so its precoder may not change")
        self.waveform, self.frames, self._precode = waveform, 0, precode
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
        if self._precode:
            grid = np.sum(random_precoders(waveform, grid.shape[1], self._rng) * grid, axis=1)
        self.frames += 1
        return grid

    def samples(self, frames: int = 1, gap: int | None = None) -> ComplexArray:
        """Return samples[tx, n] of the next frames. Each follows `gap` zeros: 8 FFTs' if bursts would touch."""
        if gap is None:
            gap = 8 * self.waveform.fft_len * (self.waveform.burst and not self.waveform.silences.item(-1))
        silence = np.zeros((self.waveform.transmitters, whole_number("gap", gap, 0, 2**31)), np.complex64)
        pieces = []
        for _ in range(whole_number("frames", frames, 1, 2**31)):
            pieces += [silence, modulate(self.frame(), self.waveform)]
        return np.concatenate(pieces, axis=1)
