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


class Section(NamedTuple):
    """The pilots from `start` on give the subcarriers `owned`, through shapes[pilot, mode] and reach[mode, owned]."""

    start: int
    owned: IntArray
    strengths: FloatArray
    shapes: FloatArray
    reach: FloatArray


class FilterTables(NamedTuple):
    """All of the filter that does not depend on the observations. About zero delay the sincs are real, so the turns
    move the window's centre there and back."""

    pilot_turns: ComplexArray
    carrier_turns: ComplexArray
    sections: Iterator[Section]


def filter_tables(problem: Problem) -> FilterTables:
    turn = 2j * np.pi * problem.window.centre * problem.spacing
    return FilterTables(np.exp(turn * problem.pilots), np.exp(-turn * problem.carriers), _sections(problem))


def _sections(problem: Problem) -> Iterator[Section]:
    count, stride, width = len(problem.pilots), SECTION - 2 * OVERLAP, problem.window.width * problem.spacing
    starts = [*range(0, count - SECTION, stride), max(count - SECTION, 0)]
    owners = np.searchsorted(problem.pilots[[start + OVERLAP for start in starts[1:]]], problem.carriers, side="right")
    for number, start in enumerate(starts):
        if len(owned := np.flatnonzero(owners == number)):
            pilots = problem.pilots[start : start + SECTION]
            strengths, shapes = window_modes(pilots, width)
            key = (pilots - pilots[0]).tobytes(), (problem.carriers[owned] - pilots[0]).tobytes(), width
            reach = _reach(*key) if len(pilots) * len(owned) <= MAX_CACHED_VALUES else _reach.__wrapped__(*key)
            yield Section(start, owned, strengths[-len(reach) :], shapes[:, -len(reach) :], reach)


def flat_filter(problem: Problem, signal_to_noise: FloatArray) -> tuple[ComplexArray, FloatArray]:
    """Return response[link, carrier], and its error variance as a share of the power, for `signal_to_noise[link]`."""
    tables = filter_tables(problem)
    values = problem.observed * tables.pilot_turns
    response = np.empty((len(values), len(problem.carriers)), complex)
    explained = np.empty(response.shape)
    for start, owned, strengths, shapes, reach in tables.sections:
        gains = 1 / (strengths + 1 / signal_to_noise[:, None])
        response[:, owned] = _times_real(_times_real(values[:, start : start + SECTION], shapes) * gains, reach)
        explained[:, owned] = gains @ reach**2
    response *= tables.carrier_turns
    return response, np.maximum(1 - explained, NEGLIGIBLE)
