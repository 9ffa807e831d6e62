"""Read samples from the ways that files lay them out, a piece at a time."""

import bisect
import gzip
import itertools
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sparsechan.checks import MAX_ANTENNAS, whole_number
from sparsechan.recording.datatypes import Datatype
from sparsechan.recording.track import Hints, Read, Track

UNPACKING_ERRORS = (tarfile.TarError, zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, lzma.LZMAError, EOFError)


@dataclass(frozen=True)
class Blob:
    """The bytes of a file, or of a member of an archive."""

    name: str
    size: int
    open: Callable[[], AbstractContextManager[Any]]

    @classmethod
    def of(cls, path: Path) -> "Blob":
        if path.exists() and not path.is_file():
            raise ValueError(f"{path.name} is a folder, a pipe or a device; give the name of a file")
        absolute = path.absolute()
        return cls(path.name, path.stat().st_size, lambda: absolute.open("rb"))

    def head(self, count: int) -> bytes:
        with self.open() as file:
            return bytes(file.read(count))


def _fill(blob: Blob, file: Any, offset: int, target: np.ndarray) -> None:
    try:
        file.seek(offset)
        complete = file.readinto(target.reshape(-1).view(np.uint8).data) == target.nbytes
    except UNPACKING_ERRORS as error:
        raise ValueError(f"{blob.name} is damaged: {error}") from None
    if not complete:
        raise ValueError(f"{blob.name} ends before byte {offset + target.nbytes}; it was cut short")


def interleaved(blob: Blob, datatype: Datatype, antennas: int, extents: Sequence[tuple[int, int]]) -> Track:
    """Samples stored as [time, antenna, part], in `extents` of (offset, length) bytes, without a cut last one."""
    step = whole_number("the number of channels", antennas, 1, MAX_ANTENNAS) * datatype.sample_bytes
    starts = [0, *itertools.accumulate(length // step for _, length in extents)]

    @contextmanager
    def open_samples() -> Iterator[Read]:
        scratch = np.empty((0, antennas, datatype.parts), datatype.component)

        def read(first: int, count: int) -> np.ndarray:
            nonlocal scratch
            if len(scratch) < count:
                scratch = np.empty((count, antennas, datatype.parts), datatype.component)
            done = 0
            while done < count:
                extent = bisect.bisect_right(starts, first + done) - 1
                end = min(count, starts[extent + 1] - first)
                _fill(blob, file, extents[extent][0] + (first + done - starts[extent]) * step, scratch[done:end])
                done = end
            return scratch[:count].transpose(1, 0, 2)

        with blob.open() as file:
            yield read

    track = Track(blob.name, datatype, antennas, starts[-1], open_samples)
    if spare := sum(length % step for _, length in extents):
        track.notes.append(f"the last sample is cut short; its {spare} of {step} bytes were left out")
    return track


def channel_layout(datatype: Datatype, channels: int, are_pairs: bool, hints: Hints) -> tuple[Datatype, int]:
    """Return the datatype and the antennas of `channels` of real values, which --datatype may pair or leave apart."""
    if channels % 2 or not (not hints.datatype.real if hints.datatype else are_pairs):
        return replace(datatype, real=True), channels
    return replace(datatype, real=False), channels // 2


def planar(blob: Blob, datatype: Datatype, offsets: Sequence[Sequence[int]], shape: tuple[int, int, int]) -> Track:
    """Samples stored in planes that start at the bytes `offsets[group][part]`, each of `shape`.

    The shape is [time, antennas in a group, values in a part]: I and Q are one part of two values, or two of one.
    """
    samples, width, values = shape
    groups, parts = len(offsets), len(offsets[0])

    @contextmanager
    def open_samples() -> Iterator[Read]:
        def read(first: int, count: int) -> np.ndarray:
            planes = np.empty((groups, parts, count, width, values), datatype.component)
            for group, part in np.ndindex(groups, parts):
                offset = offsets[group][part] + first * width * values * planes.itemsize
                _fill(blob, file, offset, planes[group, part])
            return planes.transpose(0, 3, 2, 1, 4).reshape(groups * width, count, 2)

        with blob.open() as file:
            yield read

    return Track(blob.name, datatype, groups * width, samples, open_samples)
