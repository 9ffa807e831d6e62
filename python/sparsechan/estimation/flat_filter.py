"""The linear estimator for a channel about which only the delay window is known, and the noise that it leaves."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.estimation.problem import Problem

# More pilots are filtered in overlapping sections, so that time and memory grow in proportion to their number.
SECTION = 448
OVERLAP = 48
NEGLIGIBLE = 1e-12  # Modes this much weaker than the strongest are rounding.
MAX_CACHED_VALUES = 1 << 21


class Modes(NamedTuple):
    """The eigenvalues `strengths[mode]`, rising, and `shapes[pilot, mode]` of the pilots' sinc matrix."""

    strengths: FloatArray
    shapes: FloatArray


def window_modes(pilots: IntArray, width: float) -> Modes:
    """The modes of a window that is `width` symbols long (seconds times carrier spacing) and centred on zero."""
    return _modes((pilots - pilots[0]).astype(np.int64).tobytes(), width)


@lru_cache(maxsize=16)
def _modes(layout: bytes, width: float) -> Modes:
    pilots = np.frombuffer(layout, np.int64)
    strengths, shapes = eigh(np.sinc(width * np.subtract.outer(pilots, pilots)), driver="evd", check_finite=False)
    return Modes(np.where(strengths > NEGLIGIBLE * strengths[-1], strengths, 0), shapes)


@lru_cache(maxsize=16)
def _reach(layout: bytes, wanted: bytes, width: float) -> FloatArray:
    """How each mode that has any strength continues to the wanted carriers, as [mode, carrier]."""
    strengths, shapes = _modes(layout, width)
    lags = abs(np.subtract.outer(np.frombuffer(layout, np.int64), np.frombuffer(wanted, np.int64)))
    return shapes[:, strengths > 0].T @ np.sinc(width * np.arange(lags.max() + 1))[lags]


def _times_real(values: ComplexArray, matrix: FloatArray) -> ComplexArray:
    """`values @ matrix`, without the complex copy of the matrix that NumPy would make."""
    parts = np.concatenate([values.real, values.imag]) @ matrix
    return parts[: len(values)] + 1j * parts[len(values) :]


def _sections(pilots: IntArray, carriers: IntArray) -> Iterator[tuple[slice, IntArray]]:
    """Yield the pilots of each section, and the indices of the carriers that it estimates."""
    count, stride = len(pilots), SECTION - 2 * OVERLAP
    starts = [*range(0, count - SECTION, stride), max(count - SECTION, 0)]
    owners = np.searchsorted(pilots[[start + OVERLAP for start in starts[1:]]], carriers, side="right")
    for number, start in enumerate(starts):
        if len(owned := np.flatnonzero(owners == number)):
            yield slice(start, start + SECTION), owned


def flat_filter(problem: Problem, signal_to_noise: FloatArray) -> tuple[ComplexArray, FloatArray]:
    """Return response[link, carrier], and its error variance as a share of the power, for `signal_to_noise[link]`."""
    width, centre = problem.window.width * problem.spacing, problem.window.centre * problem.spacing
    values = problem.observed * np.exp(2j * np.pi * centre * problem.pilots)  # About zero delay, the sincs are real.
    response = np.empty((len(values), len(problem.carriers)), complex)
    explained = np.empty(response.shape)
    for part, owned in _sections(problem.pilots, problem.carriers):
        pilots = problem.pilots[part]
        strengths, shapes = window_modes(pilots, width)
        key = (pilots - pilots[0]).tobytes(), (problem.carriers[owned] - pilots[0]).tobytes(), width
        reach = _reach(*key) if len(pilots) * len(owned) <= MAX_CACHED_VALUES else _reach.__wrapped__(*key)
        gains = 1 / (strengths[-len(reach) :] + 1 / signal_to_noise[:, None])
        response[:, owned] = _times_real(_times_real(values[:, part], shapes[:, -len(reach) :]) * gains, reach)
        explained[:, owned] = gains @ reach**2
    response *= np.exp(-2j * np.pi * centre * problem.carriers)
    return response, np.maximum(1 - explained, NEGLIGIBLE)
