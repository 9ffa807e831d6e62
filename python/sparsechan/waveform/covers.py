"""Pilots that several antennas send on the same resource elements, kept apart by orthogonal cover codes."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sparsechan.arrays import ComplexArray, IntArray

MAX_SHARING = 16  # Antennas on one resource element. NR has four at most, and 802.11 eight.
MAX_LENGTH = 24  # Resource elements of one code: twelve cyclic shifts over two symbols.
MAX_CORRELATION = 1e-2  # Codes typed with two or three digits still count as orthogonal.
MIN_COVERED_SHARE = 0.75  # The rest are left over at DC and at the edges. Unrelated pilots reach 0.4 by chance.
MAX_BEAMS = 64  # Bounds the synchroniser's tables.
DIGITS = 3  # To which two resource elements' codes must agree to count as the same.


class Cover(NamedTuple):
    """The codes of the `senders` are orthogonal over the symbols `rows` by each of `columns[group, element]`.

    Each group gives one observation of each sender, in the last of those symbols and in the column `places[group]`.
    """

    senders: IntArray
    rows: IntArray
    columns: IntArray
    places: IntArray


def find_covers(pilots: ComplexArray, row_blocks: IntArray, column_blocks: IntArray) -> list[Cover]:
    """Divide what is shared in `pilots[tx, symbol, fft_len]` into the shortest codes, none across a block's edge.

    `column_blocks` is negative on unused subcarriers.
    """
    sent, covers = pilots != 0, []
    taken = sent.copy()
    for senders, rows, columns in _shared(sent, row_blocks):
        while len(rows):
            codes = pilots[np.ix_(senders, rows[:MAX_LENGTH], columns)]
            found = _shortest_codes(codes, column_blocks[columns]) if len(senders) <= MAX_SHARING else None
            if found is None:
                raise ValueError(
                    f"carrier {columns[0] - pilots.shape[2] // 2} of symbol {rows[0]} holds pilots of several transmit "
                    f"antennas ({', '.join(map(str, senders))}), which are not orthogonal over neighbouring pilots; "
                    f"give each its own resource elements, or up to {MAX_SHARING} of them the same values times "
                    "cover codes such as [1, 1] and [1, -1], within each precoding block"
                )
            depth, groups = found[0], columns[found[1]]
            middles, last = groups.sum(axis=1) // groups.shape[1], rows[depth - 1]
            free = (column_blocks[middles] >= 0) & ~taken[senders, last][:, middles].any(axis=0)
            places = np.where(free, middles, groups[:, (groups.shape[1] - 1) // 2])
            taken[senders[:, None], last, places] = True
            covers.append(Cover(senders, rows[:depth], groups, places))
            rows = rows[depth:]
    return covers


def _shared(sent: IntArray, row_blocks: IntArray) -> Iterator[tuple[IntArray, IntArray, IntArray]]:
    """Yield sets of antennas, each with the rows of one block in which they share the same columns."""
    shared, alike = sent.sum(axis=0) > 1, defaultdict(list)
    for row in np.flatnonzero(shared.any(axis=1)).tolist():
        columns = np.flatnonzero(shared[row])
        sets, members = np.unique(sent[:, row, columns], axis=1, return_inverse=True)
        for number, senders in enumerate(sets.T):
            alike[senders.tobytes(), columns[members.ravel() == number].tobytes(), row_blocks[row]].append(row)
    for (senders, places, _), rows in alike.items():
        yield np.flatnonzero(np.frombuffer(senders, bool)), np.array(rows), np.frombuffer(places, np.intp)


def _shortest_codes(codes: ComplexArray, blocks: IntArray) -> tuple[int, IntArray] | None:
    """How many of `codes[sender, symbol, element]`'s first symbols make a code, and elements[group, member]."""
    senders, depth, count = codes.shape
    for length in range(senders, MAX_LENGTH + 1):
        for symbols in range(1, depth + 1):
            if length % symbols or (width := length // symbols) > count:
                continue
            own = np.lib.stride_tricks.sliding_window_view(codes[:, :symbols], width, axis=2)
            own = own.transpose(2, 0, 1, 3).reshape(-1, senders, length).astype(complex)
            own /= np.linalg.norm(own, axis=2, keepdims=True)
            fits = abs(own @ own.conj().swapaxes(1, 2) - np.eye(senders)).max(axis=(1, 2)) < MAX_CORRELATION
            starts: list[int] = []
            for start in np.flatnonzero(fits & (blocks[: len(fits)] == blocks[width - 1 :])).tolist():
                if not starts or start >= starts[-1] + width:
                    starts.append(start)
            if len(starts) * width >= MIN_COVERED_SHARE * count:
                return symbols, np.add.outer(starts, np.arange(width))
    return None


def disjoint_pilots(pilots: ComplexArray) -> ComplexArray:
    """Return the same signal as pilots[beam, symbol, fft_len] that do not overlap.

    Resource elements on which the antennas send in the same proportions all see one channel, as if from one antenna.
    """
    rows, columns = np.nonzero(pilots.any(axis=0))
    sent = pilots[:, rows, columns]
    leading = sent[(sent != 0).argmax(axis=0), np.arange(len(rows))]
    proportions = np.round(sent / leading, DIGITS).T.copy().view(np.float32) + 0  # Adding zero drops a zero's sign.
    _, kinds, counts = np.unique(proportions, axis=0, return_inverse=True, return_counts=True)
    ranks = np.argsort(np.argsort(-counts, kind="stable"))[kinds.ravel()]
    separate, kept = np.zeros((min(len(counts), MAX_BEAMS), *pilots.shape[1:]), np.complex64), ranks < MAX_BEAMS
    separate[ranks[kept], rows[kept], columns[kept]] = leading[kept]
    return separate
