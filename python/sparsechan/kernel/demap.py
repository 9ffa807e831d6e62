"""Max-log likelihood ratios of Gray-coded square constellations."""

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.kernel import with_native

MIN_NOISE = 1e-12  # Keeps the ratios of noiseless elements finite.


def demap_numpy(cells: ComplexArray, noise: FloatArray, bits: int, unit: float) -> FloatArray:
    """Return ratios[element * bit] of `cells[element]`. Each axis has levels at the odd multiples of `unit`."""
    axes = np.column_stack([cells.real] if bits == 1 else [cells.real, cells.imag]).astype(np.float32)
    axis_bits = max(bits // 2, 1)
    ranks = np.arange(1 << axis_bits)
    levels = ((2 * ranks - ranks[-1]) * unit).astype(np.float32)[:, None, None]
    ratios = np.empty((*axes.shape, axis_bits), np.float32)
    with np.errstate(all="ignore"):
        distances = levels * (levels - 2 * axes)  # Squared, less what all levels have in common.
        for bit in range(axis_bits):
            ones = (ranks ^ (ranks >> 1)) >> (axis_bits - 1 - bit) & 1 == 1
            ratios[..., bit] = distances[~ones].min(axis=0) - distances[ones].min(axis=0)
        ratios /= np.maximum(noise, MIN_NOISE)[:, None, None]
    ratios[~np.isfinite(ratios) | ~np.isfinite(cells)[:, None, None]] = 0
    return ratios.ravel()


def demap_symbols_numpy(
    cells: ComplexArray, noise: FloatArray, symbols: IntArray, columns: IntArray, bits: int, unit: float
) -> tuple[FloatArray, FloatArray]:
    """As `demap`, for those `symbols` and `columns` of cells[stream, symbol, fft_len]. Each symbol gives a row.

    Also returns misses[symbol, 2]: the usable elements' squared distances from their nearest points, each up to 1, and
    their number.
    """
    values, variances = (np.hstack(list(each[:, symbols[:, None], columns])) for each in (cells, noise))
    distances, usable = abs(np.array([values.real, values.imag])) / unit, variances < np.inf
    nearest = np.fmin(distances // 2 * 2 + 1, (1 << (bits + 1) // 2) - 1)
    nearest[1] *= bits > 1
    squares = np.fmin(np.square(unit * (distances - nearest)).sum(axis=0), 1)
    ratios = demap_numpy(values.ravel(), variances.ravel(), bits, unit).reshape(len(values), values.shape[1] * bits)
    return ratios, np.column_stack([(squares * usable).sum(axis=1), usable.sum(axis=1)]).astype(np.float32)


demap = with_native("demap", demap_numpy)
demap_symbols = with_native("demap_symbols", demap_symbols_numpy)
