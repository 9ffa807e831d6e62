"""Checks of the methods' options."""

import numbers
import reprlib
from typing import Any

from sparsechan.checks import whole_number

MAX_GIVEN_PATHS = 256


def real_number(name: str, value: Any, low: float, high: float) -> float:
    """Return `value` as a float, if it is a number from `low` to `high`."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and low <= float(value) <= high:
        return float(value)
    raise ValueError(f"{name} must be a number from {low:g} to {high:g}, not {reprlib.repr(value)}")


def path_count(paths: Any, most: int) -> int:
    """Return the option `paths`, if these pilots can show that many."""
    return whole_number("paths, with this many pilots,", paths, 1, min(most, MAX_GIVEN_PATHS))
