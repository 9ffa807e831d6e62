"""Stored I/Q pairs to complex64."""

from collections.abc import Sequence

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray
from sparsechan.kernel import with_native

BLANK_BLOCK = 64  # Samples. So many zeros in a row are no accident of a coarse converter.


def unpack_numpy(stored: np.ndarray, outputs: Sequence[ComplexArray], zero: float, scale: float) -> BoolArray:
    """Write (stored[antenna, n, 2] - zero) * scale to the start of each antenna's contiguous complex64 output.

    Returns suspect[antenna]: whether a sample is not finite, or one of the blocks of BLANK_BLOCK samples is all zero.
    """
    antennas, count, _ = stored.shape
    suspect = np.zeros(antennas, bool)
    exact = np.float32 if stored.itemsize <= 2 or stored.dtype.char == "f" else np.float64
    for antenna, output in enumerate(outputs):
        values = output[:count].view(np.float32)
        with np.errstate(over="ignore", invalid="ignore"):
            pairs = np.subtract(stored[antenna], zero, dtype=exact) if zero else stored[antenna]
            np.multiply(pairs, scale, out=values.reshape(count, 2), dtype=exact)
        filled = np.logical_or.reduceat(values != 0, np.arange(0, 2 * count, 2 * BLANK_BLOCK))
        suspect[antenna] = not (filled.all() and np.isfinite(values).all())
    return suspect


unpack = with_native("unpack", unpack_numpy)
