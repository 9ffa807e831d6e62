"""Max-log likelihood ratios of Gray-coded square constellations."""

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.kernel import with_native

MIN_NOISE = 1e-12  # Keeps the ratios of noiseless cells finite.


def demap_numpy(cells: ComplexArray, noise: FloatArray, bits: int, unit: float) -> FloatArray:
    """Return ratios[cell * bit] of `cells[cell]`. Each axis has levels at the odd multiples of `unit`."""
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


demap = with_native("demap", demap_numpy)
