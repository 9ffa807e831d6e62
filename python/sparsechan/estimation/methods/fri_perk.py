"""`fri-perk`: Y. Barbotin and M. Vetterli, "Fast and Robust Parametric Estimation of Jointly Sparse Channels".

Lanczos steps find the leading subspace of the links' block-Toeplitz matrix, while the partial effective rank (PER)
chooses its size. ESPRIT gives the common delays, and least squares each link's gains. A channel that is not sparse
goes to lowpass interpolation. The method is the subject of patent application US 2013/0243046 A1.
"""

from collections.abc import Callable

from sparsechan.arrays import ComplexArray
from sparsechan.estimation.comb import as_comb
from sparsechan.estimation.methods import lowpass
from sparsechan.estimation.options import path_count, real_number
from sparsechan.estimation.path_fit import max_sparse_paths, path_estimate
from sparsechan.estimation.problem import Problem
from sparsechan.estimation.results import Estimate
from sparsechan.estimation.subspace import MAX_PATHS, esprit
from sparsechan.kernel.lanczos import PER_SPAN, leading_subspace

PER_SLACK = 0.02
TOLERANCE = 1e-2  # The noise moves the singular vectors by more than this.

# Takes comb[link, tooth], the rows, the largest order, and PER's slack or None for that order; gives basis[row, path].
SubspaceFinder = Callable[[ComplexArray, int, int, float | None], ComplexArray]


def estimate(problem: Problem, paths: int | None = None, per_slack: float = PER_SLACK) -> Estimate:
    """`paths` fixes the order, and turns the fallback off.

    PER stops where its increments stop falling. At a high SNR they keep sinking a little along the noise, so a fall of
    less than `per_slack` times the fall so far counts as none. Zero gives the rule exactly as published.
    """
    return estimate_with(_lanczos, "fri-perk", problem, paths, per_slack)


def _lanczos(comb: ComplexArray, rows: int, max_order: int, per_slack: float | None) -> ComplexArray:
    return leading_subspace(comb, rows, max_order=max_order, tolerance=TOLERANCE, per_slack=per_slack)[1]


def estimate_with(find: SubspaceFinder, method: str, problem: Problem, paths: int | None, per_slack: float) -> Estimate:
    """The method around the subspace step, which is all that `fri-per` does differently."""
    comb = as_comb(problem, method)
    rows, slack = len(comb.carriers) // 2 + 1, real_number("per_slack", per_slack, 0, 1)
    if paths is not None:
        basis = find(comb.values, rows, path_count(paths, rows - 1), None)
        return path_estimate(problem, comb.delays(esprit(basis)))[0]
    basis = find(comb.values, rows, min(max_sparse_paths(problem) + PER_SPAN, MAX_PATHS, rows - 1), slack)
    if not basis.shape[1]:
        return lowpass.estimate(problem)
    found, misfit = path_estimate(problem, comb.delays(esprit(basis)))
    if not misfit:
        return found
    return min(found, lowpass.estimate(problem), key=lambda candidate: candidate.error_variance.sum())
