"""Read a zlib stream at several places at once, without unpacking it to memory or disk."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sparsechan.recording.storage import Blob

INPUT_BYTES, SKIP_BYTES = 1 << 15, 1 << 20


def inflated(blob: Blob, offset: int) -> Blob:
    """The unpacked bytes of the stream at `offset`. Their number is not known, so reading past the end comes short."""

    @contextmanager
    def open_stream() -> Iterator["_Inflater"]:
        with blob.open() as file:
            yield _Inflater(file, offset)

    return Blob(blob.name, 1 << 62, open_stream)


class _Inflater:
    """Keeps the unpacker's state wherever a read ended, so that each of several readers can go on from there."""

    def __init__(self, file: Any, offset: int) -> None:
        self._file, self._position = file, 0
        self._states = {0: (zlib.decompressobj(), offset)}

    def seek(self, position: int) -> None:
        self._position = position

    def read(self, count: int) -> bytes:
        at = max(known for known in self._states if known <= self._position)
        unpacker, offset = self._states.pop(at) if at == self._position > 0 else self._states[at]
        unpacker, pieces, end = unpacker.copy(), [], self._position + count
        while at < end and not unpacker.eof:
            self._file.seek(offset)
            packed = self._file.read(INPUT_BYTES)
            skipping = at < self._position
            piece = unpacker.decompress(packed, min(self._position - at, SKIP_BYTES) if skipping else end - at)
            if not (packed or piece):
                break
            offset += len(packed) - len(unpacker.unconsumed_tail)
            at += len(piece)
            pieces += [] if skipping else [piece]
        self._states[at] = (unpacker, offset)
        self._position = at
        return b"".join(pieces)

    def readinto(self, target: memoryview) -> int:
        content = self.read(len(target))
        target[: len(content)] = content
        return len(content)
