"""Demodulating blocks where they lie in a radio's band, at any sample rate. Times are in its samples."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from sparsechan.kernel.demodulate import LARGEST_SAMPLE, demodulate
from sparsechan.standards.nr.block import SUBCARRIERS, SYMBOLS
from sparsechan.standards.nr.numerology import PREFIX_SHARE
from sparsechan.sync.conditioning import tone

TAPER = 1 / 8  # Of the prefix. A window with soft edges can be as long as a symbol that is no whole number of samples.
USUAL_ADVANCE = 0.35  # Of the prefix: by how much the window opens before the mean delay.


@dataclass(frozen=True)
class Tuning:
    """Where a cell's blocks are.

    frequency  of their centre, in hertz above the input's
    step       the turns of phase from one symbol to the next that remain once that is removed. A cell starts each
               symbol at the same phase of its radio frequency (TS 38.211, 5.4), which the receiver need not know
    advance    by how many prefixes the FFT window opens before delay zero
    """

    frequency: float
    step: float = 0.0
    advance: float = USUAL_ADVANCE


class BlockReader:
    """Finds a block's subcarriers by an FFT, or by the chirp z-transform if a symbol is no whole number of samples.

    They are scaled as if the samples were resampled to `fft_len` subcarrier spacings, and went through a unitary FFT.
    `length`, `prefix` and `period` are a symbol's.
    """

    def __init__(self, sample_rate: float, spacing: float, fft_len: int) -> None:
        self.sample_rate, self.spacing, self.length = sample_rate, spacing, sample_rate / spacing
        self.prefix, self.period = PREFIX_SHARE * self.length, (1 + PREFIX_SHARE) * self.length
        self._taper, self._scale = TAPER * self.prefix * (self.length % 1 > 0), math.sqrt(fft_len) / self.length
        times = np.arange(math.ceil(self.length + self._taper))
        edges = np.clip(np.minimum(times, self.length + self._taper - times) / (self._taper or 1), 0, 1)
        self._subcarriers = np.arange(SUBCARRIERS) - SUBCARRIERS // 2
        self._size = fft.next_fast_len(len(times) + SUBCARRIERS - 1)
        lags = (np.arange(self._size) + len(times) - 1) % self._size - len(times) + 1 + self._subcarriers[0]
        self._before = (np.sin(np.pi / 2 * edges) ** 2 * self._chirp(times)).astype(np.complex64)
        self._filter = fft.fft(self._chirp(lags).conj()).astype(np.complex64)
        self._after = (self._chirp(self._subcarriers) * self._scale).astype(np.complex64)

    def holds(self, count: int, times: FloatArray, tuning: Tuning) -> BoolArray:
        """Whether that many samples hold the blocks whose first symbols start at those `times`, after their prefix."""
        opened = self._openings(times, tuning)[1]
        return (opened[:, 0] >= 0) & (opened[:, -1] + len(self._before) <= count)

    def read(self, samples: ComplexArray, times: FloatArray, tuning: Tuning) -> ComplexArray:
        """Return values[block, rx, symbol, subcarrier] of blocks that `samples[rx, time]` hold."""
        (starts, opened), frequency = self._openings(times, tuning), tuning.frequency / self.sample_rate
        phases = (frequency * (opened - times[:, None]) + tuning.step * np.arange(SYMBOLS)) % 1
        windows = opened.astype(np.int64).ravel(), (opened - starts).ravel(), phases.ravel(), frequency
        values = (self._by_chirps if self._taper else self._by_fft)(samples, *windows)
        return values.reshape(len(samples), len(times), SYMBOLS, SUBCARRIERS).swapaxes(0, 1)

    def _by_fft(
        self, samples: ComplexArray, opened: IntArray, shifts: FloatArray, phases: FloatArray, frequency: float
    ) -> ComplexArray:
        size, no_dc = round(self.length), np.zeros(len(samples), np.complex64)
        # Given row by row, a part of a longer array is not copied.
        rows, first = [np.ascontiguousarray(row, np.complex64) for row in samples], size // 2 - SUBCARRIERS // 2
        values = demodulate(samples[:, :0], size, opened, shifts, phases, frequency, no_dc, rows)[0]
        return values[..., first : first + SUBCARRIERS] * np.float32(self._scale * math.sqrt(size))

    def _by_chirps(
        self, samples: ComplexArray, opened: IntArray, shifts: FloatArray, phases: FloatArray, frequency: float
    ) -> ComplexArray:
        width = len(self._before)
        windows = sliding_window_view(samples, width, axis=1)[:, opened]
        with np.errstate(all="ignore"):
            if not np.vdot(windows, windows).real < LARGEST_SAMPLE**2:
                windows[~(abs(windows) < LARGEST_SAMPLE / width)] = 0
        padded = np.zeros((*windows.shape[:-1], self._size), np.complex64)
        np.multiply(windows, self._before * tone(-frequency, width), out=padded[..., :width])
        spectra = fft.fft(padded, overwrite_x=True)
        spectra *= self._filter
        angles = (-2 * np.pi * (phases[:, None] + np.outer(shifts / self.length, self._subcarriers))).astype(np.float32)
        turns = self._after * (np.cos(angles) + np.complex64(1j) * np.sin(angles))
        return fft.ifft(spectra, overwrite_x=True)[..., :SUBCARRIERS] * turns

    def _openings(self, times: FloatArray, tuning: Tuning) -> tuple[FloatArray, FloatArray]:
        """When each [block, symbol] starts, and the whole sample at which its window opens."""
        starts = times[:, None] + self.period * np.arange(SYMBOLS)
        return starts, np.rint(starts - tuning.advance * self.prefix - self._taper / 2)

    def _chirp(self, places: np.ndarray) -> ComplexArray:
        return np.exp(-1j * np.pi * places**2 / self.length)
