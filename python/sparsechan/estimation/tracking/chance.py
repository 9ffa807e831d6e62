"""What noise alone can do."""

from typing import TypeVar

from sparsechan.arrays import FloatArray

Counts = TypeVar("Counts", float, FloatArray)


def chance_limit(count: Counts, deviations: float) -> Counts:
    """What the mean of `count` exponential variables of unit mean exceeds as rarely as a normal one does `deviations`.

    This is Wilson and Hilferty's approximation.
    """
    return (1 - 1 / (9 * count) + deviations / (3 * count**0.5)) ** 3
