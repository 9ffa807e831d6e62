"""Gray-coded square constellations of unit mean power."""

from functools import cache

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.checks import one_of

BITS_PER_POINT = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}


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


def points(name: str) -> ComplexArray:
    """All points, indexed by their bits, first bit highest. The first half of the bits sets I, and the rest Q."""
    levels = axis_levels(name)
    return (levels if name == "bpsk" else np.add.outer(levels, 1j * levels).ravel()).astype(np.complex64)


def split_axes(constellation: ComplexArray) -> ComplexArray:
    """Return axes[axis, value]: I and Q apart where each point is one value of each, or else all points as one axis."""
    real, imag = np.unique(constellation.real), np.unique(constellation.imag)
    square = len(real) == len(imag) and len(real) * len(imag) == len(constellation)
    return np.array([real, 1j * imag] if square else [constellation], np.complex64)
