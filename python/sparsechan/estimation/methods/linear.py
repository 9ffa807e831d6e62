"""`linear`: straight lines between neighbouring pilots, and the outermost pilot's value beyond them."""

import numpy as np

from sparsechan.arrays import FloatArray
from sparsechan.estimation.fitting.noise import signal_and_noise
from sparsechan.estimation.problem import Problem
from sparsechan.estimation.results import Estimate


def estimate(problem: Problem) -> Estimate:
    """The error variance is the noise let through, plus what the measured bend and slope of the response cost."""
    observed, pilots = problem.observed, problem.pilots
    signal, noise = signal_and_noise(problem)
    inside = np.clip(problem.carriers, pilots[0], pilots[-1])
    left = np.minimum(np.searchsorted(pilots, inside, side="right") - 1, len(pilots) - 2)
    before, after = inside - pilots[left], pilots[left + 1] - inside
    share = before / (before + after)
    response = observed[:, left] * (1 - share) + observed[:, left + 1] * share

    slope, bend = _roughness(problem, noise)
    missed = np.outer(bend, (before * after / 2) ** 2) + np.outer(slope, (problem.carriers - inside) ** 2)
    error = np.outer(noise, share**2 + (1 - share) ** 2) + np.minimum(missed, 2 * signal[:, None])
    return Estimate(response, error, noise, np.zeros(0), np.zeros(0), sparse=False)


def _roughness(problem: Problem, noise: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The mean squared first and second derivative of each link's response, with the noise's part taken out."""
    gaps = np.diff(problem.pilots).astype(float)
    steps = np.diff(problem.observed)
    slope = np.maximum(np.mean(abs(steps) ** 2, axis=1) - 2 * noise, 0) / np.mean(gaps**2)
    if len(gaps) < 2:
        return slope, np.zeros_like(slope)
    share = gaps[:-1] / (gaps[:-1] + gaps[1:])
    misses = steps[:, :-1] * (1 - share) - steps[:, 1:] * share  # Of each pilot from the line through its neighbours.
    excess = np.mean(abs(misses) ** 2, axis=1) - noise * np.mean(1 + share**2 + (1 - share) ** 2)
    return slope, np.maximum(excess, 0) / np.mean((gaps[:-1] * gaps[1:] / 2) ** 2)
