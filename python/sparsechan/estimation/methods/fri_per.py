"""`fri-per`: `fri-perk` with a full SVD in place of the Lanczos steps. Its time grows as the cube of the pilots."""

from scipy.linalg import svd

from sparsechan.arrays import ComplexArray
from sparsechan.estimation.fitting.subspace import block_toeplitz
from sparsechan.estimation.methods.fri_perk import estimate_with
from sparsechan.estimation.problem import Problem
from sparsechan.estimation.results import Estimate
from sparsechan.kernel.lanczos import per_order


def estimate(problem: Problem, paths: int | None = None, strict_per: bool = False) -> Estimate:
    """The options are those of `fri-perk`."""
    decomposition = None

    def full_svd(comb: ComplexArray, rows: int, max_order: int, slack: float | None, after: int) -> ComplexArray:
        nonlocal decomposition
        if decomposition is None:  # LAPACK is quicker on the tall matrix.
            decomposition = svd(block_toeplitz(comb, rows, "fri-per").T, full_matrices=False, check_finite=False)
        _, values, vectors = decomposition
        return vectors[: max_order if slack is None else per_order(values, max_order, slack, after)].T

    return estimate_with(full_svd, "fri-per", problem, paths, strict_per)
