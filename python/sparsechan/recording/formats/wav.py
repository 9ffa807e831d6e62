"""I/Q in WAV and RF64 files, as SDR#, SDR++ and HDSDR write them: I on the left, Q on the right.

An odd number of channels is audio.
"""

import dataclasses
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from sparsechan.recording.datatypes import Datatype
from sparsechan.recording.names import read_name
from sparsechan.recording.storage import Blob, channel_layout, interleaved
from sparsechan.recording.track import Hints, Read, Track

PCM, FLOAT, EXTENSIBLE = 1, 3, 0xFFFE
# A 24-bit value is read as three plain bytes, and then widened.
COMPONENTS = {
    (PCM, 8): "u1",
    (PCM, 16): "<i2",
    (PCM, 24): "V3",
    (PCM, 32): "<i4",
    (FLOAT, 32): "<f4",
    (FLOAT, 64): "<f8",
}
MAX_CHUNKS = 1000
UNKNOWN_SIZE = 0xFFFFFFFF
# The `auxi` chunk has two 16-byte dates and then the centre frequency. Longer ones hold XML instead.
AUXI_FREQUENCY = struct.Struct("<32xI")
AUXI_LIMIT_HZ = 2**32  # A higher frequency wraps round there, and is whole only in the file's name.


def recognises(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RF64", b"BW64") and head[8:12] == b"WAVE"


def read(blob: Blob, hints: Hints) -> Track:
    chunks, offset, size = _chunks(blob)
    layout = chunks.get(b"fmt ", b"")
    if len(layout) < 16:
        raise ValueError("the WAV header has no whole 'fmt' chunk before its samples")
    coding, channels, rate, _, frame_bytes, bits = struct.unpack_from("<HHIIHH", layout)
    coding = int.from_bytes(layout[24:26], "little") if coding == EXTENSIBLE else coding
    if (coding, bits) not in COMPONENTS:
        raise ValueError(f"WAV coding {coding} with {bits} bits is not supported; save it as PCM or floating point")
    if frame_bytes != channels * bits // 8:
        raise ValueError(f"the WAV header gives {frame_bytes} bytes for {channels} channels of {bits} bits")
    if size == UNKNOWN_SIZE:
        size = int.from_bytes(chunks.get(b"ds64", b"")[8:16], "little")
    length, note = _length(blob, offset, size)
    datatype, antennas = channel_layout(Datatype.of(COMPONENTS[coding, bits]), channels, True, hints)
    track = interleaved(blob, datatype, antennas, [(offset, length)])
    track.sample_rate = float(rate) or None
    track.notes += [note] if note else []
    auxi = chunks.get(b"auxi", b"")
    fits = (read_name(blob.name).frequency or 0) < AUXI_LIMIT_HZ
    if len(auxi) >= AUXI_FREQUENCY.size and b"<" not in auxi[:4] and fits:
        track.frequency = float(*AUXI_FREQUENCY.unpack_from(auxi)) or None
    return _widened(track) if bits == 24 else track


def _chunks(blob: Blob) -> tuple[dict[bytes, bytes], int, int]:
    """Return the start of each chunk before the samples, and the samples' offset and stated size."""
    chunks, at = dict[bytes, bytes](), 12
    with blob.open() as file:
        for _ in range(MAX_CHUNKS):
            file.seek(at)
            if len(header := file.read(8)) < 8:
                break
            name, size = struct.unpack("<4sI", header)
            if name == b"data":
                return chunks, at + 8, size
            chunks[name] = file.read(min(size, 64))
            at += 8 + size + size % 2
    raise ValueError("the WAV header is cut short or damaged: there is no 'data' chunk")


def _length(blob: Blob, offset: int, size: int) -> tuple[int, str]:
    """A recorder that crashed leaves the size too small, and one that passed 4 GiB lets it wrap round."""
    left = blob.size - offset
    if size > left:
        return left, f"the file is {size - left} bytes shorter than its header says"
    with blob.open() as file:
        file.seek(offset + size + size % 2)
        following = file.read(8)
    another_chunk = re.match(rb"[\w ]{4}", following) and int.from_bytes(following[4:], "little") <= left - size
    if len(following) < 8 or another_chunk:
        return size, ""
    return left, f"the header gives {size} bytes of samples, but {left} follow it; took them all"


def _widened(track: Track) -> Track:
    @contextmanager
    def open_samples() -> Iterator[Read]:
        def read_wide(first: int, count: int) -> np.ndarray:
            wide = np.zeros((track.antennas, count, track.datatype.parts, 4), np.uint8)
            wide[..., 1:] = read_narrow(first, count)[..., None].view(np.uint8)
            return wide.view("<i4")[..., 0]

        with track.open() as read_narrow:
            yield read_wide

    return dataclasses.replace(track, datatype=Datatype.of("<i4", track.datatype.real), open=open_samples)
