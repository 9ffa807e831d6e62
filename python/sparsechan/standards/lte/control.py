"""The control region of the subframe with SIB1, as far as it tells where that is (TS 36.211, 6.2.4 and 6.7 to 6.9).

Only messages to the system information's RNTI, in the common search space, are read.
"""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.coding.crc import crc16
from sparsechan.coding.interleavers import convolutional_buffer, sub_block_interleaver
from sparsechan.coding.scrambling import gold
from sparsechan.estimation.joint.known import Elements
from sparsechan.standards.lte.broadcast import CODE
from sparsechan.standards.lte.cell import CENTRAL_PRB, Cell, central_carriers
from sparsechan.standards.lte.channels import PhysicalChannel
from sparsechan.standards.lte.grant import message_sizes

SUBFRAME = 5
SI_RNTI = 0xFFFF
CRC_BITS = 16
FORMAT_WORDS = np.array([np.resize(word, 32) for word in ((0, 1, 1), (1, 0, 1), (1, 1, 0))], np.uint8)
FORMAT_MARGIN = 5.0  # Formats whose correlation, in units of the noise, is this near the best one's are tried too.
CCE_GROUPS, CCE_BITS = 9, 72
COMMON_CCES = 16
CANDIDATES = ((0, 8), (8, 16), (0, 4), (4, 8), (8, 12), (12, 16))  # The first CCE, and the one after the last.
TDD_PHICH_FACTORS = (2, 0, 0, 0, 0, 0, 1)  # In this subframe, by the uplink-downlink configuration.


class Message(NamedTuple):
    """A DCI's `bits`, under the control format indicator 1, 2 or 3, on the CCEs from `start` to before `stop`."""

    indicator: int
    start: int
    stop: int
    bits: IntArray


class ControlRegion:
    """Of a `cell` whose MIB states that PHICH duration and resource."""

    def __init__(self, cell: Cell, phich_duration: str, phich_resource: str) -> None:
        self.first, self._cell = SUBFRAME * 2 * cell.slot_symbols, cell
        # Each resource element group by its symbol and its lowest subcarrier, in the order in which PDCCH fills them.
        with_pilots = (True, cell.ports == 4, False, cell.prefix == "extended")
        groups = [(k, row) for row, six in enumerate(with_pilots) for k in range(0, 12 * cell.prb, 6 if six else 4)]
        starts, self._rows = np.array(sorted(groups)).T
        beside_pilots = np.flatnonzero(np.arange(6) % 3 != cell.cell_id % 3)
        offsets = np.where(np.array(with_pilots)[self._rows, None], beside_pilots, np.arange(4))
        self._carriers = central_carriers(cell.prb)[starts[:, None] + offsets]

        quarters = (cell.cell_id + np.arange(4) * cell.prb // 2) % (2 * cell.prb)
        format_groups = np.flatnonzero(self._rows == 0)[quarters]
        self._format = self._channel(format_groups, (SUBFRAME + 1) * (2 * cell.cell_id + 1) * 512 + cell.cell_id)
        free = ~np.isin(np.arange(len(starts)), format_groups)
        free[self._phich_groups(np.flatnonzero(free), phich_duration, phich_resource)] = False
        self._spaces = {indicator: self._common_space(free, indicator) for indicator in (1, 2, 3)}
        self._sizes = list(message_sizes(cell))  # The one that passed last comes first.
        self._sources = {
            size: np.resize(convolutional_buffer(size + CRC_BITS, CODE.outputs), 8 * CCE_BITS) for size in self._sizes
        }

    def symbols(self, indicator: int) -> int:
        """How long the region is."""
        return indicator + (self._cell.prb == CENTRAL_PRB)

    def messages(self, cells: ComplexArray, noise: FloatArray) -> Iterator[Message]:
        """Yield those whose checksum passes in the subframe's equalized `cells[symbol, fft_len]`, likeliest first."""
        fits = (2.0 * FORMAT_WORDS - 1) @ self._format.soft_bits(cells, noise, self.first)
        for indicator in (np.argsort(-fits)[: np.count_nonzero(fits > fits.max() - FORMAT_MARGIN)] + 1).tolist():
            soft = self._spaces[indicator].soft_bits(cells, noise, self.first)
            spans = [span for span in CANDIDATES if span[1] * CCE_BITS <= len(soft)]
            parts = [soft[start * CCE_BITS : stop * CCE_BITS] for start, stop in spans]
            for size in self._sizes if spans else ():
                sources, coded = self._sources[size], CODE.outputs * (size + CRC_BITS)
                combined = [np.bincount(sources[: len(part)], part, coded) for part in parts]
                words, metrics = CODE.decode_tail_biting(np.array(combined))
                # A message on eight CCEs passes on the first four too, and the other way round.
                for best in np.argsort(-metrics / np.sqrt([len(part) for part in parts])):
                    if np.array_equal(words[best], _with_checksum(words[best, :size])):
                        self._sizes = sorted(self._sizes, key=size.__ne__)
                        yield Message(indicator, spans[best][0], spans[best][1], words[best, :size])
                        break

    def elements(self, message: Message) -> list[Elements]:
        """What the cell sends for that message: the control format, and the DCI."""
        coded = CODE.encode(_with_checksum(message.bits), tail_biting=True)[self._sources[len(message.bits)]]
        channel = self._spaces[message.indicator].part(message.start * CCE_BITS, message.stop * CCE_BITS)
        return [self._format.elements(FORMAT_WORDS[message.indicator - 1]), channel.elements(coded[: len(channel)])]

    def _channel(self, groups: IntArray, seed: int) -> PhysicalChannel:
        scrambling = gold(seed, COMMON_CCES * CCE_BITS)[: 8 * len(groups)]
        rows = self.first + np.repeat(self._rows[groups], 4)
        return PhysicalChannel(rows, self._carriers[groups].ravel(), scrambling, self._cell.ports)

    def _phich_groups(self, free: IntArray, duration: str, resource: str) -> IntArray:
        cell, taken = self._cell, []
        factor = TDD_PHICH_FACTORS[cell.tdd_config] if cell.duplex == "TDD" else 1
        units = np.arange(factor * math.ceil(Fraction(resource) * cell.prb / 8))
        by_row = [free[self._rows[free] == row] for row in range(3)]
        for third in range(3):
            own = by_row[third if duration == "extended" else 0]
            taken.append(own[(cell.cell_id * len(own) // len(by_row[0]) + units + third * len(own) // 3) % len(own)])
        return np.concatenate(taken)

    def _common_space(self, free: IntArray, indicator: int) -> PhysicalChannel:
        groups = np.flatnonzero(free & (self._rows < self.symbols(indicator)))
        places = (np.argsort(sub_block_interleaver(len(groups))) - self._cell.cell_id) % len(groups)
        count = CCE_GROUPS * min(len(groups) // CCE_GROUPS, COMMON_CCES)
        return self._channel(groups[places[:count]], SUBFRAME * 512 + self._cell.cell_id)


def _with_checksum(bits: IntArray) -> IntArray:
    checksum = crc16(np.packbits(bits[::-1], bitorder="little")[::-1].tobytes()) ^ SI_RNTI
    return np.concatenate([bits, np.unpackbits(np.frombuffer(checksum.to_bytes(2, "big"), np.uint8))])
