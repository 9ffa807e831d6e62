"""Where and how system information is sent: DCI formats 1A and 1C (TS 36.212, 5.3.3.1; TS 36.213, 7.1.6.3, 7.1.7)."""

from dataclasses import dataclass

import numpy as np

from sparsechan.arrays import IntArray
from sparsechan.standards.lte.cell import BANDWIDTHS, Cell

AMBIGUOUS_SIZES = (12, 14, 16, 20, 24, 26, 32, 40, 44, 56)  # Format 1A is padded past these.
WIDE_PRB = 50  # From here on there are two gaps to choose from, and format 1C counts in fours.
# By the bandwidth: the gaps between the two halves of a distributed allocation, and a resource block group's size.
GAPS = dict(zip(BANDWIDTHS, ((3,), (8,), (12,), (27, 9), (32, 16), (48, 16)), strict=True))
GROUP_SIZES = dict(zip(BANDWIDTHS, (1, 2, 2, 3, 4, 4), strict=True))
# Transport block sizes in bits. Format 1A chooses the table's column for two or for three resource blocks.
SIZES_1A = (
    (32, 56, 72, 104, 120, 144, 176, 224, 256, 296, 328, 376, 440, 488, 552, 600, 632, 696, 776, 840, 904, 1000, 1064,
     1128, 1192, 1256, 1480),
    (56, 88, 144, 176, 208, 224, 256, 328, 392, 456, 504, 584, 680, 744, 840, 904, 968, 1064, 1160, 1288, 1384, 1480,
     1608, 1736, 1800, 1864, 2216),
)  # fmt: skip
SIZES_1C = (
    40, 56, 72, 120, 136, 144, 176, 208, 224, 256, 280, 296, 328, 336, 392, 488, 552, 600, 632, 696, 776, 840, 904,
    1000, 1064, 1128, 1224, 1288, 1384, 1480, 1608, 1736,
)  # fmt: skip


class BitReader:
    """Reads whole numbers from bits, the highest first."""

    def __init__(self, bits: IntArray) -> None:
        self._left, self._value = len(bits), int.from_bytes(np.packbits(bits).tobytes(), "big") >> -len(bits) % 8

    def take(self, count: int) -> int:
        if count > self._left:
            raise ValueError("the message ends too soon")
        self._left -= count
        return self._value >> self._left & (1 << count) - 1


@dataclass(frozen=True)
class Grant:
    """The resource `blocks` of each slot, the transport block's `size` in bits, and its redundancy version if given."""

    blocks: tuple[tuple[int, ...], ...]
    size: int
    version: int | None


def message_sizes(cell: Cell) -> tuple[int, int]:
    """The bits of formats 1A and 1C."""
    long = _range_bits(cell.prb) + (18 if cell.duplex == "TDD" else 15)
    compact = (cell.prb >= WIDE_PRB) + _range_bits(_virtual_blocks(cell.prb, 0) // _step(cell.prb)) + 5
    return long + (long in AMBIGUOUS_SIZES), compact


def read_grant(cell: Cell, bits: IntArray) -> Grant | None:
    """The grant in a message of either format, or None if its fields make none."""
    prb, reader = cell.prb, BitReader(bits)
    if len(bits) == message_sizes(cell)[1]:
        gap, step = reader.take(prb >= WIDE_PRB), _step(prb)
        value = reader.take(len(bits) - (prb >= WIDE_PRB) - 5)
        steps = _range(value, _virtual_blocks(prb, gap) // step)
        blocks = _distributed(range(steps.start * step, steps.stop * step), prb, gap)
        return Grant(blocks, SIZES_1C[reader.take(5)], None) if blocks else None
    downlink, distributed = reader.take(1), reader.take(1)
    virtual, index = _range(reader.take(_range_bits(prb)), prb), reader.take(5)
    reader.take(4 if cell.duplex == "TDD" else 3)  # The HARQ process.
    gap, version, column = reader.take(1) * (prb >= WIDE_PRB), reader.take(2), reader.take(2) & 1
    blocks = _distributed(virtual, prb, gap) if distributed else (tuple(virtual),) * 2
    valid = downlink and virtual and blocks and index < len(SIZES_1A[column])
    return Grant(blocks, SIZES_1A[column][index], version) if valid else None


def _step(prb: int) -> int:
    return 4 if prb >= WIDE_PRB else 2


def _range_bits(count: int) -> int:
    return (count * (count + 1) // 2 - 1).bit_length()


def _range(value: int, count: int) -> range:
    """The consecutive blocks, among `count`, that a resource indication value stands for."""
    if value >= count * (count + 1) // 2:
        return range(0)
    extra, start = divmod(value, count)
    return (
        range(start, start + extra + 1)
        if start + extra < count
        else range(count - 1 - start, 2 * count - start - extra)
    )


def _virtual_blocks(prb: int, gap: int) -> int:
    width = GAPS[prb][gap]
    return prb // (2 * width) * 2 * width if gap else 2 * min(width, prb - width)


def _distributed(virtual: range, prb: int, gap: int) -> tuple[tuple[int, ...], ...]:
    """The physical blocks in each slot, or nothing if the cell has no such virtual ones (TS 36.211, 6.2.3.2)."""
    if not virtual or virtual.stop > _virtual_blocks(prb, gap):
        return ()
    width, group = GAPS[prb][gap], GROUP_SIZES[prb]
    unit = 2 * width if gap else _virtual_blocks(prb, gap)
    rows = -(-unit // (4 * group)) * group
    filled = np.ones((rows, 4), bool)
    filled[rows - (4 * rows - unit) // 2 :, 1::2] = False
    places = (np.cumsum(filled.T).reshape(4, rows).T - 1)[filled]  # Written by rows, and read by columns.
    units, inside = np.divmod(virtual, unit)
    slots = (places[inside] + np.array([[0], [unit // 2]])) % unit
    slots += units * unit + (slots >= unit // 2) * (width - unit // 2)
    return tuple(map(tuple, np.sort(slots).tolist()))
