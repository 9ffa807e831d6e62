"""What .npy and .mat files share: an array with the antennas on either axis."""

import math
from collections.abc import Sequence

from sparsechan.checks import MAX_ANTENNAS
from sparsechan.recording.datatypes import Datatype
from sparsechan.recording.storage import Blob, planar
from sparsechan.recording.track import Track


def antennas_and_samples(shape: Sequence[int]) -> tuple[int, int, bool]:
    """Take the shorter axis as the antennas. Returns both lengths, and whether the antennas come first."""
    lengths = [length for length in shape if length != 1]
    if min(shape, default=0) <= 0:
        raise ValueError(f"the array is empty: its shape is {tuple(shape)}")
    if len(lengths) < 2:
        return 1, math.prod(lengths), True
    if len(lengths) > 2 or min(lengths) > MAX_ANTENNAS or lengths[0] == lengths[1]:
        raise ValueError(
            f"an array of shape {tuple(shape)} is not samples by antennas; it needs one long axis, "
            f"and at most one other of up to {MAX_ANTENNAS}"
        )
    return min(lengths), max(lengths), lengths[0] < lengths[1]


def array_track(blob: Blob, datatype: Datatype, shape: Sequence[int], offsets: Sequence[int]) -> Track:
    """Read an array of `shape` in C order: I/Q pairs at one offset, or all of I and all of Q at two."""
    antennas, samples, antennas_first = antennas_and_samples(shape)
    values = 2 // len(offsets)
    row_bytes = samples * values * datatype.component.itemsize
    missing = max(offsets) + antennas * row_bytes - blob.size
    if antennas_first:
        planes = [[offset + antenna * row_bytes for offset in offsets] for antenna in range(antennas)]
        width = 1
    else:
        planes, width = [list(offsets)], antennas
    whole = min(samples, (blob.size - max(planes[-1])) // (width * values * datatype.component.itemsize))
    if whole <= 0:
        raise ValueError(f"the file is cut short by {missing} bytes, so no sample is whole on every antenna")
    track = planar(blob, datatype, planes, (whole, width, values))
    if whole < samples:
        track.notes.append(f"the file is cut short; the last {samples - whole} of {samples} samples were left out")
    return with_axes_note(track)


def with_axes_note(track: Track) -> Track:
    if track.antennas > 1:
        track.notes.append(f"took the array's shorter axis as {track.antennas} antennas")
    return track
