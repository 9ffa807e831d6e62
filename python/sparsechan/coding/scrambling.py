"""The pseudo-random sequences that LTE and NR share (TS 36.211, 7.2; TS 38.211, 5.2.1)."""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from sparsechan.arrays import ComplexArray, FloatArray, IntArray

GOLD_BITS = 31
GOLD_SKIPPED = 1600


def shift_register(start: ArrayLike, taps: tuple[int, ...], count: int) -> IntArray:
    """Continue `start[bit, ...]` to `count` bits by x(n + len(start)) = the sum of x(n + tap), modulo 2."""
    state = np.asarray(start, np.uint8)
    bits = np.zeros((count, *state.shape[1:]), np.uint8)
    bits[: len(state)] = state
    order, run = len(state), len(state) - max(taps)  # That many new bits do not depend on each other.
    for n in range(0, count - order, run):
        new = bits[n + order : n + order + run]
        for tap in taps:
            new ^= bits[n + tap : n + tap + len(new)]
    return bits


@cache
def _gold_parts(count: int) -> tuple[IntArray, FloatArray]:
    """The first register's output, and the second's for each bit of the seed alone."""
    identity = np.eye(GOLD_BITS)
    first = shift_register(identity[:, :1], (0, 3), GOLD_SKIPPED + count)
    second = shift_register(identity, (0, 1, 2, 3), GOLD_SKIPPED + count)
    return first[GOLD_SKIPPED:, 0], second[GOLD_SKIPPED:].T.astype(np.float32)


def gold(seeds: ArrayLike, count: int) -> IntArray:
    """Return the pseudo-random bits[..., count] of each seed."""
    first, second = _gold_parts(count)
    seed_bits = (np.asarray(seeds, np.int64)[..., None] >> np.arange(GOLD_BITS)) & 1
    return ((seed_bits.astype(np.float32) @ second).astype(np.uint8) ^ first) & 1


def qpsk(bits: IntArray) -> ComplexArray:
    """Map pairs of bits along the last axis as 3GPP does: 0 is positive."""
    return ((1 - 2 * np.ascontiguousarray(bits, np.float32)) / np.float32(np.sqrt(2))).view(np.complex64)
