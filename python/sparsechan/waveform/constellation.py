"""Gray-coded square constellations of unit mean power, by name, and those of a user's own, as their points."""

import reprlib
from functools import cache
from typing import Any

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.checks import one_of

BITS_PER_POINT = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}
MAX_BITS = 12
MAX_AMPLITUDE = 1e3  # Points are in the units of the pilots, whose amplitude is about one.

Constellation = str | tuple[complex, ...]


def checked_constellation(given: Any) -> Constellation:
    """Return a name, or the points in the order of their bits."""
    if isinstance(given, str):
        return one_of("constellation", given, BITS_PER_POINT)
    try:
        own = tuple(map(complex, given))
    except (TypeError, ValueError):
        raise ValueError(f"constellation must be a name or a list of points, not {reprlib.repr(given)}") from None
    if len(own) not in (2 << bits for bits in range(MAX_BITS)):
        raise ValueError(f"a constellation needs 2, 4, 8 and so on up to {1 << MAX_BITS} points, not {len(own)}")
    if len(set(own)) < len(own) or not all(abs(point.real) + abs(point.imag) < MAX_AMPLITUDE for point in own):
        raise ValueError(f"a constellation's points must all differ, and be below {MAX_AMPLITUDE:g}")
    return own


def bits_per_point(constellation: Constellation) -> int:
    return BITS_PER_POINT[constellation] if isinstance(constellation, str) else len(constellation).bit_length() - 1


@cache
def axis_levels(name: str) -> FloatArray:
    """The amplitudes along one axis, indexed by that axis's bits. They rise in Gray order, as in 802.11."""
    bits = BITS_PER_POINT[one_of("constellation", name, BITS_PER_POINT)]
    rank = np.arange(1 << max(bits // 2, 1))
    levels = np.empty(len(rank))
    levels[rank ^ (rank >> 1)] = 2 * rank - rank[-1]
    levels /= np.sqrt(np.mean(levels**2) * min(bits, 2))
    levels.setflags(write=False)
    return levels


def points(constellation: Constellation) -> ComplexArray:
    """All points, indexed by their bits, first bit highest. In a named one, the first half of the bits sets I."""
    if not isinstance(constellation, str):
        return np.array(constellation, np.complex64)
    levels = axis_levels(constellation)
    return (levels if constellation == "bpsk" else np.add.outer(levels, 1j * levels).ravel()).astype(np.complex64)


def split_axes(constellation: ComplexArray) -> ComplexArray:
    """Return axes[axis, value]: I and Q apart where each point is one value of each, or else all points as one axis."""
    real, imag = np.unique(constellation.real), np.unique(constellation.imag)
    square = len(real) == len(imag) and len(real) * len(imag) == len(constellation)
    return np.array([real, 1j * imag] if square else [constellation], np.complex64)
