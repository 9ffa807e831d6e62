"""LTE's scrambling, reference and synchronisation sequences (TS 36.211, 6.10.1, 6.11 and 7.2)."""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from sparsechan.arrays import ComplexArray, FloatArray, IntArray

GOLD_BITS = 31
GOLD_SKIPPED = 1600
SECTORS = 3
GROUPS = 168
PSS_ROOTS = (25, 29, 34)
SYNC_CARRIERS = np.r_[-31:0, 1:32]


def _shift_register(start: ArrayLike, taps: tuple[int, ...], count: int) -> IntArray:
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
    first = _shift_register(identity[:, :1], (0, 3), GOLD_SKIPPED + count)
    second = _shift_register(identity, (0, 1, 2, 3), GOLD_SKIPPED + count)
    return first[GOLD_SKIPPED:, 0], second[GOLD_SKIPPED:].T.astype(np.float32)


def gold(seeds: ArrayLike, count: int) -> IntArray:
    """Return the pseudo-random bits[..., count] of each seed."""
    first, second = _gold_parts(count)
    seed_bits = (np.asarray(seeds, np.int64)[..., None] >> np.arange(GOLD_BITS)) & 1
    return ((seed_bits.astype(np.float32) @ second).astype(np.uint8) ^ first) & 1


def qpsk(bits: IntArray) -> ComplexArray:
    """Map pairs of bits along the last axis as LTE does: 0 is positive."""
    return ((1 - 2 * np.ascontiguousarray(bits, np.float32)) / np.float32(np.sqrt(2))).view(np.complex64)


@cache
def pss(sector: int) -> ComplexArray:
    """The primary synchronisation signal on SYNC_CARRIERS."""
    n = SYNC_CARRIERS + 31
    return np.exp(-1j * np.pi * PSS_ROOTS[sector] * n * (n + 1) / 63).astype(np.complex64)


@cache
def sss(sector: int) -> FloatArray:
    """The secondary synchronisation signals[group, half frame, carrier] of the cells 3 * group + sector."""
    s, c, z = (1.0 - 2.0 * _shift_register([0, 0, 0, 0, 1], taps, 31) for taps in ((0, 2), (0, 3), (0, 1, 2, 4)))
    group, n = np.arange(GROUPS)[:, None], np.arange(31)
    q = (group + (group // 30) * (group // 30 + 1) // 2) // 30
    m = group + q * (q + 1) // 2
    shifts = m % 31, (m % 31 + m // 31 + 1) % 31
    signals = np.empty((GROUPS, 2, 62), np.float32)
    for half, (even, odd) in enumerate((shifts, shifts[::-1])):
        signals[:, half, 0::2] = s[(n + even) % 31] * c[(n + sector) % 31]
        signals[:, half, 1::2] = s[(n + odd) % 31] * c[(n + sector + 3) % 31] * z[(n + even % 8) % 31]
    return signals
