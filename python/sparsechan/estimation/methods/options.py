"""Checks of the methods' options."""

from typing import Any

from sparsechan.checks import whole_number

MAX_GIVEN_PATHS = 256


def path_count(paths: Any, most: int) -> int:
    """Return the option `paths`, if these pilots can show that many."""
    return whole_number("paths, with this many pilots,", paths, 1, min(most, MAX_GIVEN_PATHS))
