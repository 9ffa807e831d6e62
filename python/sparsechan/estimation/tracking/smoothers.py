"""Wiener filters over time, each made for one arrangement of slots and wanted symbols.

A mode's gain is a sum of time shapes with independent coordinates. Only the few shapes above the noise are kept.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.estimation.tracking.doppler import Spectrum
from sparsechan.kernel.tracking import smooth

# A time shape is dropped if even the strongest mode has less than this share of the noise in it.
WEAKEST_SHAPE = 0.02
# The rows of a batch may leave out this share of its error.
ROW_ERROR_SHARE = 0.02
MAX_DIRECT_UNKNOWNS = 400
MAX_ITERATIONS, ITERATION_TOLERANCE = 60, 1e-3


class Smoother(Protocol):
    """A filter, in units of the noise.

    weights[symbol, row]      turn its rows into symbols
    errors[tx, symbol, mode]  the gains' error variances
    absorbed[slot]            how many dimensions of a slot's noise go into the fit, at least
    freedom                   how many do in all
    """

    weights: FloatArray
    errors: FloatArray
    absorbed: FloatArray
    freedom: float

    def apply(self, series: ComplexArray, last: int) -> tuple[ComplexArray, FloatArray]:
        """Return the gains [tx, row, mode], and the energy beyond the fit in each of the `last` slots."""


@dataclass(frozen=True)
class TimeShapes:
    """strengths[shape] and vectors[slot, shape] of the slots' covariance, and reach[symbol, shape]: the covariance of a
    wanted symbol's gain with each coordinate, at unit power."""

    strengths: FloatArray
    vectors: FloatArray
    reach: FloatArray

    @classmethod
    def of(cls, spectrum: Spectrum, times: IntArray, scales: FloatArray, wanted: IntArray, snr: float) -> "TimeShapes":
        strengths, vectors = spectrum.basis(times, scales)
        count = max(np.count_nonzero(strengths * snr > WEAKEST_SHAPE), 1)
        vectors = vectors[:, :count]
        return cls(strengths[:count], vectors, spectrum.correlation(wanted, times) * scales @ vectors)


def _rows(reach: FloatArray, spread: FloatArray, allowed: float) -> FloatArray:
    """Orthonormal weights [symbol, row] that hold estimates whose coordinates have that `spread`, but for `allowed`."""
    vectors, values, _ = np.linalg.svd(reach * spread, full_matrices=False)
    tail = np.cumsum(values[::-1] ** 2)[::-1]
    return vectors[:, : max(np.count_nonzero(tail > ROW_ERROR_SHARE * allowed), 1)]


class SeparateSmoother:
    """For slots that each measure every mode, so that each mode has a filter of its own."""

    def __init__(self, shapes: TimeShapes, powers: FloatArray) -> None:
        """`powers[tx, mode]` are in units of the noise."""
        shrink = powers / (1 + shapes.strengths[:, None, None] * powers)
        explained = np.einsum("sj,jtm->tsm", shapes.reach**2, shrink * powers)
        self.errors = np.maximum(powers[:, None] - explained, 1e-12 * powers[:, None])
        self.absorbed = shapes.vectors**2 @ (shapes.strengths * shrink.sum(axis=(1, 2)))
        self.freedom = float(self.absorbed.sum())
        self.weights = _rows(shapes.reach, np.sqrt((shrink * powers).sum(axis=(1, 2))), self.errors.sum())
        self._arguments = [
            np.ascontiguousarray(array, np.float32)
            for array in (shapes.vectors, shrink, shapes.strengths, self.weights.T @ shapes.reach)
        ]

    def apply(self, series: ComplexArray, last: int) -> tuple[ComplexArray, FloatArray]:
        vectors, shrink, strengths, outputs = self._arguments
        return smooth(series, vectors, shrink, strengths, outputs, last)


class CoupledSmoother:
    """For slots that cannot tell the modes apart alone, such as staggered combs under a long echo.

    It solves for all modes and time shapes together: directly if they are few, and else by conjugate gradients.
    """

    def __init__(
        self, shapes: TimeShapes, powers: FloatArray, scales: FloatArray, couplings: ComplexArray, patterns: IntArray
    ) -> None:
        """`patterns[tx, slot]` picks from `couplings[pattern, output, mode]`."""
        separate = SeparateSmoother(shapes, powers)
        self.weights, self.errors, self.absorbed = separate.weights, separate.errors, np.zeros(len(scales))
        roots = np.sqrt(shapes.strengths)
        self._at_slots, at_wanted = shapes.vectors * roots / scales[:, None], shapes.reach / roots
        self._outputs, self._amplitudes = self.weights.T @ at_wanted, np.sqrt(powers)
        self._slots = [[(couplings[each], np.flatnonzero(own == each)) for each in np.unique(own)] for own in patterns]
        self._diagonals = 1 + shapes.strengths[None, :, None] * powers[:, None]
        self._inverses, self.freedom = [], separate.freedom
        if self._diagonals[0].size <= MAX_DIRECT_UNKNOWNS:
            unseen = np.maximum(1 - (at_wanted**2).sum(axis=1), 0)[:, None]
            for tx, power in enumerate(powers):
                self._inverses.append(inverse := self._inverse(tx))
                blocks = np.einsum("imjm->mij", inverse.reshape(2 * self._diagonals[0].shape)).real
                self.errors[tx] = power * (((at_wanted @ blocks) * at_wanted).sum(axis=2).T + unseen)
            self.freedom = sum(len(inverse) - float(inverse.trace().real) for inverse in self._inverses)

    def apply(self, series: ComplexArray, last: int) -> tuple[ComplexArray, FloatArray]:
        gains, misfit = [], np.zeros(len(series))
        for tx, values in enumerate(series.transpose(1, 0, 2)):
            target = self._adjoint(tx, values)
            found = (
                (self._inverses[tx] @ target.ravel()).reshape(target.shape)
                if self._inverses
                else self._iterate(tx, target)
            )
            misfit += (abs(values - self._forward(tx, found)) ** 2).sum(axis=1)
            gains.append(self._outputs @ found * self._amplitudes[tx])
        return np.array(gains, np.complex64), misfit[len(misfit) - last :]

    def _forward(self, tx: int, coordinates: ComplexArray) -> ComplexArray:
        """What the slots would measure, for `coordinates[shape, mode]` of unit variance."""
        values = self._at_slots @ coordinates * self._amplitudes[tx]
        for coupling, slots in self._slots[tx]:
            values[slots] = values[slots] @ coupling.T
        return values

    def _adjoint(self, tx: int, values: ComplexArray) -> ComplexArray:
        back = np.empty(values.shape, complex)
        for coupling, slots in self._slots[tx]:
            back[slots] = values[slots] @ coupling.conj()
        return self._at_slots.T @ back * self._amplitudes[tx]

    def _inverse(self, tx: int) -> ComplexArray:
        size = self._diagonals[tx].size
        times = np.array([self._at_slots[slots].T @ self._at_slots[slots] for _, slots in self._slots[tx]])
        scaled = np.array([coupling for coupling, _ in self._slots[tx]]) * self._amplitudes[tx]
        grams = scaled.conj().transpose(0, 2, 1) @ scaled
        normal = np.tensordot(times, grams, (0, 0)).transpose(0, 2, 1, 3).reshape(size, size) + np.eye(size)
        return linalg.cho_solve(linalg.cho_factor(normal, check_finite=False), np.eye(size), check_finite=False)

    def _iterate(self, tx: int, target: ComplexArray) -> ComplexArray:
        found, residual = np.zeros_like(target), target
        direction, before = np.zeros_like(target), 1.0
        for _ in range(MAX_ITERATIONS):
            eased = residual / self._diagonals[tx]
            now = np.vdot(residual, eased).real
            if now < ITERATION_TOLERANCE * target.size:
                break
            direction = eased + now / before * direction
            image = direction + self._adjoint(tx, self._forward(tx, direction))
            step = now / np.vdot(direction, image).real
            found, residual, before = found + step * direction, residual - step * image, now
        return found
