"""The leading singular subspace of the links' block-Toeplitz matrix, by Lanczos steps with FFT products.

Link p contributes the block `comb[p, i + j]` for i below `rows` and j below `pilots - rows + 1`, and the blocks stand
side by side. That is the Toeplitz block with its columns reversed, which changes neither the singular values nor the
left singular vectors. A path that turns by z from pilot to pilot adds the vector z ** arange(rows) to their span.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft
from scipy.linalg import eigh_tridiagonal
from scipy.special import xlogy

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.kernel import with_native

GOLDEN = 0.6180339887498949  # Turns. A chirp at this rate is a start vector that favours no delay.
ROUNDING = 1e-13  # Below this share of the matrix's energy, only rounding is left.
FRESH_SHARE = 0.03  # A warm start gets this much of a cold one, so that it can find new paths.
SPARE_STEPS = 4  # A value just above the edge needs a few steps to show.
PER_SPAN = 4  # The published L: how many later increments a minimum is compared with.
PER_FLOOR = 1e-7  # PER takes squared values this far below the largest as zero.
PER_NEXT_TOLERANCE = 0.1  # The first value that PER leaves out need only be known roughly.


def partial_effective_rank(singular_values: FloatArray) -> FloatArray:
    """For each K, the exponential of the entropy of the K largest of the falling `singular_values`."""
    sums = np.cumsum(singular_values)
    return sums * np.exp(-np.cumsum(xlogy(singular_values, singular_values)) / sums)


def per_order(singular_values: FloatArray, max_order: int, slack: float, after: int = 0, complete: bool = True) -> int:
    """The first K above `after` at which PER's increment is no more than the mean of the next few, or else 0.

    It may be more by `slack` times its distance from one. Unless the values are `complete`, all of those few must be
    among them.
    """
    rank = partial_effective_rank(singular_values * (singular_values**2 > PER_FLOOR * singular_values[0] ** 2))
    for order in range(max(after, 0) + 1, min(max_order, len(rank) - 1 - (0 if complete else PER_SPAN)) + 1):
        rise, later = rank[order] - rank[order - 1], min(PER_SPAN, len(rank) - 1 - order)
        ahead = (rank[order + later] - rank[order]) / later if later else 0.0
        if rise - ahead <= slack * (1 - rise):
            return order
    return 0


def _probe(rows: int, number: int) -> ComplexArray:
    """A unit vector with some of every delay in it, and the same in every run."""
    return np.exp(2j * np.pi * ((np.arange(rows) + 1.0) ** 2 * (number + 1) * GOLDEN % 1)) / np.sqrt(rows)


def _first_vector(rows: int, start: ComplexArray | None) -> ComplexArray:
    if start is None:
        return _probe(rows, 0)
    if np.ndim(start) != 2 or len(start) != rows or not np.isfinite(start).all():
        raise ValueError("start must be a finite basis[row, order]")
    total = np.sum(start, axis=1)
    return total / (np.linalg.norm(total) or 1) + FRESH_SHARE * _probe(rows, 0)


def _gram_product(comb: ComplexArray, rows: int) -> Callable[[ComplexArray], tuple[ComplexArray, float]]:
    """Return the function that takes v to T Tᴴ v and |Tᴴ v|²."""
    size = fft.next_fast_len(comb.shape[1])
    spectra = fft.fft(comb, size)

    def product(vector: ComplexArray) -> tuple[ComplexArray, float]:
        inner = fft.ifft(spectra * fft.fft(vector, size).conj())[:, : comb.shape[1] - rows + 1]
        return fft.ifft((spectra * fft.fft(inner, size).conj()).sum(axis=0))[:rows], np.vdot(inner, inner).real

    return product


def _orthogonalised(vector: ComplexArray, held: ComplexArray) -> ComplexArray:
    for _ in range(2):
        vector = vector - (held @ vector.conj()).conj() @ held
    return vector


def _leading_subspace(
    comb: ComplexArray, rows: int, *, noise_edge: float = 0.0, max_order: int, start: ComplexArray | None = None,
    tolerance: float = 1e-3, per_slack: float | None = None, per_after: int = 0,
) -> tuple[FloatArray, ComplexArray]:  # fmt: skip
    """Return at most `max_order` falling singular values, and their `basis[row, order]`.

    They are those above `noise_edge`, or, if `per_slack` is given, as many as `per_order` chooses. The subspace grows
    until each has a residual of less than `tolerance` times its square. `start` is an earlier basis.
    """
    comb = np.asarray(comb, complex)
    if comb.ndim != 2 or not len(comb) or not 1 <= rows <= comb.shape[1] or max_order < 0:
        raise ValueError("comb must be [link, pilot], with 1 <= rows <= pilots and max_order >= 0")
    place = np.arange(1, comb.shape[1] + 1)
    repeats = np.minimum(np.minimum(place, place[::-1]), min(rows, len(place) - rows + 1))
    with np.errstate(over="ignore", invalid="ignore"):
        energy = float((abs(comb) ** 2).sum(axis=0) @ repeats)
    if not np.isfinite(energy) or np.isnan(noise_edge):
        raise ValueError("comb and noise_edge must be finite")
    vector = _first_vector(rows, start)
    if energy < np.finfo(float).tiny or max_order == 0:
        return np.zeros(0), np.zeros((rows, 0), complex)

    product, edge = _gram_product(comb / np.sqrt(energy), rows), max(noise_edge * noise_edge / energy, ROUNDING)
    limit, check = min(rows, 3 * max_order + 24), 2 * SPARE_STEPS
    vectors, diagonal, beside = np.zeros((limit, rows), complex), np.zeros(limit), np.zeros(limit)
    for steps in range(1, limit + 1):
        vectors[steps - 1] = vector / np.linalg.norm(vector)
        vector, diagonal[steps - 1] = product(vectors[steps - 1])
        vector = _orthogonalised(vector, vectors[:steps])
        beside[steps - 1] = np.linalg.norm(vector)
        if beside[steps - 1] <= ROUNDING:  # The subspace is closed, but a repeated value may lie outside it.
            beside[steps - 1], vector = 0, _orthogonalised(_probe(rows, steps), vectors[:steps])
        if steps < min(check, limit):
            continue
        check += max(SPARE_STEPS, steps // 8)
        values, mixing = eigh_tridiagonal(diagonal[:steps], beside[: steps - 1])
        values, mixing = np.maximum(values[::-1], 0), mixing[:, ::-1]
        residuals = beside[steps - 1] * abs(mixing[-1])
        if per_slack is None:
            order = min(int(np.count_nonzero(values > edge)), max_order)
            settled = order == max_order or (order < steps and values[order] + residuals[order] <= edge)
        else:
            order = per_order(np.sqrt(values), max_order, per_slack, per_after, complete=steps == rows)
            settled = order > 0 and residuals[order] <= PER_NEXT_TOLERANCE * values[order] + PER_FLOOR * values[0]
        if settled and order + SPARE_STEPS < steps and (residuals[:order] <= tolerance * values[:order]).all():
            break
    return np.sqrt(values[:order] * energy), vectors[:steps].T @ mixing[:, :order]


leading_subspace = with_native("leading_subspace", _leading_subspace)
