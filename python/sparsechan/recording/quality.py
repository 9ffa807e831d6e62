"""Notice what is wrong with the samples themselves: clipping, and stretches of zeros or NaN."""

from dataclasses import dataclass, replace

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.recording.track import Track

# Clipping is judged on this many windows spread over the file, so that it costs nothing while streaming.
SURVEY_WINDOWS, SURVEY_WINDOW = 32, 4096
# Unclipped OFDM is at its peak value for a moment only.
CLIPPED_SHARE, MIN_CLIPPED_VALUES = 1e-3, 16
# A weak signal of a few quantiser steps is often at its peak as well.
MIN_CLIPPED_STEPS = 100
# The wrong signedness moves small values to the limits. The outer quarter of a signal's range holds fewer values than
# the inner, however it is clipped, and even for a tone at full scale under three times as many.
EDGE_EXCESS = 4
# Noise, however coarsely quantised, does not stay at zero for this many samples.
MIN_ZERO_RUN = 1024


def survey(track: Track, first: int, count: int) -> list[list[str]]:
    """Return the warnings for each antenna about the `count` samples from `first`."""
    step = max(SURVEY_WINDOW, -(-count // max(1, SURVEY_WINDOWS // track.antennas)))
    with track.open() as read:
        windows = [read(first + at, min(SURVEY_WINDOW, count - at)).copy() for at in range(0, count, step)]
    with np.errstate(invalid="ignore"):
        values = np.concatenate(windows, axis=1).astype(np.float64) - track.datatype.zero
    return [_faults(own[np.isfinite(own).all(axis=1)], track) for own in values]


def _faults(pairs: np.ndarray, track: Track) -> list[str]:
    if not pairs.any():
        return []
    if track.datatype.real:
        pairs = pairs[:, :1]
    elif not (pairs[:, 0].any() and pairs[:, 1].any()) or np.array_equal(pairs[:, 0], pairs[:, 1]):
        fault = "I equals Q" if pairs[:, 0].any() and pairs[:, 1].any() else "I or Q is always zero"
        real = replace(track.datatype, real=True)
        return [f"{fault}, so this is not a complex signal; for stereo audio, use --datatype {real}"]
    whole = track.datatype.component.kind != "f"
    if not whole and np.mean(np.abs(pairs) > 1e20) > 0.01:
        return [f"the values are absurdly large for {track.datatype}; is the datatype or the byte order wrong?"]
    # The rails are found from the values, since a 12-bit radio clips far below the limit of a 16-bit file.
    at_rail = (pairs == pairs.max()) | (pairs == pairs.min())
    sizes = np.abs(pairs[~at_rail]) / track.datatype.full_scale
    inner = (sizes < 0.25) & (sizes * track.datatype.full_scale > 1)  # Clipped values would have moved to 0 and -1.
    if whole and np.sum(sizes > 0.75) > EDGE_EXCESS * inner.sum() + MIN_CLIPPED_VALUES:
        other = str(track.datatype).translate(str.maketrans("iu", "ui"))
        return [f"the values crowd the limits of {track.datatype}, so it looks like {other}; try --datatype {other}"]
    if at_rail.sum() < max(MIN_CLIPPED_VALUES, CLIPPED_SHARE * pairs.size):
        return []
    if len(np.unique(pairs)) < MIN_CLIPPED_STEPS and np.abs(pairs).max() < 0.99 * track.datatype.full_scale:
        return []
    return [f"clipping: {100 * at_rail.any(axis=1).mean():.2g}% of the samples are at the limit; lower the gain"]


@dataclass
class _Tally:
    samples: int = 0
    first: int = 0

    def add(self, first: int, samples: int) -> None:
        self.first = self.first if self.samples else first
        self.samples += samples


class BlankWatch:
    """Counts one antenna's samples that hold nothing, and sets those that are not finite to zero."""

    def __init__(self) -> None:
        self._not_finite, self._zeros = _Tally(), _Tally()
        self._run = (0, 0)  # The start and the end of the latest run of zeros.

    def inspect(self, samples: ComplexArray, position: int) -> None:
        """Take samples that may hold either fault. The first is sample `position` of the recording."""
        edges = position + np.flatnonzero(np.diff(samples == 0, prepend=False, append=False)).reshape(-1, 2)
        matter = (np.diff(edges)[:, 0] >= MIN_ZERO_RUN) | (edges[:, 0] == position)
        matter[-1:] = True
        for start, end in edges[matter].tolist():
            if start != self._run[1]:
                self._end_run()
                self._run = (start, start)
            self._run = (self._run[0], end)
        bad = np.flatnonzero(~np.isfinite(samples))
        if len(bad):
            self._not_finite.add(position + int(bad[0]), len(bad))
            samples[bad] = 0

    def in_run(self, position: int) -> bool:
        """Whether a run of zeros reaches up to `position`, so that the next samples may continue it."""
        return self._run[0] < self._run[1] == position

    def warnings(self, sample_rate: float, total: int) -> list[str]:
        """Say what was blank among the `total` samples read."""
        self._end_run()
        found = []
        for tally, kind in ((self._not_finite, "NaN or infinite"), (self._zeros, "in stretches of zeros")):
            if tally.samples:
                found.append(
                    f"{tally.samples} of {total} samples are {kind}, the first at {tally.first / sample_rate:.6g} s; "
                    "they hold no signal and were left out"
                )
        return found

    def _end_run(self) -> None:
        start, end = self._run
        if end - start >= MIN_ZERO_RUN:
            self._zeros.add(start, end - start)
        self._run = (0, 0)
