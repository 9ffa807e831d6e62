"""Soft bits, decisions and the error vector magnitude of equalized cells."""

import numpy as np
from numpy.typing import ArrayLike

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.kernel.demap import demap
from sparsechan.waveform.constellation import BITS_PER_POINT, axis_levels


def soft_bits(cells: ArrayLike, noise: ArrayLike, constellation: str) -> FloatArray:
    """Return max-log likelihood ratios [..., cell * bit] of `cells[..., cell]`, whose variances are `noise`.

    Positive means 1, as GNU Radio's decoders expect. A cell's bits are in the order of `constellation.points`.
    An unusable cell, of infinite noise or not finite itself, gives zeros.
    """
    levels, values = axis_levels(constellation), np.atleast_1d(np.asarray(cells, np.complex64))
    try:
        variances = np.broadcast_to(np.asarray(noise, np.float32), values.shape)
    except ValueError:
        raise ValueError(
            f"noise of the shape {np.shape(noise)} does not fit cells of the shape {values.shape}"
        ) from None
    bits = BITS_PER_POINT[constellation]
    ratios = demap(values.ravel(), variances.ravel(), bits, float(abs(levels).min()))
    return ratios.reshape(*values.shape[:-1], values.shape[-1] * bits)


def nearest_points(cells: ArrayLike, constellation: str) -> ComplexArray:
    """Return the constellation's point that is nearest to each cell."""
    levels, values = axis_levels(constellation), np.asarray(cells, np.complex64)
    unit, top = np.float32(abs(levels).min()), np.float32(levels.max())

    def nearest(axis: FloatArray) -> FloatArray:
        return np.clip((2 * np.floor(axis / (2 * unit)) + 1) * unit, -top, top)

    decided = np.zeros(values.shape, np.complex64)
    decided.real = nearest(values.real)
    if constellation != "bpsk":
        decided.imag = nearest(values.imag)
    return decided


def evm(cells: ArrayLike, noise: ArrayLike, constellation: str) -> float:
    """Return the root mean square distance of the usable data cells from their nearest points; NaN without any.

    The constellation has unit power, so 0.1 is 10 % or -20 dB. Wrong decisions make it read low. No cell counts
    for more than 100 %, or the few in a deep fade would drown the rest.
    """
    values, variances = np.asarray(cells), np.asarray(noise)
    usable = values[(variances > 0) & np.isfinite(variances) & np.isfinite(values)]
    if not usable.size:
        return float("nan")
    misses = np.minimum(abs(usable - nearest_points(usable, constellation)), 1)
    return float(np.sqrt(np.mean(misses**2, dtype=float)))
