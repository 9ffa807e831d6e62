"""The master information block (MIB) on the broadcast channel (TS 38.212, 7.1; TS 38.211, 7.3.3; TS 38.331)."""

from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.coding.scrambling import gold, qpsk
from sparsechan.kernel.polar import polar_list
from sparsechan.standards.nr.block import BEAMS

PAYLOAD_BITS, CRC_BITS = 32, 24  # The payload is the message's three bytes and a byte of timing.
CODED_BITS, SENT_BITS = 512, 864
CRC_POLYNOMIAL = 0x1B2B117  # CRC24C
FRAME_NUMBERS = 1024

# fmt: off
# Table 7.1.1-1: the places of the frame number's ten bits, of the half frame, of three more bits, and of the rest.
PAYLOAD_PATTERN = (16, 23, 18, 17, 8, 30, 10, 6, 24, 7, 0, 5, 3, 2, 1, 4, 9, 11, 12, 13, 14, 15, 19, 20, 21, 22, 25, 26,
                   27, 28, 29, 31)
# Table 5.3.1.1-1, for 56 bits. The later ones keep their places.
INPUT_PATTERN = (0, 2, 3, 5, 7, 10, 11, 12, 14, 15, 18, 19, 21, 24, 26, 30, 31, 32, 1, 4, 6, 8, 13, 16, 20, 22, 25, 27,
                 33, 9, 17, 23, 28, 34, 29, *range(35, 56))
# Table 5.3.1.2-1: the 56 most reliable of 512 inputs.
FREE_INPUTS = (247, 253, 254, 255, 367, 375, 379, 381, 382, 383, 415, 431, 439, 441, *range(443, 448), 463, 469, 470,
               471, *range(473, 480), 483, 485, 486, 487, *range(489, 496), *range(497, 512))
# Table 5.4.1.1-1
SUB_BLOCK_PATTERN = (0, 1, 2, 4, 3, 5, 6, 7, 8, 16, 9, 17, 10, 18, 11, 19, 12, 20, 13, 21, 14, 22, 15, 23, 24, 25, 26,
                     28, 27, 29, 30, 31)
# fmt: on

_PLACES = np.array(PAYLOAD_PATTERN)[np.r_[14, :6, 15:32, 6:14]]  # Of each payload bit, after interleaving.
_PHASE_PLACES, _HALF_FRAME_PLACE = _PLACES[25:27], _PLACES[28]  # These say how the others are scrambled.
_SOURCES = np.resize(np.arange(CODED_BITS).reshape(32, -1)[list(SUB_BLOCK_PATTERN)], SENT_BITS)
_FREE = np.isin(np.arange(CODED_BITS), FREE_INPUTS)
_UNDO_INPUT_PATTERN = np.argsort(INPUT_PATTERN)


@dataclass(frozen=True)
class Mib:
    """The three bytes of the `message`, and the byte of `timing` that the physical layer adds."""

    message: bytes
    timing: int

    @classmethod
    def of(cls, frame_number: int, spacing: float, second_half: bool = False) -> "Mib":
        """That of a cell which is not barred, and has zeros in its other fields."""
        high, low = divmod(frame_number % FRAME_NUMBERS, 16)
        return cls((high << 17 | (spacing > 15e3) << 16 | 1 << 2).to_bytes(3, "big"), low << 4 | second_half << 3)

    @property
    def second_half(self) -> bool:
        return bool(self.timing >> 3 & 1)

    def fields(self) -> dict[str, Any]:
        value = int.from_bytes(self.message, "big")
        return {
            "frame_number": (value >> 17 & 63) << 4 | self.timing >> 4,
            "half_frame": int(self.second_half),
            "common_spacing_hz": 30e3 if value >> 16 & 1 else 15e3,
            "k_ssb": (self.timing >> 2 & 1) << 4 | value >> 12 & 15,
            "dmrs_position": 2 + (value >> 11 & 1),
            "coreset0": value >> 7 & 15,
            "search_space0": value >> 3 & 15,
            "barred": not value >> 2 & 1,
            "intra_frequency_reselection": not value >> 1 & 1,
        }


class BroadcastChannel:
    """The coding of one cell's MIB, in each kind of block."""

    def __init__(self, cell_id: int) -> None:
        self._scrambling = gold(cell_id, BEAMS * SENT_BITS).reshape(BEAMS, -1)
        self._signs = 1 - 2 * self._scrambling.astype(np.float32)
        scrambled = ~np.isin(np.arange(PAYLOAD_BITS), [*_PHASE_PLACES, _HALF_FRAME_PLACE])
        self._masks = np.zeros((2, 2, PAYLOAD_BITS), np.uint8)
        self._masks[..., scrambled] = self._scrambling[0, : 4 * np.count_nonzero(scrambled)].reshape(2, 2, -1)

    def encode(self, mib: Mib, kind: int) -> ComplexArray:
        """Return the data elements of such a block."""
        payload = np.zeros(PAYLOAD_BITS, np.uint8)
        payload[_PLACES] = np.unpackbits(np.frombuffer(mib.message + bytes([mib.timing]), np.uint8))
        payload ^= self._masks[tuple(payload[_PHASE_PLACES])]
        word = np.r_[payload, payload @ _checks() & 1][list(INPUT_PATTERN)]
        return qpsk((word @ _generator() & 1)[_SOURCES] ^ self._scrambling[kind % BEAMS])

    def decode(self, weighted: ComplexArray, kind: int) -> Mib | None:
        """Return the MIB whose checksum passes, if there is one. The data elements are `weighted` by reliability."""
        soft = np.bincount(_SOURCES, weighted.view(weighted.real.dtype) * self._signs[kind % BEAMS], CODED_BITS)
        # Silence decodes to zeros, and their checksum is zero too.
        if not (np.count_nonzero(soft) > CODED_BITS // 4 and (largest := abs(soft).max()) < np.inf):
            return None
        words = polar_list(soft / largest, _FREE)[:, _UNDO_INPUT_PATTERN]
        wrong = (words[:, :PAYLOAD_BITS] @ _checks() & 1 != words[:, PAYLOAD_BITS:]).any(axis=1)
        if wrong.all():
            return None
        payload = words[wrong.argmin(), :PAYLOAD_BITS]
        found = np.packbits((payload ^ self._masks[tuple(payload[_PHASE_PLACES])])[_PLACES]).tobytes()
        return Mib(found[:3], found[3])


@lru_cache(maxsize=16)
def broadcast_channel(cell_id: int) -> BroadcastChannel:
    return BroadcastChannel(cell_id)


def weigh(cells: ComplexArray, noise: FloatArray) -> ComplexArray:
    """Equalized resource elements over their noise variance, and zero where that is no number."""
    with np.errstate(all="ignore"):
        weighted = cells / noise
    return np.where(np.isfinite(weighted), weighted, 0)


@cache
def _checks() -> IntArray:
    """The CRC[payload bit, check bit] of each payload bit alone."""
    remainders = [CRC_POLYNOMIAL ^ 1 << CRC_BITS]
    while len(remainders) < PAYLOAD_BITS:
        remainders.append(min(remainders[-1] << 1, remainders[-1] << 1 ^ CRC_POLYNOMIAL))
    return (np.array(remainders[::-1])[:, None] >> np.arange(CRC_BITS)[::-1] & 1).astype(np.uint8)


@cache
def _generator() -> IntArray:
    """The rows of the polar transform that belong to the free inputs."""
    outputs = np.arange(CODED_BITS)
    return (np.array(FREE_INPUTS)[:, None] & outputs == outputs).astype(np.uint8)
