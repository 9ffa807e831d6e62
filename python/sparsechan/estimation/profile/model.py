"""The delay profile: sharp paths, a cluster round each, and flat segments that tile the window."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from sparsechan.estimation.delay_statistics import SPARSE_POWER_SHARE
from sparsechan.waveform import DelayWindow

# The widths of a path's parts, in resolution cells: the path itself, a slide or a close twin, and a diffuse cluster.
PATH_WIDTHS = np.array([0.0, 0.5, 2.0])
SEGMENT_CELLS = 6
MIN_SEGMENTS, MAX_SEGMENTS = 2, 64

SPARSE_FILL = 0.25  # Of the window: the most that a sparse channel fills.
FEW_MODES = 5
# A part with less than this share of the noise's power cannot be seen on any one pilot.
FAINT_PART = 0.1


@dataclass(frozen=True)
class Lags:
    """The subcarrier distances start, start + step, ... at which a correlation is wanted."""

    count: int
    step: int = 1
    start: int = 0

    @property
    def values(self) -> IntArray:
        return self.start + self.step * np.arange(self.count)


def turns(delays: FloatArray, lags: Lags) -> ComplexArray:
    """Return exp(-2πj delay lag) as [delay, lag], from an outer product that needs few exponentials."""
    side = int(lags.count**0.5) + 1
    phases = -2j * np.pi * delays[:, None]
    fine = np.exp(phases * (lags.start + lags.step * np.arange(side)))
    coarse = np.exp(phases * (lags.step * side * np.arange(side)))
    return (coarse[:, :, None] * fine[:, None]).reshape(len(delays), side * side)[:, : lags.count]


@dataclass(frozen=True)
class Layout:
    """The parts of a profile that are not learned: the window, and the resolution `cell` of the pilots' span."""

    window: DelayWindow
    cell: float

    @classmethod
    def of(cls, window: DelayWindow, pilots: IntArray) -> "Layout":
        """For pilots on those rising subcarriers."""
        return cls(window, (len(pilots) - 1) / len(pilots) / int(pilots[-1] - pilots[0]))

    @property
    def cells(self) -> float:
        return self.window.width / self.cell

    @property
    def segments(self) -> tuple[FloatArray, FloatArray]:
        """The centre and the width of each. The last spans the window, for a floor too faint to show in one."""
        count = min(max(round(self.cells / SEGMENT_CELLS), MIN_SEGMENTS), MAX_SEGMENTS)
        width = self.window.width / count
        centres = self.window.start + width * (np.arange(count) + 0.5)
        return np.append(centres, self.window.centre), np.append(np.full(count, width), self.window.width)


@lru_cache(maxsize=8)
def fixed_shapes(layout: Layout, lags: Lags) -> tuple[FloatArray, ComplexArray]:
    """The correlations at unit power of a path's parts at zero delay [part, lag] and of the segments [part, lag]."""
    centres, widths = layout.segments
    tapers = np.sinc(np.outer(PATH_WIDTHS * layout.cell, lags.values))
    segments = turns(centres, lags) * np.sinc(widths[0] * lags.values)
    segments[-1] = turns(centres[-1:], lags)[0] * np.sinc(widths[-1] * lags.values)
    return tapers, segments


@dataclass(frozen=True)
class Profile:
    """delays[path], path_powers[path, part] and segment_powers[segment]."""

    layout: Layout
    delays: FloatArray
    path_powers: FloatArray
    segment_powers: FloatArray

    @classmethod
    def flat(cls, layout: Layout, power: float) -> "Profile":
        """No paths, and that power spread evenly over the window."""
        count = len(layout.segments[0])
        return cls(layout, np.zeros(0), np.zeros((0, len(PATH_WIDTHS))), np.full(count, power / count))

    @property
    def power(self) -> float:
        return float(self.path_powers.sum() + self.segment_powers.sum())

    def correlation(self, lags: Lags) -> ComplexArray:
        """The mean of response[k + lag] x conj(response[k])."""
        tapers, segments = fixed_shapes(self.layout, lags)
        return (turns(self.delays, lags) * (self.path_powers @ tapers)).sum(axis=0) + self.segment_powers @ segments

    def scaled(self, gain: float) -> "Profile":
        return replace(self, path_powers=self.path_powers * gain, segment_powers=self.segment_powers * gain)

    def keeping(self, paths: BoolArray | IntArray) -> "Profile":
        return replace(self, delays=self.delays[paths], path_powers=self.path_powers[paths])

    def adding(self, delays: FloatArray, path_powers: FloatArray) -> "Profile":
        return replace(self, delays=np.r_[self.delays, delays], path_powers=np.vstack([self.path_powers, path_powers]))

    def path_points(self) -> tuple[FloatArray, FloatArray]:
        """The delays and powers of sharp paths that stand in for the paths, with four for each part that counts."""
        path, part = np.nonzero(self.path_powers[:, 1:] > FAINT_PART)
        offsets = np.outer(PATH_WIDTHS[part + 1] * self.layout.cell, [-0.45, -0.15, 0.15, 0.45])
        powers = np.repeat(self.path_powers[path, part + 1] / 4, 4)
        return np.r_[self.delays, (self.delays[path, None] + offsets).ravel()], np.r_[self.path_powers[:, 0], powers]

    def boxes(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The centre, width and power of every part."""
        centres, widths = self.layout.segments
        return (
            np.r_[np.repeat(self.delays, len(PATH_WIDTHS)), centres],
            np.r_[np.tile(PATH_WIDTHS * self.layout.cell, len(self.delays)), widths],
            np.r_[self.path_powers.ravel(), self.segment_powers],
        )

    def is_sparse(self, modes: float) -> bool:
        """Whether a few paths explain the channel, given how many modes stand above the noise."""
        few = max(SPARSE_FILL * self.layout.cells, min(self.layout.cells / 2, FEW_MODES))
        return bool(self.path_powers.sum() > SPARSE_POWER_SHARE * self.power and modes <= few)
