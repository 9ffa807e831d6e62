"""SDRangel's .sdriq files: one header with a checksum, and then the samples."""

import struct
import zlib

import numpy as np

from sparsechan.recording.datatypes import Datatype
from sparsechan.recording.storage import Blob, interleaved
from sparsechan.recording.track import Track

# The sample rate, the centre frequency, the start time, the bits in a value, padding, and the CRC-32 of those.
HEADER = struct.Struct("<IQQI4xI")
DATATYPES = {16: Datatype.of("<i2"), 24: Datatype(np.dtype("<i4"), full_scale=2.0**23)}
# Older releases count the time in seconds, and newer ones in milliseconds. This is 1973 in one, and 5138 in the other.
MIN_MILLISECONDS = 1e11


def recognises(head: bytes) -> bool:
    if len(head) < HEADER.size:
        return False
    *_, bits, checksum = HEADER.unpack_from(head)
    return bits in DATATYPES and checksum == zlib.crc32(head[: HEADER.size - 4])


def read(blob: Blob) -> Track:
    rate, frequency, time, bits, _ = HEADER.unpack(blob.head(HEADER.size))
    track = interleaved(blob, DATATYPES[bits], 1, [(HEADER.size, blob.size - HEADER.size)])
    track.sample_rate, track.frequency = float(rate) or None, float(frequency) or None
    track.start_time = (time / 1e3 if time >= MIN_MILLISECONDS else float(time)) or None
    return track
