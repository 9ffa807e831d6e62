"""What a transmitter set out to deliver, how much of it has arrived, and the files that hold it."""

import os
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from sparsechan.standards.mimo_link.files import File, piece_digest

LISTED_RANGES = 1000  # Of missing packets. Their count is always exact.


class Transfer:
    """Its bytes go to `path` with .partial.bin, which becomes .bin only once nothing is missing."""

    def __init__(self, path: Path | None) -> None:
        self.received = self.received_bytes = 0
        self._path = path and path.with_suffix(".partial.bin")
        self._file: BinaryIO | None = self._path.open("xb", buffering=0) if self._path else None

    @property
    def whole(self) -> bool:
        raise NotImplementedError

    def describe(self) -> dict[str, Any]:
        stored = self._path and self._path.name
        return {"whole": self.whole, "received": self.received, "received_bytes": self.received_bytes, "stored": stored}

    def __del__(self) -> None:
        if file := getattr(self, "_file", None):
            file.close()

    def _write(self, offset: int, content: bytes) -> None:
        if self._file:
            self._file.seek(offset)
            left = memoryview(content)
            try:
                while left:
                    left = left[self._file.write(left) :]
            except OSError as error:
                raise OSError(error.errno, error.strerror, os.fspath(self._file.name)) from None
        self.received, self.received_bytes = self.received + 1, self.received_bytes + len(content)

    def _settle(self) -> None:
        if self._file and self._path and self.whole:
            self._file.close()
            self._file, self._path = None, self._path.rename(self._path.with_suffix("").with_suffix(".bin"))


class FileTransfer(Transfer):
    """Pieces may come in any order and many times. Each goes to its own place, and holes read as zeros."""

    def __init__(self, file: File, path: Path | None) -> None:
        super().__init__(path)
        self._about, self._digests, self._arrived = file, 0, np.zeros(file.pieces, bool)
        if self._file:
            self._file.truncate(file.size)

    @property
    def whole(self) -> bool:
        return self.received == self._about.pieces and self._about.fits(self._digests)

    def add(self, number: int, piece: bytes) -> None:
        if not self._arrived[number]:
            self._digests += piece_digest(number, piece)
            self._write(number * self._about.piece_bytes, piece)
            self._arrived[number] = True
            self._settle()

    def describe(self) -> dict[str, Any]:
        file = self._about
        edges = np.flatnonzero(np.diff(self._arrived, prepend=True, append=True)).reshape(-1, 2)
        return {
            "kind": "file", "bytes": file.size, "packets": file.pieces, "packet_bytes": file.piece_bytes,
            **super().describe(), "missing": file.pieces - self.received,
            "missing_packets": (edges[:LISTED_RANGES] - [0, 1]).tolist(),
        }  # fmt: skip


class PduTransfer(Transfer):
    """One transmitter's PDUs, end to end. It is whole if every packet came, from the first to the end."""

    def __init__(self, path: Path | None, missing: "Missing") -> None:
        super().__init__(path)
        self._missing, self._ended = missing, False

    @property
    def whole(self) -> bool:
        return self._ended and not self._missing.count

    def add(self, payload: bytes) -> None:
        self._write(self.received_bytes, payload)

    def end(self) -> None:
        self._ended = True
        self._settle()

    def describe(self) -> dict[str, Any]:
        count = self._missing.count
        return {
            "kind": "pdus", "bytes": self.received_bytes if self.whole else None,
            "packets": self.received + count if self._ended else None, "packet_bytes": None,
            **super().describe(), "missing": count, "missing_packets": self._missing.listed(),
        }  # fmt: skip


class Missing:
    """Sequence numbers that did not arrive."""

    def __init__(self) -> None:
        self.count = 0
        self._ranges: list[list[int]] = []

    def add(self, start: int, stop: int) -> None:
        if stop <= start:
            return
        self.count += stop - start
        if self._ranges and self._ranges[-1][1] == start - 1:
            self._ranges[-1][1] = stop - 1
        elif len(self._ranges) < LISTED_RANGES:
            self._ranges.append([start, stop - 1])

    def listed(self) -> list[list[int]]:
        """As ranges, with both ends."""
        return [list(each) for each in self._ranges]
