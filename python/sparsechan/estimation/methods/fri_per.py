"""`fri-per`: `fri-perk` with a full SVD in place of the Lanczos steps. Its time grows as the cube of the pilots."""

from scipy.linalg import svd

from sparsechan.arrays import ComplexArray
from sparsechan.estimation.methods.fri_perk import PER_SLACK, estimate_with
from sparsechan.estimation.problem import Problem
from sparsechan.estimation.results import Estimate
from sparsechan.estimation.subspace import block_toeplitz
from sparsechan.kernel.lanczos import per_order


def estimate(problem: Problem, paths: int | None = None, per_slack: float = PER_SLACK) -> Estimate:
    """The options are those of `fri-perk`."""
    return estimate_with(_full_svd, "fri-per", problem, paths, per_slack)


def _full_svd(comb: ComplexArray, rows: int, max_order: int, per_slack: float | None) -> ComplexArray:
    # LAPACK is quicker on the tall matrix.
    _, values, vectors = svd(block_toeplitz(comb, rows, "fri-per").T, full_matrices=False, check_finite=False)
    return vectors[: max_order if per_slack is None else per_order(values, max_order, per_slack)].T
