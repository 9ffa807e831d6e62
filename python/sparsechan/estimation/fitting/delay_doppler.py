"""Least squares for a delay-Doppler spreading function, by conjugate gradients with FFT products."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray

TINY = 1e-300
CONVERGED = 1e-24  # Below this share of its first value, the gradient is rounding.


@dataclass(frozen=True)
class Spreading:
    """The channel as a sum over consecutive `taps` and the Doppler bins -`bins`..`bins` of `period` symbols.

    Coefficients are [link, bin, tap]. Grids are [link, symbol, fft_len], with DC in the middle.
    """

    fft_len: int
    taps: IntArray
    bins: int
    period: int

    def phases(self, symbols: IntArray, bins: int) -> ComplexArray:
        """How the Doppler bins -`bins`..`bins` turn, as [symbol, bin]."""
        return np.exp(2j * np.pi / self.period * np.outer(symbols, np.arange(-bins, bins + 1)))

    def rows(self, coefficients: ComplexArray) -> ComplexArray:
        """Each Doppler bin's response, as [link, bin, fft_len]."""
        spread = np.zeros((*coefficients.shape[:2], self.fft_len), complex)
        spread[..., self.taps % self.fft_len] = coefficients
        return fft.fftshift(fft.fft(spread), axes=-1)

    def grid(self, coefficients: ComplexArray, symbols: IntArray) -> ComplexArray:
        return self.phases(symbols, self.bins) @ self.rows(coefficients)

    def matched(self, grid: ComplexArray, symbols: IntArray, bins: int, taps: IntArray) -> ComplexArray:
        """The adjoint of `grid`, for any range of bins and taps."""
        rows = fft.ifftshift(self.phases(symbols, bins).conj().T @ grid, axes=-1)
        return fft.ifft(rows, norm="forward")[..., taps % self.fft_len]


@dataclass(frozen=True)
class NormalEquations:
    """Those of `model` for pilots with `weights[link, symbol, fft_len]`, which are zero elsewhere, at `symbols`."""

    model: Spreading
    symbols: IntArray
    weights: FloatArray

    @cached_property
    def _spectrum(self) -> ComplexArray:
        """The matrix is block Toeplitz with Toeplitz blocks, so a product is a two-dimensional convolution."""
        count = len(self.model.taps)
        lags = self.model.matched(self.weights, self.symbols, 2 * self.model.bins, np.arange(1 - count, count))
        return fft.fft2(lags, [fft.next_fast_len(size) for size in lags.shape[1:]])

    def _product(self, coefficients: ComplexArray) -> ComplexArray:
        _, bins, taps = coefficients.shape
        full = fft.ifft2(self._spectrum * fft.fft2(coefficients, self._spectrum.shape[1:]))
        return full[:, bins - 1 : 2 * bins - 1, taps - 1 : 2 * taps - 1]

    def iterates(self, observed: ComplexArray) -> Iterator[tuple[ComplexArray, FloatArray]]:
        """Yield the coefficients after each step, without end, and each link's weighted sum of squared misses."""
        gradient = self.model.matched(self.weights * observed, self.symbols, self.model.bins, self.model.taps)
        misses, size = _dot(self.weights * observed, observed), _dot(gradient, gradient)
        coefficients, direction, least = np.zeros_like(gradient), gradient, CONVERGED * size
        while True:
            product = self._product(direction)
            curvature = _dot(direction, product)
            step = np.divide(size, curvature, out=np.zeros_like(size), where=(size > least) & (curvature > 0))
            coefficients = coefficients + step[:, None, None] * direction
            gradient = gradient - step[:, None, None] * product
            misses = np.maximum(misses - step * size, 0)
            before, size = size, _dot(gradient, gradient)
            direction = gradient + (size / (before + TINY))[:, None, None] * direction
            yield coefficients, misses


def _dot(left: ComplexArray, right: ComplexArray) -> FloatArray:
    return np.sum((left.conj() * right).real, axis=(1, 2))


def area_weights(pilots: BoolArray, symbol_length: float) -> FloatArray:
    """Weigh each of `pilots[symbol, carrier]` by the area nearest to it, a symbol being that many carriers long."""
    return _area_weights(pilots.tobytes(), pilots.shape, symbol_length)


@lru_cache(maxsize=16)
def _area_weights(layout: bytes, shape: tuple[int, int], symbol_length: float) -> FloatArray:
    from scipy.ndimage import distance_transform_edt

    pilots = np.frombuffer(layout, bool).reshape(shape)
    nearest = distance_transform_edt(~pilots, (symbol_length, 1), return_distances=False, return_indices=True)
    areas = np.bincount(np.ravel_multi_index(tuple(nearest), shape).ravel(), minlength=pilots.size)
    return areas.reshape(shape) * pilots.mean()
