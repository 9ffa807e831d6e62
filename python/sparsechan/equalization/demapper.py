"""Soft bits, decisions and the error vector magnitude of equalized resource elements, or "cells" for short."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.kernel.demap import MIN_NOISE, demap
from sparsechan.waveform.constellation import Constellation, axis_levels, bits_per_point, checked_constellation, points

WORKING_DISTANCES = 1 << 18  # From cells to a user's own points, at a time. They then stay in the cache.


def soft_bits(cells: ArrayLike, noise: ArrayLike, constellation: Constellation) -> FloatArray:
    """Return max-log likelihood ratios [..., cell * bit] of `cells[..., cell]`, whose variances are `noise`.

    Positive means 1, as GNU Radio's decoders expect. A cell's bits are in the order of `constellation.points`.
    An unusable cell, of infinite noise or not finite itself, gives zeros.
    """
    constellation, values = checked_constellation(constellation), np.atleast_1d(np.asarray(cells, np.complex64))
    try:
        variances = np.broadcast_to(np.asarray(noise, np.float32), values.shape)
    except ValueError:
        raise ValueError(
            f"noise of the shape {np.shape(noise)} does not fit cells of the shape {values.shape}"
        ) from None
    bits = bits_per_point(constellation)
    if isinstance(constellation, str):
        ratios = demap(values.ravel(), variances.ravel(), bits, float(abs(axis_levels(constellation)).min()))
    else:
        ratios = _own_ratios(values.ravel(), variances.ravel(), constellation)
    return ratios.reshape(*values.shape[:-1], values.shape[-1] * bits)


def _distances(cells: ComplexArray, constellation: Constellation) -> Iterator[FloatArray]:
    """Yield squared distances[point, cell] for one part of the cells after another, less what all points share."""
    own = points(constellation)[:, None]
    for part in np.array_split(cells, len(cells) * len(own) // WORKING_DISTANCES + 1):
        yield abs(own) ** 2 - 2 * (own.real * part.real + own.imag * part.imag)


def _own_ratios(cells: ComplexArray, noise: FloatArray, constellation: Constellation) -> FloatArray:
    bits, parts = bits_per_point(constellation), []
    with np.errstate(all="ignore"):
        for own in _distances(cells, constellation):
            shapes = ((1 << bit, 2, len(own) >> bit + 1, own.shape[1]) for bit in range(bits))
            parts.append(np.transpose([np.subtract(*own.reshape(shape).min(axis=(0, 2))) for shape in shapes]))
        ratios = np.concatenate(parts) / np.maximum(noise, MIN_NOISE)[:, None]
    ratios[~np.isfinite(ratios) | ~np.isfinite(cells)[:, None]] = 0
    return ratios.ravel()


def nearest_points(cells: ArrayLike, constellation: Constellation) -> ComplexArray:
    """Return the constellation's point that is nearest to each cell."""
    constellation, values = checked_constellation(constellation), np.asarray(cells, np.complex64)
    if not isinstance(constellation, str):
        chosen = np.concatenate([own.argmin(axis=0) for own in _distances(values.ravel(), constellation)])
        return points(constellation)[chosen].reshape(values.shape)
    levels = axis_levels(constellation)
    unit, top = np.float32(abs(levels).min()), np.float32(levels.max())

    def nearest(axis: FloatArray) -> FloatArray:
        return np.clip((2 * np.floor(axis / (2 * unit)) + 1) * unit, -top, top)

    decided = np.zeros(values.shape, np.complex64)
    decided.real = nearest(values.real)
    if constellation != "bpsk":
        decided.imag = nearest(values.imag)
    return decided


def evm(cells: ArrayLike, noise: ArrayLike, constellation: Constellation) -> float:
    """Return the root mean square distance of the usable data cells from their nearest points; NaN without any.

    It is relative to the constellation's power, so 0.1 is 10 % or -20 dB. Wrong decisions make it read low.
    No cell counts for more than 100 %, or the few in a deep fade would drown the rest.
    """
    values, variances = np.asarray(cells), np.asarray(noise)
    usable = values[(variances > 0) & np.isfinite(variances) & np.isfinite(values)]
    if not usable.size:
        return float("nan")
    size = 1 if isinstance(constellation, str) else np.sqrt(np.mean(abs(points(constellation)) ** 2))
    misses = np.minimum(abs(usable - nearest_points(usable, constellation)) / size, 1)
    return float(np.sqrt(np.mean(misses**2, dtype=float)))
