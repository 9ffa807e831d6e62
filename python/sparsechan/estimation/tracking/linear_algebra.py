"""The factorisation that the delay and the time domain share."""

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray


def pivoted_cholesky(covariance: ComplexArray, weakest: float, most: int) -> tuple[ComplexArray, IntArray]:
    """Return factor[row, part] and each part's pivot row, the strongest first, until no row has `weakest` left."""
    left = covariance.diagonal().real.copy()
    factor, pivots = np.zeros((len(left), min(most, len(left))), complex), []
    for part in range(factor.shape[1]):
        pivot = int(left.argmax())
        if not left[pivot] > weakest:
            break
        factor[:, part] = (covariance[:, pivot] - factor[:, :part] @ factor[pivot, :part].conj()) / left[pivot] ** 0.5
        left -= abs(factor[:, part]) ** 2
        pivots.append(pivot)
    return factor[:, : len(pivots)], np.array(pivots, int)


def steering(subcarriers: FloatArray, delays: FloatArray) -> ComplexArray:
    """What a path of unit gain gives, as [subcarrier, path]."""
    return np.exp(-2j * np.pi * np.outer(subcarriers, delays))
