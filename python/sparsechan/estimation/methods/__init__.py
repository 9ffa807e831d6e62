"""The names of the methods. Each has a file here, with `estimate(problem: Problem, **options) -> Estimate`.

The build reads this file for Companion's menus, so it imports nothing.
"""

SYMBOL_METHODS = (
    "auto", "fri-perk", "fri-per", "annihilating", "esprit-mimo", "ra-ormp", "spectral", "ml-taps", "lowpass", "linear",
)  # fmt: skip
GRID_METHODS = (*SYMBOL_METHODS, "irregular-cg")
