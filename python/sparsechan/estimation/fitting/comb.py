"""Pilots as an even comb, which the subspace methods and the DFT need."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.estimation.fitting.flat_filter import flat_filter
from sparsechan.estimation.fitting.noise import signal_and_noise
from sparsechan.estimation.problem import Problem
from sparsechan.waveform import DelayWindow

MAX_HOLES = 2  # A comb may shift or miss a pilot twice, or at one pilot in HOLE_SPACING if that is more.
HOLE_SPACING = 8
MAX_HOLE = 3  # In whole steps.
MIN_REGULAR_SHARE = 0.6  # Of the band, covered by gaps of exactly one step.
MIN_FILLING_RATIO = 100  # Of signal to noise. A filter for less would shrink the values that it fills in.
MISSING = -1


class UnevenPilotsError(ValueError):
    """The method needs a comb."""


@dataclass(frozen=True)
class Comb:
    """`values[link, place]` on `carriers` that are `step` apart, and cannot tell delays `period` seconds apart.

    `sources[place]` is the index of the pilot there, or MISSING if the value is interpolated.
    """

    values: ComplexArray
    carriers: IntArray
    sources: IntArray
    step: int
    period: float
    window: DelayWindow

    def delays(self, roots: ComplexArray) -> FloatArray:
        """The delays, rising and nearest the window, of paths that turn by `roots` from one place to the next."""
        return np.sort(self.window.wrap(np.angle(roots) * (-self.period / (2 * np.pi)), self.period))

    def gaps(self, problem: Problem) -> Problem:
        """The problem of the missing values. Its wide window lets most of the noise through, as at a pilot."""
        margin = max(self.period - self.window.width, 0) / 3
        window = DelayWindow(self.window.start - margin, self.window.stop + margin)
        return replace(problem, carriers=self.carriers[self.sources == MISSING], window=window)


def as_comb(problem: Problem, method: str) -> Comb:
    """The problem's pilots as a comb. Places without a pilot, as past LTE's step at DC, are interpolated."""
    layout = _layout(problem.pilots.astype(np.int64, copy=False).tobytes())
    if layout is None:
        gaps = np.diff(problem.pilots)
        raise UnevenPilotsError(
            f"{method} needs evenly spaced pilots, but these are {gaps.min()} to {gaps.max()} carriers apart; "
            "use spectral or auto, which take any pilots"
        )
    step, places, sources = layout
    missing = sources == MISSING
    exact = len(sources) == len(problem.pilots) and not missing.any()
    values = problem.observed if exact else problem.observed[:, sources]
    comb = Comb(values, places, sources, step, 1 / (step * problem.spacing), problem.window)
    if missing.any():
        signal, noise = signal_and_noise(problem)
        values[:, missing] = flat_filter(comb.gaps(problem), np.maximum(signal / noise, MIN_FILLING_RATIO))[0]
    return comb


@lru_cache(maxsize=32)
def _layout(key: bytes) -> tuple[int, IntArray, IntArray] | None:
    """A Comb's step, carriers and sources, or None if there is no comb."""
    pilots = np.frombuffer(key, np.int64)
    covered = np.bincount(np.diff(pilots), weights=np.diff(pilots))
    # A comb may be filled in over part of the band, so the step that covers most of it is only the first to try.
    steps = np.argsort(-covered, kind="stable")[: min(np.count_nonzero(covered), 2)].tolist()
    return next(filter(None, (_comb_of(pilots, step) for step in steps)), None)


def _comb_of(pilots: IntArray, step: int) -> tuple[int, IntArray, IntArray] | None:
    gaps = np.diff(pilots)
    on_comb = pilots[pilots % step == np.bincount(pilots % step).argmax()]
    regular = max(np.count_nonzero(gaps == step), np.count_nonzero(np.diff(on_comb) == step))
    holes = np.count_nonzero(gaps > step)
    if regular * step < MIN_REGULAR_SHARE * np.ptp(pilots) or regular < min(2, len(gaps)):
        return None
    if gaps.max() // step > MAX_HOLE or holes > max(MAX_HOLES, len(gaps) // HOLE_SPACING):
        return None
    places = np.arange(pilots[0] + (on_comb[0] - pilots[0]) % step, pilots[-1] + 1, step)
    return step, places, np.where(np.isin(places, pilots), np.searchsorted(pilots, places), MISSING)
