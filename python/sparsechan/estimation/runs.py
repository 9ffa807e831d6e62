"""Calling a one-symbol method: once, or over a run of pilot symbols that have the same pilots."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray
from sparsechan.estimation.problem import Problem
from sparsechan.estimation.results import Estimate


class Estimates(NamedTuple):
    """The fields of an Estimate, each with a first axis of symbols."""

    response: ComplexArray
    error_variance: FloatArray
    noise_variance: FloatArray
    delays: Sequence[ArrayLike]
    powers: Sequence[ArrayLike]
    sparse: BoolArray


RunSolver = Callable[[ComplexArray], Estimates]  # Takes observed[symbol, link, pilot].


def one_by_one(solve: Callable[[Problem], Estimate], layout: Problem) -> RunSolver:
    """Call `solve` for each symbol. `layout` gives all of the problem but what was observed."""

    def run(observed: ComplexArray) -> Estimates:
        found = [solve_at_unit_power(solve, replace(layout, observed=values)) for values in observed]
        return Estimates(
            np.array([own.response for own in found]), np.array([own.error_variance for own in found]),
            np.array([own.noise_variance for own in found]), [own.delays for own in found],
            [own.powers for own in found], np.array([own.sparse for own in found]),
        )  # fmt: skip

    return run


def solve_at_unit_power(solve: Callable[..., Estimate], problem: Problem, **options: Any) -> Estimate:
    """Hand a method values of about unit power, so that none has to mind overflow or an absolute threshold."""
    values, pilots, wanted = problem.observed, problem.pilots, problem.carriers
    peak = float(np.abs(values.ravel().view(np.float64)).max())
    if not math.isfinite(peak):
        link, pilot = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(f"observed is not finite on link {link}, carrier {pilots[pilot]}; leave that pilot out")
    if peak == 0:
        shape, none = (len(values), len(wanted)), np.zeros(0)
        return Estimate(np.zeros(shape, complex), np.zeros(shape), np.zeros(len(values)), none, none, sparse=False)
    scale = 2.0 ** (math.frexp(peak)[1] - 2)
    found = solve(Problem(values * (1 / scale), pilots, wanted, problem.spacing, problem.window), **options)
    power = scale * scale
    return Estimate(
        _scaled(found.response, scale), _scaled(found.error_variance, power), found.noise_variance * power,
        found.delays, found.powers * power, bool(found.sparse),
    )  # fmt: skip


def _scaled(values: ComplexArray, factor: float) -> ComplexArray:
    """In place if the array is the method's own: fresh memory for a copy can cost more than the whole estimate."""
    if not (values.flags.owndata and values.flags.carray and values.dtype in (np.complex128, np.float64)):
        return values * factor
    parts = values.view(np.float64)
    parts *= factor
    return values
