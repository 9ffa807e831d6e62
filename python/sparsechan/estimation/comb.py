"""Pilots as an even comb, which the subspace methods and the DFT need."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from sparsechan.estimation.flat_filter import flat_filter
from sparsechan.estimation.noise import signal_and_noise
from sparsechan.estimation.problem import Problem
from sparsechan.waveform import DelayWindow

MAX_HOLES = 2  # A comb may slip or miss a tooth twice, or at one tooth in HOLE_SPACING if that is more.
HOLE_SPACING = 8
MAX_HOLE = 3  # In steps.
MIN_REGULAR_SHARE = 0.6  # Of the band, covered by gaps of exactly one step.


class UnevenPilotsError(ValueError):
    """The method needs a comb."""


@dataclass(frozen=True)
class Comb:
    """`values[link, tooth]` on `carriers` that are `step` apart, and cannot tell delays `period` seconds apart."""

    values: ComplexArray
    carriers: IntArray
    step: int
    period: float
    window: DelayWindow

    def delays(self, roots: ComplexArray) -> FloatArray:
        """The delays, rising and nearest the window, of paths that turn by `roots` from tooth to tooth."""
        return np.sort(self.window.wrap(np.angle(roots) * (-self.period / (2 * np.pi)), self.period))


def as_comb(problem: Problem, method: str) -> Comb:
    """The problem's pilots as a comb. Teeth without a pilot, as past LTE's slip at DC, are interpolated."""
    layout = _layout(problem.pilots.astype(np.int64, copy=False).tobytes())
    if layout is None:
        gaps = np.diff(problem.pilots)
        raise UnevenPilotsError(
            f"{method} needs evenly spaced pilots, but these are {gaps.min()} to {gaps.max()} carriers apart; "
            "use spectral or auto, which take any pilots"
        )
    step, teeth, present, sources = layout
    values, period = problem.observed, 1 / (step * problem.spacing)
    if len(sources) != len(problem.pilots) or len(sources) != len(teeth):
        values = np.empty((len(values), len(teeth)), complex)
        values[:, present] = problem.observed[:, sources]
        if not present.all():
            values[:, ~present] = _interpolated(problem, teeth[~present], period)
    return Comb(values, teeth, step, period, problem.window)


@lru_cache(maxsize=32)
def _layout(key: bytes) -> tuple[int, IntArray, BoolArray, IntArray] | None:
    """The step, the teeth, which of them hold a pilot, and those pilots' indices; or None if there is no comb."""
    pilots = np.frombuffer(key, np.int64)
    gaps = np.diff(pilots)
    step = int(np.bincount(gaps, weights=gaps).argmax())
    on_comb = pilots[pilots % step == np.bincount(pilots % step).argmax()]
    regular = max(np.count_nonzero(gaps == step), np.count_nonzero(np.diff(on_comb) == step))
    holes = np.count_nonzero(gaps > step)
    if regular * step < MIN_REGULAR_SHARE * np.ptp(pilots) or regular < min(2, len(gaps)):
        return None
    if gaps.max() > MAX_HOLE * step or holes > max(MAX_HOLES, len(gaps) // HOLE_SPACING):
        return None
    teeth = np.arange(pilots[0] + (on_comb[0] - pilots[0]) % step, pilots[-1] + 1, step)
    present = np.isin(teeth, pilots)
    return step, teeth, present, np.searchsorted(pilots, teeth[present])


def _interpolated(problem: Problem, carriers: IntArray, period: float) -> ComplexArray:
    # A wide window lets most of the noise through, so that the new teeth are much like the measured ones.
    signal, noise = signal_and_noise(problem)
    margin = max(period - problem.window.width, 0) / 3
    window = DelayWindow(problem.window.start - margin, problem.window.stop + margin)
    return flat_filter(replace(problem, carriers=carriers, window=window), np.maximum(signal / noise, 100))[0]
