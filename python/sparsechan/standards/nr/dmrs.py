"""The shared channel's demodulation reference signals (DM-RS; TS 38.211, 7.4.1.1)."""

from collections.abc import Sequence

import numpy as np

from sparsechan.arrays import ComplexArray, IntArray
from sparsechan.coding.scrambling import gold, qpsk

GROUPS = {1: 2, 2: 3}  # Of ports that share resource elements (CDM groups), by the DM-RS's type.

# Tables 7.4.1.1.2-3 and -4, for mapping type A. By the DM-RS's length, and then by the least end of the allocation:
# the further symbols with one, two and three additional positions.
ADDITIONAL: dict[int, dict[int, tuple[tuple[int, ...], ...]]] = {
    1: {
        13: ((11,), (7, 11), (5, 8, 11)),
        12: ((9,), (6, 9), (5, 8, 11)),
        10: ((9,), (6, 9), (6, 9)),
        8: ((7,), (7,), (7,)),
    },
    2: {13: ((10,),), 10: ((8,),)},
}


def first_symbols(position: int, additional: int, length: int, end: int) -> list[int]:
    """Where each DM-RS starts in a slot whose allocation stops before the symbol `end`."""
    if additional > 1 and length == 2:
        raise ValueError(f"a DM-RS of two symbols has at most one additional position, not {additional}")
    if additional == 3 and position != 2:
        raise ValueError("three additional positions need a dmrs_position of 2")
    further = next((own for least, own in ADDITIONAL[length].items() if end >= least), None)
    return [position, *(further[additional - 1] if further and additional else ())]


def group_of(port: int, dmrs_type: int) -> int:
    """Ports count from 0 for the standard's 1000."""
    return port // 2 % GROUPS[dmrs_type]


def subcarrier_groups(subcarriers: IntArray, dmrs_type: int) -> IntArray:
    return subcarriers % 2 if dmrs_type == 1 else subcarriers % 6 // 2


def reference_signals(
    dmrs_type: int, ports: Sequence[int], symbols: IntArray, second: IntArray, subcarriers: IntArray, identity: int,
    n_scid: int,
) -> ComplexArray:  # fmt: skip
    """Return values[port, symbol, subcarrier] of unit power, in those `symbols` of a frame.

    `second` says which of them are the second of a pair, and `subcarriers` count from point A.
    """
    places = subcarriers // 2 if dmrs_type == 1 else 2 * (subcarriers // 6) + subcarriers % 2
    seeds = (2**17 * (symbols.astype(np.int64) + 1) * (2 * identity + 1) + 2 * identity + n_scid) % 2**31
    sequence, groups = (
        qpsk(gold(seeds, 2 * int(places.max()) + 2))[:, places],
        subcarrier_groups(subcarriers, dmrs_type),
    )
    values = np.zeros((len(ports), *sequence.shape), np.complex64)
    for own, port in zip(values, ports, strict=True):
        flips = np.add.outer(second * (port >= 2 * GROUPS[dmrs_type]), places * port)
        own[:] = sequence * (1 - 2 * (flips % 2)) * (groups == group_of(port, dmrs_type))
    return values
