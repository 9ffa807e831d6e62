"""Samples that say which they are, and the check that `record` stored each in its place."""

import numpy as np
import sigmf

from sparsechan.recording import Gap, open_recording

RAMP_PERIOD = 10007


def ramp(channels, first, count):
    """I counts up, and Q is the channel. Both survive 16-bit storage."""
    counter = (first + np.arange(count)) % RAMP_PERIOD
    return (counter + 1j * (np.array(channels)[:, None] + 1)) / 32768


def checked(folder, channels=(0, 1)):
    """Check the files with the sigmf library, and that each sample is where the gaps say. Return (samples, gaps)."""
    sigmf.sigmffile.fromfile(str(folder / "take.sigmf-meta")).validate()
    recording = open_recording(folder / "take")
    position, phase, gaps = 0, 0, []
    for chunk in recording.chunks():
        if isinstance(chunk, Gap):
            gaps.append((position, chunk.lost))
            position, phase = position + (chunk.lost or 0), None if chunk.lost is None else phase
        else:
            phase = round(chunk[0, 0].real * 32768) - position if phase is None else phase
            np.testing.assert_array_equal(chunk, ramp(channels, position + phase, chunk.shape[1]))
            position += chunk.shape[1]
    assert (folder / "take.sigmf-data").stat().st_size % (4 * len(channels)) == 0
    return recording.samples, gaps
