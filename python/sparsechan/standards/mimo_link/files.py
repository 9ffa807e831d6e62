"""A file as packets. Each starts with a label, so any one of them tells a receiver what else it must get."""

import hashlib
import struct
from collections.abc import Iterator
from typing import NamedTuple

from sparsechan.checks import whole_number
from sparsechan.standards.mimo_link.header import MAX_PACKET_BYTES

MAX_FILE_BYTES = 1 << 30  # The sender holds it in memory. At the default rate it takes 24 minutes.
MAX_PIECES = 1 << 24  # A receiver keeps a byte for each.
DIGEST_BYTES = 8
_LABEL = struct.Struct(">QIHI")  # A File, and the piece's number.
MAX_PIECE_BYTES = MAX_PACKET_BYTES - _LABEL.size


class File(NamedTuple):
    """`size` bytes in pieces of `piece_bytes`, whose `piece_digest`s add up to `digest`."""

    digest: int
    size: int
    piece_bytes: int

    @property
    def pieces(self) -> int:
        """An empty file has one."""
        return max(-(-self.size // self.piece_bytes), 1)

    def fits(self, digests: int) -> bool:
        return digests % (1 << 8 * DIGEST_BYTES) == self.digest


def piece_digest(number: int, piece: bytes) -> int:
    """Their sum checks a file in whatever order its pieces come."""
    return int.from_bytes(hashlib.sha256(number.to_bytes(4, "big") + piece).digest()[:DIGEST_BYTES], "big")


class FilePackets:
    """The payloads that carry `content`. They can be gone through again and again."""

    def __init__(self, content: bytes, piece_bytes: int) -> None:
        whole_number("a file's size in bytes", len(content), 0, MAX_FILE_BYTES)
        self._content = content
        self.file = File(0, len(content), whole_number("the bytes in a packet", piece_bytes, 1, MAX_PIECE_BYTES))
        if self.file.pieces > MAX_PIECES:
            raise ValueError(f"the file would take {self.file.pieces} packets, over {MAX_PIECES}; make them larger")
        digests = sum(piece_digest(*each) for each in self._pieces())
        self.file = self.file._replace(digest=digests % (1 << 8 * DIGEST_BYTES))

    def __iter__(self) -> Iterator[bytes]:
        return (_LABEL.pack(*self.file, number) + piece for number, piece in self._pieces())

    def _pieces(self) -> Iterator[tuple[int, bytes]]:
        size = self.file.piece_bytes
        return ((number, self._content[number * size : (number + 1) * size]) for number in range(self.file.pieces))


def read_label(payload: bytes) -> tuple[File, int, bytes] | None:
    """Return the file, the piece's number and the piece, or None if they do not fit each other."""
    if len(payload) < _LABEL.size:
        return None
    *described, number = _LABEL.unpack_from(payload)
    file, piece = File(*described), payload[_LABEL.size :]
    if not file.piece_bytes or file.size > MAX_FILE_BYTES or not number < file.pieces <= MAX_PIECES:
        return None
    return (file, number, piece) if len(piece) == min(file.piece_bytes, file.size - number * file.piece_bytes) else None
