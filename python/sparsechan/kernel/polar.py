"""Successive-cancellation list decoding of a polar code, with min-sum ratios (Balatsoukas-Stimming et al., 2015)."""

import numpy as np

from sparsechan.arrays import BoolArray, FloatArray, IntArray
from sparsechan.kernel import with_native

PATHS = 8  # The list size that 3GPP assumed in choosing its codes.
UNBORN = np.float32(1e30)  # The penalty of the paths that the first few bits have not yet made.


def polar_list_twin(ratios: FloatArray, free: BoolArray) -> IntArray:
    """Return bits[path, free bit] of the likeliest words, best first.

    `ratios[coded bit]` are finite, and positive for a zero. The inputs that are not `free` are frozen to zero.
    """
    size = len(ratios)
    if np.shape(ratios) != np.shape(free) or size < 1 or size & size - 1:
        raise ValueError("ratios and free must have the same length, a power of two")
    penalties = np.where(np.arange(PATHS), UNBORN, np.float32(0))
    words, same = np.zeros((PATHS, 0), np.uint8), np.arange(PATHS)

    def decode(soft: FloatArray, first: int) -> tuple[BoolArray, IntArray]:
        """Return a subcode's coded[path, bit], and the earlier path that each continues."""
        nonlocal penalties, words
        half = soft.shape[1] // 2
        if not free[first : first + soft.shape[1]].any():
            penalties = penalties + np.maximum(-soft, 0).sum(axis=1)
            return np.zeros(soft.shape, bool), same
        if not half:
            forks = np.r_[penalties + np.maximum(-soft[:, 0], 0), penalties + np.maximum(soft[:, 0], 0)]
            kept = np.argsort(forks, kind="stable")[:PATHS]
            bits, parents = np.divmod(kept, PATHS)
            penalties, words = forks[kept], np.column_stack([words[parents], bits.astype(np.uint8)])
            return bits[:, None] > 0, parents
        upper, lower = soft[:, :half], soft[:, half:]
        left, parents = decode(np.maximum(np.minimum(upper, lower), -np.maximum(upper, lower)), first)
        right, later = decode(lower[parents] + np.where(left, -upper[parents], upper[parents]), first + half)
        return np.hstack([left[later] ^ right, right]), parents[later]

    decode(np.tile(np.asarray(ratios, np.float32), (PATHS, 1)), 0)
    return words[np.argsort(penalties, kind="stable")]


polar_list = with_native("polar_list", polar_list_twin)
