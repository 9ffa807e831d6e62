"""Each link's signal and noise power, from one symbol's pilots and without a model of the paths."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.estimation.fitting.flat_filter import window_modes
from sparsechan.estimation.problem import Problem

SECTION = 128  # Pilots whose modes are taken together. More would cost time and add little.
RATIOS = 10 ** (np.arange(-24, 111, 1.5) / 10)  # The signal to noise ratios tried.
LOWEST_RATIO, HIGHEST_RATIO = RATIOS[0], RATIOS[-1]
EMPTY_MODE = 1e-2  # A mode this much weaker than the strongest lies outside the window.
MIN_EMPTY_MODES = 4
MAX_KAISER_BETA = 12
MIN_RUN = 12
QUIET_SHARE = 0.3
LOUD = 7  # Noise alone rises this far above its mean at one delay in a thousand.
SKIRT = 2  # In halves of the delay resolution.
TINY = 1e-30  # Keeps a dead link's ratios finite.


class _Likelihood(NamedTuple):
    """Mode m of a link has the variance noise * (1 + ratio * strength[m]), which leaves two unknowns."""

    turns: ComplexArray  # Moves the window's centre to zero delay.
    sections: list[tuple[int, FloatArray]]  # Their first pilots, and shapes[pilot, mode].
    weights: FloatArray  # [mode, ratio]: takes the modes' energies to the likeliest noise at each ratio.
    costs: FloatArray  # [ratio]: times that noise, it is least at the likeliest ratio.


class _EvenRun(NamedTuple):
    """Evenly spaced pilots from `start` on, and the taper for their transform to delays."""

    start: int
    taper: FloatArray


def noise_tables(problem: Problem) -> _Likelihood | _EvenRun:
    """All of the measurement that does not depend on the observations."""
    layout = (problem.pilots - problem.pilots[0]).astype(np.int64, copy=False).tobytes()
    return _tables(layout, problem.window.width * problem.spacing, problem.window.centre * problem.spacing)


def signal_and_noise(problem: Problem) -> tuple[FloatArray, FloatArray]:
    """Return signal[link] and noise[link], both above zero.

    The noise is the likeliest level beside a flat profile over the window, so it rests on what lies outside the
    window. A window that fills all that a comb resolves leaves nothing outside; its quietest delays then serve.
    """
    parts = np.ascontiguousarray(problem.observed, complex).view(float)
    power = np.einsum("ij,ij->i", parts, parts) / len(problem.pilots)
    fit = noise_tables(problem)
    if isinstance(fit, _EvenRun):
        noise = _quietest_delays(problem.observed[:, fit.start : fit.start + len(fit.taper)], fit.taper)
    else:
        values = problem.observed * fit.turns
        values = np.concatenate([values.real, values.imag])
        energies = np.hstack([values[:, start : start + len(shapes)] @ shapes for start, shapes in fit.sections]) ** 2
        levels = (energies[: len(power)] + energies[len(power) :]) @ fit.weights
        noise = levels[np.arange(len(power)), (levels * fit.costs).argmin(axis=1)]
    noise = np.minimum(np.maximum(noise, power / HIGHEST_RATIO), power) + TINY
    return np.maximum(power - noise, LOWEST_RATIO * noise), noise


@lru_cache(maxsize=16)
def _tables(layout: bytes, width: float, centre: float) -> _Likelihood | _EvenRun:
    pilots = np.frombuffer(layout, np.int64)
    count = -(-len(pilots) // SECTION)
    length = -(-len(pilots) // count)
    parts = [slice(start, start + length) for start in np.linspace(0, len(pilots) - length, count).astype(int)]
    modes = [window_modes(pilots[part], width) for part in parts]
    strengths = np.concatenate([mode.strengths for mode in modes])
    if np.count_nonzero(strengths < EMPTY_MODE * strengths.max()) < MIN_EMPTY_MODES * count:
        return _even_run(pilots)
    variances = 1 + np.outer(strengths, RATIOS)
    sections = [(int(part.start), np.ascontiguousarray(mode.shapes)) for part, mode in zip(parts, modes, strict=True)]
    weights, costs = 1 / (variances * len(strengths)), np.exp(np.log(variances).mean(axis=0))
    return _Likelihood(np.exp(2j * np.pi * centre * pilots), sections, weights, costs)


def _even_run(pilots: IntArray) -> _EvenRun:
    """The longest evenly spaced part, if it is a fair share. Across a shift, every path leaks into all delays."""
    gaps = np.diff(pilots)
    ends = np.r_[0, np.flatnonzero(gaps != np.median(gaps)) + 1, len(pilots)]
    best = int(np.argmax(np.diff(ends)))
    start, stop = ends[best : best + 2]
    start, count = (start, stop - start) if stop - start >= max(len(pilots) / 3, MIN_RUN) else (0, len(pilots))
    beta = min(1 + math.sqrt(count), MAX_KAISER_BETA)  # Few pilots need narrow peaks.
    return _EvenRun(int(start), np.kaiser(count + 2, beta)[1:-1])


def _quietest_delays(values: ComplexArray, taper: FloatArray) -> FloatArray:
    powers = abs(fft.fft(values * taper, 2 * len(taper))) ** 2 / np.sum(taper**2)
    noise = np.quantile(powers, QUIET_SHARE, axis=1) / -np.log(1 - QUIET_SHARE)  # Noise powers are exponential.
    for _ in range(2):  # Paths take up some of the delays, and so raise the quantile. Leave them and their skirts out.
        loud = powers > LOUD * noise[:, None]
        quiet = ~np.any([np.roll(loud, shift, axis=1) for shift in range(-SKIRT, SKIRT + 1)], axis=0)
        means = np.sum(powers * quiet, axis=1) / np.maximum(quiet.sum(axis=1), 1)
        noise = np.where(quiet.any(axis=1), means, noise)
    return noise
