"""`fri-perk`: Y. Barbotin and M. Vetterli, "Fast and Robust Parametric Estimation of Jointly Sparse Channels".

Lanczos steps find the leading subspace of the links' block-Toeplitz matrix, while the partial effective rank (PER)
chooses its size. ESPRIT gives the common delays, and least squares each link's gains. A channel that is not sparse
goes to lowpass interpolation. The method is the subject of patent application US 2013/0243046 A1.
"""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.estimation.fitting.comb import as_comb
from sparsechan.estimation.fitting.flat_filter import filter_tables
from sparsechan.estimation.fitting.noise import noise_tables
from sparsechan.estimation.fitting.path_fit import max_sparse_paths, path_estimate
from sparsechan.estimation.fitting.subspace import MAX_PATHS, esprit
from sparsechan.estimation.methods import lowpass
from sparsechan.estimation.methods.options import path_count
from sparsechan.estimation.problem import Problem
from sparsechan.estimation.results import Estimate
from sparsechan.estimation.runs import Estimates, RunSolver, one_by_one
from sparsechan.kernel import native
from sparsechan.kernel.lanczos import PER_SPAN, leading_subspace
from sparsechan.kernel.threads import thread_count

PER_SLACK = 0.02
PER_TRIES = 3
SPARSE_MARGIN = 1.1  # Paths that were chosen to fit the pilots seem a little better than they are.
TOLERANCE = 1e-2  # The noise moves the singular vectors by more than this.

# Takes comb[link, pilot], the rows, the largest order, PER's slack or None for that order, and the order after which
# PER starts to look. Gives basis[row, path].
SubspaceFinder = Callable[[ComplexArray, int, int, float | None, int], ComplexArray]


def estimate(problem: Problem, paths: int | None = None, strict_per: bool = False) -> Estimate:
    """`paths` fixes the order, and turns the fallback off.

    The order is the first minimum of PER's increments. Two safeguards are added, which `strict_per` takes away. At a
    high SNR the increments sink slowly all along the noise, so a very small fall counts as none. Paths of equal power
    can make a false minimum among them, so one that leaves a part of the channel unexplained is passed over.
    """
    return estimate_with(_lanczos, "fri-perk", problem, paths, strict_per)


def prepare(layout: Problem, paths: int | None = None, strict_per: bool = False) -> RunSolver:
    """`estimate` for runs of symbols with those pilots, in the kernel. Without the kernel, `estimate` is its twin."""
    if native is None:
        return one_by_one(partial(estimate, paths=paths, strict_per=strict_per), layout)
    comb = as_comb(layout, "fri-perk")
    rows = len(comb.carriers) // 2 + 1
    tries, slack = _safeguards(strict_per)
    taps, bins = lowpass.taps_and_bins(layout, comb)
    solve = native.FriPerk(SimpleNamespace(
        pilots=layout.pilots, carriers=layout.carriers, spacing=layout.spacing, sources=comb.sources, step=comb.step,
        earliest=layout.window.earliest(comb.period) * layout.spacing, window_share=layout.window.width / comb.period,
        max_order=_max_order(layout, rows) if paths is None else path_count(paths, rows - 1),
        max_sparse=max_sparse_paths(layout), tries=tries, slack=slack if paths is None else None,
        noise=noise_tables(layout), filling=filter_tables(comb.gaps(layout)), spectral=filter_tables(layout),
        lowpass_taps=taps, lowpass_bins=bins, threaded=thread_count() > 1,
    ))  # fmt: skip
    return lambda observed: Estimates(*solve(observed))


def _safeguards(strict_per: bool) -> tuple[int, float]:
    return (1, 0.0) if strict_per else (PER_TRIES, PER_SLACK)


def _max_order(problem: Problem, rows: int) -> int:
    return min(max_sparse_paths(problem) + PER_SPAN, MAX_PATHS, rows - 1)


def _lanczos(comb: ComplexArray, rows: int, max_order: int, slack: float | None, after: int) -> ComplexArray:
    return leading_subspace(comb, rows, max_order=max_order, tolerance=TOLERANCE, per_slack=slack, per_after=after)[1]


def estimate_with(find: SubspaceFinder, method: str, problem: Problem, paths: int | None, strict_per: bool) -> Estimate:
    """The method around the subspace step, which is all that `fri-per` does differently."""
    comb = as_comb(problem, method)
    rows = len(comb.carriers) // 2 + 1
    if paths is not None:
        basis = find(comb.values, rows, path_count(paths, rows - 1), None, 0)
        return path_estimate(problem, comb.delays(esprit(basis)))[0]
    (tries, slack), order, tried = _safeguards(strict_per), 0, []
    for _ in range(tries):
        basis = find(comb.values, rows, _max_order(problem, rows), slack, order)
        if not (order := basis.shape[1]):
            break
        found, misfit = path_estimate(problem, comb.delays(esprit(basis)))
        if found.sparse and not misfit:
            return found
        tried.append(found)
        if not misfit:
            break
    return _or_lowpass(problem, tried, problem.window.width / comb.period)


def _or_lowpass(problem: Problem, tried: list[Estimate], window_share: float) -> Estimate:
    """The best of the sparse estimates `tried`, or lowpass interpolation if that is expected to serve better."""
    if not tried:
        return lowpass.estimate(problem)
    best = min(tried, key=lambda found: found.error_variance.mean())
    noise = float(best.noise_variance.mean())
    signal = float(np.mean(abs(problem.observed) ** 2)) - noise
    error = _error_of_shape(best, signal, SPARSE_MARGIN)
    if signal > 0 and error <= 1 / (1 / signal + 1 / (window_share * noise)):  # Lowpass keeps the window's noise.
        return best
    fallback = lowpass.estimate(problem)
    return best if error < _error_of_shape(fallback, signal, 1) else fallback


def _error_of_shape(found: Estimate, signal: float, margin: float) -> float:
    """The error that would be left at the best scale. Deep in noise, zero has a small error but detects nothing."""
    power, error = float(np.mean(abs(found.response) ** 2)) or signal, margin * float(found.error_variance.mean())
    return signal - max(power + signal - error, 0) ** 2 / (4 * power) if power else 0.0
