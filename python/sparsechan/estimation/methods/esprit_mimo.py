"""`esprit-mimo`: Z. Gao, L. Dai, Z. Lu, C. Yuen and Z. Wang, "Super-Resolution Sparse MIMO-OFDM Channel Estimation
Based on Spatial and Temporal Correlations".

Each pair of a transmit and a receive antenna is one snapshot of the same paths, so TLS-ESPRIT on the matrix of all
pairs gives the delays, and least squares the gains. On a grid, `per_symbol` undoes each transmit antenna's comb offset
and averages the pilots over 2R + 1 symbols first.
"""

import numpy as np
from scipy.linalg import svd

from sparsechan.arrays import ComplexArray
from sparsechan.estimation.fitting.comb import Comb, as_comb
from sparsechan.estimation.fitting.path_fit import path_estimate
from sparsechan.estimation.fitting.subspace import MAX_PATHS, block_toeplitz, description_length_order, tls_esprit
from sparsechan.estimation.methods.options import path_count
from sparsechan.estimation.problem import Problem
from sparsechan.estimation.results import Estimate

MIN_LINKS = 8  # Fewer snapshots cannot show where the paths end and the noise begins.
MAX_SMOOTHED_ROWS = 128  # Bounds the time of the SVD.


def estimate(problem: Problem, paths: int | None = None) -> Estimate:
    """The paper takes the number of `paths` as known; by default the minimum description length chooses it.

    Its matrix shows no more paths than there are links. With too few, shifted parts of each comb serve as snapshots.
    """
    comb = as_comb(problem, "esprit-mimo")
    links, count = comb.values.shape
    wanted = None if paths is None else path_count(paths, max(count // 2, min(links, count - 1)))
    found = []
    if links >= (wanted or MIN_LINKS):
        plain, misfit = _from_snapshots(problem, comb, comb.values.T, wanted)
        if wanted or not misfit:
            return plain
        found.append(plain)
    rows = max(min(count // 2, MAX_SMOOTHED_ROWS), wanted or 1) + 1
    found.append(_from_snapshots(problem, comb, block_toeplitz(comb.values, rows, "esprit-mimo"), wanted)[0])
    return min(found, key=lambda candidate: candidate.error_variance.sum())


def _from_snapshots(problem: Problem, comb: Comb, matrix: ComplexArray, paths: int | None) -> tuple[Estimate, bool]:
    """`path_estimate` with the delays that `matrix[row, snapshot]` shows."""
    _, values, vectors = svd(matrix.T, full_matrices=False, check_finite=False)
    order = paths or description_length_order(values**2, max(matrix.shape), min(MAX_PATHS, len(matrix) - 1))
    return path_estimate(problem, comb.delays(tls_esprit(vectors[:order].T)) if order else np.zeros(0))
