"""What a synchronisation signal block (SSB) holds, and when a cell sends it (TS 38.211, 7.4; TS 38.213, 4.1)."""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from sparsechan.coding.scrambling import gold, qpsk, shift_register
from sparsechan.standards.nr.numerology import HALF_FRAME_S, symbol_times

SYMBOLS, SUBCARRIERS = 4, 240  # Of a block. Its frequency is that of subcarrier 120.
PSS_ROW, SSS_ROW = 0, 2
SYNC_LENGTH = 127
SYNC = slice(56, 56 + SYNC_LENGTH)  # The subcarriers of both synchronisation signals.
PBCH_BESIDE_SSS = 48  # Subcarriers at each end of the SSS's symbol.
SECTORS, GROUPS = 3, 336
SECTOR_SHIFT = 43  # Subcarriers by which each sector's PSS is rotated.
BEAMS, FEW_BEAMS = 8, 4  # A cell below 6 GHz has room for one of these numbers of blocks in a half frame.

# The first symbol of each block in a half frame. Case A is for 15 kHz, and a band at 30 kHz has B or C.
CASE_A_AND_C, CASE_B = (2, 8, 16, 22, 30, 36, 44, 50), (4, 8, 16, 20, 32, 36, 44, 48)

# The blocks of one cell are of twelve kinds. Kinds 0 to 7 are those of that index. A cell with room for only four
# marks the second half frame in their DM-RS, which makes kinds 8 to 11.
KINDS = BEAMS + FEW_BEAMS


class Place(NamedTuple):
    """Where the block of that `beam` may be: `time` seconds after another."""

    time: float
    beam: int


def kinds_of(index: int, second_half: bool) -> tuple[int, ...]:
    """The kinds that a block may be of."""
    return (index, BEAMS + index) if second_half and index < FEW_BEAMS else (index,)


def kind_times(spacing: float) -> FloatArray:
    """When each kind of block starts in a frame, in case A or C, with its prefix."""
    first = symbol_times(np.array(CASE_A_AND_C), spacing)
    return np.r_[first, HALF_FRAME_S + first[:FEW_BEAMS]]


def places_round(index: int, spacing: float) -> list[Place]:
    """Where a half frame's blocks may be, relative to the one of that index. One block does not tell B from C."""
    places: set[Place] = set()
    for case in (CASE_A_AND_C,) if spacing < 30e3 else (CASE_B, CASE_A_AND_C):
        times = symbol_times(np.array(case), spacing)
        places |= {Place(round(float(time - times[index]), 12), other) for other, time in enumerate(times)}
    return sorted(places)


@cache
def pss() -> FloatArray:
    """The primary synchronisation signals[sector, subcarrier]."""
    signs = 1 - 2 * shift_register([0, 1, 1, 0, 1, 1, 1], (0, 4), SYNC_LENGTH).astype(np.float32)
    return np.array([np.roll(signs, -SECTOR_SHIFT * sector) for sector in range(SECTORS)])


@cache
def sss(sector: int) -> FloatArray:
    """The secondary synchronisation signals[group, subcarrier] of the cells 3 * group + sector."""
    first, second = (
        1 - 2 * shift_register([1, 0, 0, 0, 0, 0, 0], (0, tap), SYNC_LENGTH).astype(np.float32) for tap in (4, 1)
    )
    (coarse, fine), n = np.divmod(np.arange(GROUPS)[:, None], 112), np.arange(SYNC_LENGTH)
    return first[(n + 15 * coarse + 5 * sector) % SYNC_LENGTH] * second[(n + fine) % SYNC_LENGTH]


def broadcast_elements(cell_id: int) -> tuple[BoolArray, BoolArray]:
    """Where the broadcast channel has its data[symbol, subcarrier], and where its DM-RS."""
    used = np.ones((SYMBOLS, SUBCARRIERS), bool)
    used[PSS_ROW] = used[SSS_ROW, PBCH_BESIDE_SSS:-PBCH_BESIDE_SSS] = False
    comb = np.arange(SUBCARRIERS) % 4 == cell_id % 4
    return used & ~comb, used & comb


@lru_cache(maxsize=64)
def pilots(cell_id: int) -> ComplexArray:
    """The DM-RS and the SSS as pilots[kind, symbol, subcarrier]. Treat them as read-only.

    The PSS is none: a cell may boost it by 3 dB, and shares it with every third neighbour.
    """
    numbers: IntArray = 1 + np.r_[:BEAMS, FEW_BEAMS:BEAMS]
    seeds = 2**11 * numbers * (cell_id // 4 + 1) + 2**6 * numbers + cell_id % 4
    grid, dmrs = np.zeros((KINDS, SYMBOLS, SUBCARRIERS), np.complex64), broadcast_elements(cell_id)[1]
    grid[:, dmrs] = qpsk(gold(seeds, 2 * np.count_nonzero(dmrs)))
    grid[:, SSS_ROW, SYNC] = sss(cell_id % SECTORS)[cell_id // SECTORS]
    return grid


def centred(values: np.ndarray, fft_len: int) -> np.ndarray:
    """Return [..., fft_len] with a block's `values[..., subcarrier]` in the middle."""
    full, first = np.zeros((*values.shape[:-1], fft_len), values.dtype), (fft_len - SUBCARRIERS) // 2
    full[..., first : first + SUBCARRIERS] = values
    return full
