"""System information block 1, from the shared channel (TS 36.211, 6.4; TS 36.212, 5.3.2; TS 36.331, 6.2.2)."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.coding.crc import crc24
from sparsechan.coding.interleavers import turbo_buffer
from sparsechan.coding.scrambling import gold
from sparsechan.coding.turbo import TAIL_BITS, turbo_encode, turbo_guesses
from sparsechan.estimation.joint.known import Elements
from sparsechan.standards.lte.cell import CENTRAL_PRB, Cell, central_carriers
from sparsechan.standards.lte.channels import PhysicalChannel
from sparsechan.standards.lte.control import SI_RNTI, SUBFRAME, ControlRegion, Message
from sparsechan.standards.lte.grant import BitReader, Grant, read_grant

CRC_BYTES = 3
PERIOD = 8  # Frames. The even ones among them send the same block...
VERSIONS = (0, 2, 3, 1)  # ...with these redundancy versions, unless the grant names one.
PATIENCE = 8  # After so many times in a row without a DCI...
IDLE_PERIODS = 8  # ...only one period in this many is tried.
MOST_NETWORKS = 6
IDENTITY = ("plmn", "tac", "cell_identity")


class Sib1(NamedTuple):
    """The transport block, and the DCI that announced it in that frame."""

    payload: bytes
    message: Message
    frame_number: int


class Sib1Channel:
    """The coding of one cell's SIB1. The arguments are those of its ControlRegion."""

    def __init__(self, cell: Cell, phich_duration: str, phich_resource: str) -> None:
        self._cell, self._control = cell, ControlRegion(cell, phich_duration, phich_resource)
        rows = self._control.first + np.arange(2 * cell.slot_symbols)
        self._free = ~cell.reference_signals(cell.prb, cell.ports)[:, rows].any(axis=0)
        centre = abs(central_carriers(cell.prb)) <= 6 * CENTRAL_PRB
        self._free &= ~np.outer(np.isin(rows, [cell.pss_rows, cell.sss_rows]), centre)
        self._unannounced = 0
        self._layout = lru_cache(maxsize=16)(self._find_layout)
        self._failed: tuple[tuple[int, int], FloatArray] | None = None  # Their period and size, and their sum.

    def is_due(self, frame_number: int) -> bool:
        """Whether to look in that frame. A cell that never announces it, as test signals do not, is seldom asked."""
        idle = self._unannounced >= PATIENCE and frame_number // PERIOD % IDLE_PERIODS != 0
        return frame_number % 2 == 0 and not idle

    def decode(self, cells: ComplexArray, noise: FloatArray, frame_number: int) -> Sib1 | None:
        """Read an even frame's subframe of equalized `cells[symbol, fft_len]`.

        A block that fails alone is tried together with those of its period that failed before it.
        """
        self._unannounced += 1
        for message in self._control.messages(cells, noise):
            if not (grant := read_grant(self._cell, message.bits)):
                continue
            self._unannounced = 0
            channel, sources = self._layout(grant, message.indicator, _version(grant, frame_number))
            soft = np.bincount(sources, channel.soft_bits(cells, noise, self._control.first), _coded_bits(grant))
            payload, kind = _checked(soft), (frame_number // PERIOD, grant.size)
            if not payload and self._failed and self._failed[0] == kind:
                payload = _checked(soft := soft + self._failed[1])
            self._failed = None if payload else (kind, soft)
            if payload:
                return Sib1(payload, message, frame_number)
        return None

    def elements(self, sib1: Sib1) -> list[Elements]:
        """What the cell sends for it, on the control channels and on the shared one."""
        grant = read_grant(self._cell, sib1.message.bits)
        if not grant or grant.size != 8 * len(sib1.payload):
            raise ValueError(f"the DCI does not announce a block of {len(sib1.payload)} bytes")
        channel, sources = self._layout(grant, sib1.message.indicator, _version(grant, sib1.frame_number))
        return [*self._control.elements(sib1.message), channel.elements(_encoded(sib1.payload)[sources])]

    def _find_layout(self, grant: Grant, indicator: int, version: int) -> tuple[PhysicalChannel, IntArray]:
        """The block's resource elements, and the coded bit that each of their bits is."""
        cell = self._cell
        given = np.array([np.isin(np.arange(12 * cell.prb) // 12, blocks) for blocks in grant.blocks])
        used = self._free & np.repeat(given, cell.slot_symbols, axis=0)
        used[: self._control.symbols(indicator)] = False
        rows, columns = np.nonzero(used)
        count = 2 * len(rows)
        scrambling = gold(SI_RNTI << 14 | SUBFRAME << 9 | cell.cell_id, 1 << count.bit_length())[:count]
        channel = PhysicalChannel(
            self._control.first + rows, central_carriers(cell.prb)[columns], scrambling, cell.ports
        )
        return channel, np.resize(turbo_buffer(_coded_bits(grant) // 3, version), count)


def identity(payload: bytes) -> dict[str, Any]:
    """The networks, tracking area and cell identity that a SIB1 starts with, or nothing if it is no SIB1.

    These come first in its unaligned PER encoding, so the rest of the message's ASN.1 is not needed.
    """
    reader = BitReader(np.unpackbits(np.frombuffer(payload, np.uint8)))

    def digits(count: int) -> str:
        return f"{reader.take(4 * count):0{count}x}"

    try:
        kind, _, count = reader.take(2), reader.take(4), reader.take(3) + 1  # Between them, which fields are left out.
        networks, country = [], ""
        for _ in range(count):
            country = digits(3) if reader.take(1) else country
            networks.append((country, digits(2 + reader.take(1))))
            reader.take(1)  # Whether the cell is reserved for that operator.
        area, number = reader.take(16), reader.take(28)
    except ValueError:
        return {}
    if kind != 1 or count > MOST_NETWORKS or not all(code.isdecimal() for network in networks for code in network):
        return {}
    return dict(zip(IDENTITY, (["-".join(network) for network in networks], area, number), strict=True))


def _version(grant: Grant, frame_number: int) -> int:
    return VERSIONS[frame_number % PERIOD // 2] if grant.version is None else grant.version


def _coded_bits(grant: Grant) -> int:
    return 3 * (grant.size + 8 * CRC_BYTES) + TAIL_BITS


@lru_cache(maxsize=16)
def _encoded(payload: bytes) -> IntArray:
    return turbo_encode(np.unpackbits(np.frombuffer(payload + crc24(payload).to_bytes(CRC_BYTES, "big"), np.uint8)))


def _checked(soft: FloatArray) -> bytes | None:
    """The block whose checksum passes. Silence decodes to zeros, which would."""
    for bits in turbo_guesses(soft):
        if any(block := np.packbits(bits).tobytes()) and not crc24(block):
            return block[:-CRC_BYTES]
    return None
