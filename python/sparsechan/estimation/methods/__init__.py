"""The estimators, by name. Each file holds one, as `estimate(problem: Problem, **options) -> Estimate`."""

import importlib
from collections.abc import Callable

from sparsechan.checks import one_of
from sparsechan.estimation.results import Estimate

SYMBOL_METHODS = (
    "auto", "fri-perk", "fri-per", "annihilating", "esprit-mimo", "ra-ormp", "spectral", "ml-taps", "lowpass", "linear",
)  # fmt: skip
GRID_METHODS = (*SYMBOL_METHODS, "irregular-cg")


def symbol_method(name: str) -> Callable[..., Estimate]:
    """Return the one-symbol estimator of that name."""
    if name in GRID_METHODS and name not in SYMBOL_METHODS:
        raise ValueError(f"{name} works on many symbols at once; use estimate_grid, or method='auto'")
    module = importlib.import_module(f"{__name__}.{one_of('method', name, SYMBOL_METHODS).replace('-', '_')}")
    return module.estimate
