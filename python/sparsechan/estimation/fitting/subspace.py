"""From a comb's signal subspace to its paths' turns per pilot."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sparsechan.arrays import ComplexArray, FloatArray

MAX_MATRIX_VALUES = 1 << 25  # Half a gigabyte, and about a minute of SVD.
MAX_PATHS = 64


def block_toeplitz(comb: ComplexArray, rows: int, method: str) -> ComplexArray:
    """The matrix that `kernel.lanczos` never forms, as [row, column]."""
    size = len(comb) * rows * (comb.shape[1] - rows + 1)
    if size > MAX_MATRIX_VALUES:
        raise ValueError(
            f"{method} would need a matrix of {size} values for {len(comb)} links of {comb.shape[1]} pilots, and its "
            f"limit is {MAX_MATRIX_VALUES}; use fri-perk or auto, which never form it"
        )
    return sliding_window_view(comb, rows, axis=1).reshape(-1, rows).T


def esprit(basis: ComplexArray) -> ComplexArray:
    """The roots z whose vectors z ** arange(rows) span the orthonormal `basis[row, path]`, by least squares."""
    # Without its last row r the basis has the Gram matrix I - rᴴr, whose inverse is known.
    last, overlap = basis[-1], basis[:-1].conj().T @ basis[1:]
    rest = max(1 - np.vdot(last, last).real, np.finfo(float).eps)
    return np.linalg.eigvals(overlap + last.conj()[:, None] * (last @ overlap / rest))


def tls_esprit(basis: ComplexArray) -> ComplexArray:
    """As `esprit`, by total least squares, which allows for errors on both sides of the shift."""
    order, both = basis.shape[1], np.hstack([basis[:-1], basis[1:]])
    weakest = np.linalg.eigh(both.conj().T @ both)[1][:, :order]
    return np.linalg.eigvals(-weakest[:order] @ np.linalg.pinv(weakest[order:]))


def description_length_order(squares: FloatArray, snapshots: int, max_order: int) -> int:
    """The number of paths by Wax and Kailath's minimum description length, from falling squared singular values."""
    squares = np.maximum(squares, 1e-13 * squares[0] + np.finfo(float).tiny)
    orders = np.arange(min(max_order, len(squares) - 1) + 1)
    rest = len(squares) - orders
    means, log_means = (np.cumsum(values[::-1])[::-1][orders] / rest for values in (squares, np.log(squares)))
    penalty = orders * (2 * len(squares) - orders) * np.log(snapshots) / 2
    return int(np.argmin(snapshots * rest * (np.log(means) - log_means) + penalty))
