"""LTE's synchronisation sequences (TS 36.211, 6.11)."""

from functools import cache

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.coding.scrambling import shift_register

SECTORS = 3
GROUPS = 168
PSS_ROOTS = (25, 29, 34)
SYNC_CARRIERS = np.r_[-31:0, 1:32]


@cache
def pss(sector: int) -> ComplexArray:
    """The primary synchronisation signal on SYNC_CARRIERS."""
    n = SYNC_CARRIERS + 31
    return np.exp(-1j * np.pi * PSS_ROOTS[sector] * n * (n + 1) / 63).astype(np.complex64)


@cache
def sss(sector: int) -> FloatArray:
    """The secondary synchronisation signals[group, half frame, subcarrier] of the cells 3 * group + sector."""
    s, c, z = (1.0 - 2.0 * shift_register([0, 0, 0, 0, 1], taps, 31) for taps in ((0, 2), (0, 3), (0, 1, 2, 4)))
    group, n = np.arange(GROUPS)[:, None], np.arange(31)
    q = (group + (group // 30) * (group // 30 + 1) // 2) // 30
    m = group + q * (q + 1) // 2
    shifts = m % 31, (m % 31 + m // 31 + 1) % 31
    signals = np.empty((GROUPS, 2, 62), np.float32)
    for half, (even, odd) in enumerate((shifts, shifts[::-1])):
        signals[:, half, 0::2] = s[(n + even) % 31] * c[(n + sector) % 31]
        signals[:, half, 1::2] = s[(n + odd) % 31] * c[(n + sector + 3) % 31] * z[(n + even % 8) % 31]
    return signals
