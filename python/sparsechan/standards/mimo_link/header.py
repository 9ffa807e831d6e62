"""The header with which each packet, and each idle symbol, starts. docs/link.md describes the format."""

import enum
import struct
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sparsechan.arrays import FloatArray
from sparsechan.coding.convolutional import ConvolutionalCode
from sparsechan.coding.crc import CRC32_BYTES, crc32_passes, with_crc32
from sparsechan.kernel.viterbi import MEMORY

VERSION = 1
CONSTELLATIONS = ("bpsk", "qpsk", "16qam", "64qam", "256qam")
CODE_RATES = ("1/2", "2/3", "3/4")
MAX_PACKET_BYTES = (1 << 16) - 1
SEQUENCES = 1 << 32

_FIELDS = struct.Struct(">BBHI")  # Version and kind; constellation and code rate; length; sequence number.
_CODE = ConvolutionalCode(outputs=3)
_BYTES = _FIELDS.size + CRC32_BYTES
_BITS = 8 * _BYTES + MEMORY
HEADER_ELEMENTS = _CODE.outputs * _BITS
_PLACES = np.arange(HEADER_ELEMENTS, dtype=np.int32)


class Kind(enum.IntEnum):
    """IDLE and END have no payload, and bear the sequence number of the packet that would come next."""

    IDLE = 0
    END = 1  # The transmitter has sent all that it will.
    DATA = 2
    FILE = 3  # A piece of a file, after a label that says which.
    PATTERN = 4  # Zeros, which the scrambler turns into a test pattern.


class Header(NamedTuple):
    kind: Kind
    sequence: int
    length: int = 0
    constellation: str = CONSTELLATIONS[0]
    code_rate: str = CODE_RATES[0]

    def pack(self) -> bytes:
        coding = CONSTELLATIONS.index(self.constellation) << 4 | CODE_RATES.index(self.code_rate)
        return with_crc32(_FIELDS.pack(VERSION << 4 | self.kind, coding, self.length, self.sequence))


class UnknownHeader(NamedTuple):
    """Its checksum passes, but it is not of this format."""

    version: int


@lru_cache(maxsize=1)  # An idle transmitter repeats one.
def header_signs(packed: bytes) -> FloatArray:
    """The coded header, as -1 and 1."""
    bits = np.unpackbits(np.frombuffer(packed, np.uint8), count=_BITS)
    return 2 * _CODE.encode(bits).astype(np.float32) - 1


def read_headers(ratios: FloatArray) -> list[tuple[int, Header | UnknownHeader]]:
    """Decode each row of `ratios[row, element]`, and return those that hold a header, with their numbers."""
    rows, size = np.arange(len(ratios)), _BYTES + 1
    decoded = np.packbits(_CODE.decode(ratios, _PLACES, rows, np.full(len(rows), _BITS))).tobytes()
    words = (decoded[start : start + _BYTES] for start in range(0, len(decoded), size))
    return [(row, _unpack(word)) for row, word in enumerate(words) if crc32_passes(word)]


@lru_cache(maxsize=1)
def _unpack(word: bytes) -> Header | UnknownHeader:
    first, coding, length, sequence = _FIELDS.unpack_from(word)
    version, kind = divmod(first, 16)
    constellation, code_rate = divmod(coding, 16)
    known = version == VERSION and kind < len(Kind) and constellation < len(CONSTELLATIONS)
    if not known or code_rate >= len(CODE_RATES) or (kind > Kind.END) != (length > 0):
        return UnknownHeader(version)
    return Header(Kind(kind), sequence, length, CONSTELLATIONS[constellation], CODE_RATES[code_rate])
