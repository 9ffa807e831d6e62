"""Interleavers, as permutations."""

from collections.abc import Sequence

import numpy as np

from sparsechan.arrays import IntArray

SUB_BLOCK_COLUMNS = 32


def block_interleaver(count: int, columns: int, rotation: int) -> IntArray:
    """Where each of `count` bits is sent, when written in rows of `columns` and read by column.

    Each column's bits are also rotated in groups of `rotation`, so that neighbours take turns at a point's weak bits.
    """
    order = np.arange(count)
    spread = count // columns * (order % columns) + order // columns
    return rotation * (spread // rotation) + (spread + count - columns * spread // count) % rotation


def sub_block_interleaver(count: int) -> IntArray:
    """The order in which 3GPP's rate matching for convolutional codes sends `count` bits (TS 36.212, 5.1.4.2.1)."""
    columns = [_reversed(column ^ SUB_BLOCK_COLUMNS // 2) for column in range(SUB_BLOCK_COLUMNS)]
    order = np.arange(-(-count % SUB_BLOCK_COLUMNS), count).reshape(-1, SUB_BLOCK_COLUMNS)[:, columns].T.ravel()
    return order[order >= 0]


def convolutional_buffer(count: int, outputs: int) -> IntArray:
    """The coded bits of `count` inputs, numbered by input and then by generator, in the order of that rate matching."""
    order = outputs * sub_block_interleaver(count)
    return np.concatenate([order + output for output in range(outputs)])


def turbo_buffer(count: int, version: int) -> IntArray:
    """Likewise for a turbo code's three streams of `count`, from that redundancy version's start (5.1.4.1)."""
    rows, columns = -(-count // SUB_BLOCK_COLUMNS), [_reversed(column) for column in range(SUB_BLOCK_COLUMNS)]
    size = rows * SUB_BLOCK_COLUMNS
    places = np.arange(size).reshape(rows, -1)[:, columns].T.ravel()
    streams = 3 * (np.array([places, places, (places + 1) % size]) - (size - count)) + np.arange(3)[:, None]
    order = np.roll(np.r_[streams[0], streams[1:].T.ravel()], -rows * (24 * version + 2))
    return order[order >= 0]


def _reversed(column: int) -> int:
    return int(f"{column:05b}"[::-1], 2)


def shift_register_interleaver(count: int, taps: Sequence[int], destinations: Sequence[int]) -> IntArray:
    """DVB's pseudo-random addresses under `count`, which alternate between the halves of a power of two.

    The register feeds back its `taps`, and its bits, lowest first, become the address's bits `destinations`.
    """
    states, half = [0, 0, 1], 1 << len(destinations)
    while len(states) < 2 * half:
        feedback = sum(states[-1] >> tap for tap in taps) & 1
        states.append(states[-1] >> 1 | feedback << (len(destinations) - 1))
    register, addresses = np.array(states), np.arange(2 * half) % 2 * half
    for bit, destination in enumerate(destinations):
        addresses += (register >> bit & 1) << destination
    return addresses[addresses < count]
