"""`ra-ormp`: M. Davies and Y. Eldar's rank-aware order-recursive matching pursuit, the compressed-sensing baseline of
the FRI-PERK paper.

Delays come from a grid over the window. Each step takes the one whose response, made orthogonal to those already
taken and of unit length, lies closest to the span of the links' residuals. Pilots may lie anywhere.
"""

import math

import numpy as np
from scipy import fft

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.checks import whole_number
from sparsechan.estimation.fitting.noise import signal_and_noise
from sparsechan.estimation.fitting.path_fit import noise_peak, path_estimate
from sparsechan.estimation.methods.options import path_count
from sparsechan.estimation.problem import Problem
from sparsechan.estimation.results import Estimate

MAX_PATHS = 128
SPANNED = 1e-9  # Less of a delay's energy than this outside those taken means that it adds nothing.
RANK_FLOOR = 1e-6


class _Dictionary:
    """The grid of `delays`, with products by FFT."""

    def __init__(self, problem: Problem, oversampling: int) -> None:
        offsets = problem.pilots - problem.pilots[0]
        step = int(np.gcd.reduce(offsets))
        self._places = offsets // step
        self._size = oversampling * int(self._places[-1] + 1)
        cell = 1 / (self._size * step * problem.spacing)
        first, last = math.floor(problem.window.start / cell), math.ceil(problem.window.stop / cell)
        self._bins = np.arange(first, last + 1)[: self._size]
        self.delays: FloatArray = self._bins * cell

    def energies(self, vectors: ComplexArray) -> FloatArray:
        """The squared products of each delay's unit response with `vectors[vector, pilot]`, summed over those."""
        spread = np.zeros((len(vectors), self._size), complex)
        spread[:, self._places] = vectors
        products = fft.ifft(spread, norm="forward")[:, self._bins % self._size]
        return np.sum(products.real**2 + products.imag**2, axis=0) / len(self._places)


def estimate(problem: Problem, paths: int | None = None, oversampling: int = 4) -> Estimate:
    """The grid has `oversampling` delays per resolution cell. The pursuit takes `paths` of them.

    By default it stops when the next would remove no more from the residual than the strongest peak of the noise.
    """
    links, count = problem.observed.shape
    dictionary = _Dictionary(problem, whole_number("oversampling", oversampling, 1, 16))
    most = min(count - 1, MAX_PATHS) if paths is None else path_count(paths, count - 1)
    least_gain = 0 if paths else links * noise_peak(links, len(dictionary.delays))
    residual = problem.observed / np.sqrt(signal_and_noise(problem)[1])[:, None]
    taken: list[int] = []
    directions, unspanned = np.zeros((0, count), complex), np.ones(len(dictionary.delays))
    while len(taken) < most and (unspanned > SPANNED).any():
        closeness = dictionary.energies(_span(residual)) / np.maximum(unspanned, SPANNED)
        best = int(np.argmax(np.where(unspanned > SPANNED, closeness, -1)))
        direction = problem.steering(problem.pilots, dictionary.delays[[best]])[:, 0]
        for _ in range(2):
            direction -= (directions @ direction.conj()).conj() @ directions
        direction /= np.linalg.norm(direction)
        gains = residual @ direction.conj()
        if np.vdot(gains, gains).real < least_gain:
            break
        taken.append(best)
        directions, residual = np.vstack([directions, direction]), residual - np.outer(gains, direction)
        unspanned -= dictionary.energies(direction[None])
    return path_estimate(problem, dictionary.delays[sorted(taken)])[0]


def _span(residual: ComplexArray) -> ComplexArray:
    """Orthonormal rows with the span of the residual's. Rows that span most of the pilots would match every delay."""
    _, values, vectors = np.linalg.svd(residual, full_matrices=False)
    return vectors[values > RANK_FLOOR * values[0]][: max(residual.shape[1] // 4, 1)]
