"""A one-symbol method over a run of pilot symbols that have the same pilots."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray
from sparsechan.estimation.problem import Problem
from sparsechan.estimation.results import Estimate
from sparsechan.estimation.symbol import solve_at_unit_power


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
