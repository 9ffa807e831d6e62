"""LTE's turbo code, for blocks as long as system information needs (TS 36.212, 5.1.3.2)."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from sparsechan.arrays import FloatArray, IntArray
from sparsechan.kernel.turbo import MEMORY, turbo_extrinsic

TAIL_BITS = 4 * MEMORY  # An input and a parity bit for each step that empties either encoder.
ITERATIONS = 8
EXTRINSIC_SCALE = 0.75  # Max-log-MAP overstates what it has learned.
FEEDBACK_RESPONSE = (1, 0, 1, 1, 1, 0, 0)  # One period of 1 / (1 + D² + D³).

# The interleaver's linear and quadratic coefficients, for each block size (table 5.1.3-3).
BLOCK_SIZES = (*range(40, 512, 8), *range(512, 1024, 16), *range(1024, 2048, 32), *range(2048, 2304, 64))
LINEAR = (
    3, 7, 19, 7, 7, 11, 5, 11, 7, 41, 103, 15, 9, 17, 9, 21, 101, 21, 57, 23, 13, 27, 11, 27, 85, 29, 33, 15, 17, 33,
    103, 19, 19, 37, 19, 21, 21, 115, 193, 21, 133, 81, 45, 23, 243, 151, 155, 25, 51, 47, 91, 29, 29, 247, 29, 89, 91,
    157, 55, 31, 17, 35, 227, 65, 19, 37, 41, 39, 185, 43, 21, 155, 79, 139, 23, 217, 25, 17, 127, 25, 239, 17, 137,
    215, 29, 15, 147, 29, 59, 65, 55, 31, 17, 171, 67, 35, 19, 39, 19, 199, 21, 211, 21, 43, 149, 45, 49, 71, 13, 17,
    25, 183, 55, 127, 27, 29, 29, 57, 45, 31, 59, 185, 113, 31, 17, 171, 209,
)  # fmt: skip
QUADRATIC = (
    10, 12, 42, 16, 18, 20, 22, 24, 26, 84, 90, 32, 34, 108, 38, 120, 84, 44, 46, 48, 50, 52, 36, 56, 58, 60, 62, 32,
    198, 68, 210, 36, 74, 76, 78, 120, 82, 84, 86, 44, 90, 46, 94, 48, 98, 40, 102, 52, 106, 72, 110, 168, 114, 58, 118,
    180, 122, 62, 84, 64, 66, 68, 420, 96, 74, 76, 234, 80, 82, 252, 86, 44, 120, 92, 94, 48, 98, 80, 102, 52, 106, 48,
    110, 112, 114, 58, 118, 60, 122, 124, 84, 64, 66, 204, 140, 72, 74, 76, 78, 240, 82, 252, 86, 88, 60, 92, 846, 48,
    28, 80, 102, 104, 954, 96, 110, 112, 114, 116, 354, 120, 610, 124, 420, 64, 66, 136, 420,
)  # fmt: skip


@cache
def interleaver(count: int) -> IntArray:
    """Which of a block's `count` bits the second encoder takes in each step."""
    if count not in BLOCK_SIZES:
        raise ValueError(f"the turbo code has no block of {count} bits")
    row, steps = BLOCK_SIZES.index(count), np.arange(count)
    return (LINEAR[row] * steps + QUADRATIC[row] * steps**2) % count


def turbo_encode(bits: IntArray) -> IntArray:
    """Return each bit with its two parity bits, and then the tails."""
    first, second = _recursive(bits), _recursive(bits[interleaver(len(bits))])
    body = np.column_stack([first[:-MEMORY], second[:-MEMORY, 1]])
    return np.concatenate([body.ravel(), first[-MEMORY:].ravel(), second[-MEMORY:].ravel()]).astype(np.uint8)


def turbo_guesses(soft: FloatArray) -> Iterator[IntArray]:
    """Yield the bits after each iteration on `soft[coded bit]`, of any scale, until the caller's checksum passes."""
    soft = (soft / (abs(soft).max() or 1)).astype(np.float32)
    (own, *parities), tails = soft[:-TAIL_BITS].reshape(-1, 3).T, soft[-TAIL_BITS:].reshape(2, MEMORY, 2)
    orders, learned = (np.arange(len(own)), interleaver(len(own))), np.zeros_like(own)
    checks = [np.concatenate([parity, tail[:, 1]]) for parity, tail in zip(parities, tails, strict=True)]
    for _ in range(ITERATIONS):
        for order, check, tail in zip(orders, checks, tails, strict=True):
            given = own + learned
            extrinsic = turbo_extrinsic(np.concatenate([given[order], tail[:, 0]]), check)
            learned[order] = EXTRINSIC_SCALE * extrinsic[:-MEMORY]
        yield (given + learned > 0).view(np.uint8)


def _recursive(bits: IntArray) -> IntArray:
    """One encoder's input and parity bit [step, 2], with the steps that empty it."""
    register = np.convolve(bits, np.resize(FEEDBACK_RESPONSE, len(bits)))[: len(bits)] & 1
    return np.column_stack([np.convolve(register, taps) & 1 for taps in ((1, 0, 1, 1), (1, 1, 0, 1))])
