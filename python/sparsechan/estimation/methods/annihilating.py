"""`annihilating`: the annihilating filter for channels with common support, which the FRI-PERK paper offers as the
alternative to ESPRIT.

A filter of K + 1 taps whose zeros are the K paths' turns cancels every link's comb. It is found by total least squares
over all links. On its own that breaks down in noise, so Cadzow's iteration first moves the block-Toeplitz matrix
towards rank K. PER chooses K.
"""

import numpy as np
from scipy import fft

from sparsechan.arrays import ComplexArray
from sparsechan.checks import whole_number
from sparsechan.estimation.fitting.comb import as_comb
from sparsechan.estimation.fitting.path_fit import path_estimate
from sparsechan.estimation.fitting.subspace import MAX_PATHS, block_toeplitz
from sparsechan.estimation.methods.fri_perk import PER_SLACK
from sparsechan.estimation.methods.options import path_count
from sparsechan.estimation.problem import Problem
from sparsechan.estimation.results import Estimate
from sparsechan.kernel.lanczos import leading_subspace

TOLERANCE = 1e-9  # The zeros of a short filter move far for a small error.


def estimate(problem: Problem, paths: int | None = None, denoising_rounds: int = 50) -> Estimate:
    """`paths` fixes K, and `denoising_rounds` of Cadzow's iteration come first. There is no fallback."""
    comb = as_comb(problem, "annihilating")
    values, rows = comb.values, len(comb.carriers) // 2 + 1
    rounds = whole_number("denoising_rounds", denoising_rounds, 0, 1000)
    most = min(MAX_PATHS, rows - 1) if paths is None else path_count(paths, rows - 1)
    basis = leading_subspace(values, rows, max_order=most, per_slack=PER_SLACK if paths is None else None)[1]
    order = basis.shape[1] or most
    for _ in range(rounds):
        basis = leading_subspace(values, rows, max_order=order, start=basis, tolerance=TOLERANCE)[1]
        values = _nearest_comb(values, basis)
    triangle = np.linalg.qr(block_toeplitz(values, order + 1, "annihilating").T, mode="r")
    taps = np.linalg.svd(triangle)[2][-1].conj()
    return path_estimate(problem, comb.delays(np.roots(taps[::-1])))[0]


def _nearest_comb(values: ComplexArray, basis: ComplexArray) -> ComplexArray:
    """Project the links' matrices onto `basis[row, path]`, and average the entries that stand for each pilot."""
    count, rows = values.shape[1], len(basis)
    columns, size = count - rows + 1, fft.next_fast_len(count)
    spectra, total = fft.fft(values, size), np.zeros((len(values), size), complex)
    for vector in fft.fft(basis.T, size):
        total += vector * fft.fft(fft.ifft(spectra * vector.conj())[:, :columns], size)
    repeats = np.convolve(np.ones(rows), np.ones(columns))
    return fft.ifft(total)[:, :count] / repeats
