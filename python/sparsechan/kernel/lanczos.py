"""The leading singular subspace of the links' block-Toeplitz matrix, by Lanczos steps with FFT products.

Link p contributes the block `comb[p, i + j]` for i below `rows` and j below `pilots - rows + 1`, and the blocks stand
side by side. That is the Toeplitz block with its columns reversed, which changes neither the singular values nor the
left singular vectors. A path that turns by z from pilot to pilot adds the vector z ** arange(rows) to their span.
"""

import numpy as np
from scipy import fft
from scipy.linalg import eigh_tridiagonal

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.kernel import with_native

GOLDEN = 0.6180339887498949
EXHAUSTED = 1e-13  # Below this share of the matrix's energy, only rounding is left.
FRESH_SHARE = 0.03  # A warm start gets this much of a cold one, so that it can find new paths.
SPARE_STEPS = 4  # A value just above the edge needs a few steps to show.


def _probe(rows: int, number: int) -> ComplexArray:
    """A unit vector with some of every delay in it, and the same in every run."""
    return np.exp(2j * np.pi * ((np.arange(rows) + 1.0) ** 2 * (number + 1) * GOLDEN % 1)) / np.sqrt(rows)


def _leading_subspace(
    comb: ComplexArray, rows: int, *, noise_edge: float = 0.0, max_order: int, start: "ComplexArray | None" = None,
    tolerance: float = 1e-3,
) -> tuple[FloatArray, ComplexArray]:  # fmt: skip
    """Return the singular values above `noise_edge`, falling and at most `max_order`, and their `basis[row, order]`."""
    comb = np.asarray(comb, complex)
    links, pilots = comb.shape
    columns = pilots - rows + 1
    size = fft.next_fast_len(pilots)
    spectra = fft.fft(comb, size)
    place = np.arange(pilots)
    energy = float((abs(comb) ** 2).sum(0) @ np.minimum(np.minimum(place + 1, pilots - place), min(rows, columns)))
    limit = min(rows, 3 * max_order + 24)
    vectors, diagonal, beside = np.zeros((limit, rows), complex), np.zeros(limit), np.zeros(limit)
    if energy == 0 or max_order == 0:
        return np.zeros(0), np.zeros((rows, 0), complex)
    edge = max(noise_edge**2, EXHAUSTED * energy)
    vector = _probe(rows, 0)
    if start is not None and start.size and (norm := np.linalg.norm(start.sum(1))) > 0:
        vector = start.sum(1) / norm + FRESH_SHARE * vector
    for step in range(limit):
        vectors[step] = vector / np.linalg.norm(vector)
        inner = fft.ifft(spectra * fft.fft(vectors[step], size).conj())[:, :columns]
        vector = fft.ifft((spectra * fft.fft(inner, size).conj()).sum(0))[:rows]
        diagonal[step] = np.vdot(inner, inner).real
        held = vectors[: step + 1]
        for _ in range(2):
            vector -= (held @ vector.conj()).conj() @ held
        beside[step] = np.linalg.norm(vector)
        restart = beside[step] <= EXHAUSTED * energy
        if restart:
            beside[step], vector = 0, _probe(rows, step + 1)
            for _ in range(2):
                vector -= (held @ vector.conj()).conj() @ held
        spent = energy - diagonal.sum() <= 10 * EXHAUSTED * energy
        if step % 4 != 3 and not spent and step + 1 < limit:
            continue
        values, mixing = eigh_tridiagonal(diagonal[: step + 1], beside[:step])
        values, mixing = values[::-1], mixing[:, ::-1]
        order = min(int(np.count_nonzero(values > edge)), max_order)
        slack = beside[step] * abs(mixing[-1])
        if spent:
            break
        if not restart and order + SPARE_STEPS <= step and (slack[:order] <= tolerance * values[:order]).all():
            if order == max_order or values[order] + slack[order] <= edge:
                break
    return np.sqrt(values[:order]), held.T @ mixing[:, :order]


leading_subspace = with_native("leading_subspace", _leading_subspace)
