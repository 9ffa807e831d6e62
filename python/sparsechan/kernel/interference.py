"""The steps of interference rejection that touch every pilot or carrier."""

from collections.abc import Sequence

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.kernel import with_native


def pilot_residuals_numpy(
    symbols: ComplexArray | Sequence[ComplexArray],
    rows: ComplexArray,
    weights: ComplexArray,
    places: IntArray,
    values: ComplexArray,
) -> tuple[ComplexArray, FloatArray]:
    """Return the residuals[rx, pilot] that a compact channel leaves, and the mean power[rx] that it explains.

    `places[3, pilot]` holds each pilot's transmit antenna, symbol and column, and `values` what was sent.
    """
    tx, symbol, column = places
    with np.errstate(all="ignore"):
        expected = ((rows.swapaxes(2, 3)[:, tx, column] * weights[:, tx, symbol]).sum(axis=2) * values).astype(complex)
        power = (abs(expected) ** 2).sum(axis=1) / max(len(values), 1)
        return np.array([own[symbol, column] for own in symbols]) - expected, power


def product_sums_numpy(residuals: ComplexArray, slots: IntArray, slot_count: int) -> ComplexArray:
    """Add each pilot's outer product of `residuals[rx, pilot]` to its slot of sums[slot, rx * rx]."""
    sums = np.zeros((slot_count, len(residuals), len(residuals)), complex)
    np.add.at(sums, slots, residuals.T[:, :, None] * residuals.T[:, None].conj())
    return sums.reshape(slot_count, len(residuals) ** 2)


def whitening_matrix_numpy(covariance: ComplexArray, bins: IntArray) -> ComplexArray:
    """Return a lower triangular matrix[rx, rx, column] that keeps only the diagonal of `covariance[bins[column]]`."""
    deviations = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2).real)
    matrix = deviations[..., None] * np.linalg.inv(np.linalg.cholesky(covariance))
    return matrix.transpose(1, 2, 0).astype(np.complex64).take(bins, axis=2)


pilot_residuals = with_native("pilot_residuals", pilot_residuals_numpy)
product_sums = with_native("product_sums", product_sums_numpy)
whitening_matrix = with_native("whitening_matrix", whitening_matrix_numpy)
