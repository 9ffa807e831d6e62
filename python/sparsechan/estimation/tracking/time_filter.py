"""The Wiener filter over time, with each mode's own Doppler spectrum."""

from collections.abc import Callable

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.estimation.tracking import tuning
from sparsechan.estimation.tracking.modes import Modes
from sparsechan.estimation.tracking.observations import Observations
from sparsechan.estimation.tracking.schedule import Schedule


class Fit:
    """The modes' gains at the window's symbols, and then at the wanted ones.

    gains[time, rx, tx, mode]
    variances[time, rx, group, mode]     their expected squared errors, for each port group
    inflations[rx, tx]                   by what factor those are too low, if pilot symbols cannot part the modes
    precisions[symbol, rx, group, mode]  of the window's measurements
    misses[symbol, rx, tx, mode]         measurement less gain, times the precision
    factors[rx, group, mode, time, shape]  of the errors' covariance
    """

    def __init__(
        self, schedule: Schedule, seen: Observations, modes: Modes, shapes: ComplexArray, weights: FloatArray
    ) -> None:
        """`shapes[mode, time, shape]` factor the gains' prior covariance, and `weights[symbol, rx]` are 1 / noise."""
        self.weights, self.levels, self.groups = weights, seen.levels(weights), schedule.port_groups
        views = [(modes.view(pattern), symbols, senders) for pattern, symbols, senders in seen.by_pattern()]
        coupled = not all(view.separates for view, _, _ in views)
        own = np.zeros((len(seen), self.groups.max() + 1, len(modes)))
        for view, symbols, senders in views:
            precision = view.gram.diagonal().real + view.ridge if coupled else 1 / view.inverse.diagonal().real
            np.add.at(own, (symbols, self.groups[senders]), precision)
        self.precisions: FloatArray = weights[..., None, None] * (own / np.bincount(self.groups)[:, None])[:, None]

        scaled = self.levels[:, None, None, None, None] ** 0.5 * shapes
        past = scaled[..., : len(seen), :]
        normal = past.conj().swapaxes(3, 4) @ (np.moveaxis(self.precisions, 0, 3)[..., None] * past)
        whitening = np.linalg.inv(np.linalg.cholesky(normal + np.eye(shapes.shape[2])))
        self.factors: ComplexArray = scaled @ whitening.conj().swapaxes(3, 4)
        self.variances: FloatArray = np.moveaxis((abs(self.factors) ** 2).sum(axis=4), 3, 0)
        self._factors, precisions = self.factors[:, self.groups], self.precisions[:, :, self.groups]

        def coupling(gains: ComplexArray) -> ComplexArray:
            """What a filter for each mode alone overlooks of the weighted pilots."""
            seen_as = np.zeros(precisions.shape, complex)
            for view, symbols, senders in views:
                seen_as[symbols, :, senders] = gains[symbols, :, senders] @ view.gram.T
            return weights[..., None, None] * seen_as - precisions * gains[: len(seen)]

        def normal_equations(coordinates: ComplexArray) -> ComplexArray:
            return coordinates + self._analyse(coupling(self._gains(coordinates)))

        self.inflations: FloatArray = np.ones(precisions.shape[1:3])
        if coupled:
            evidence, enough = weights[..., None, None] * seen.matched, tuning.ITERATION_TOLERANCE * len(modes)
            found = _conjugate_gradients(normal_equations, self._analyse(evidence), enough)
            evidence = evidence - coupling(self._gains(found))
            # The true error along one direction that looks random, over what the filters for single modes promise.
            times = np.arange(shapes.shape[1])[:, None, None, None]
            chirp = np.exp(2j * np.pi * tuning.PROBE_RATE * (times + len(times) * np.arange(len(modes))) ** 2)
            probe = self._analyse(chirp * (times >= len(seen)))
            found = _conjugate_gradients(normal_equations, probe, tuning.PROBE_TOLERANCE * _dot(probe, probe))
            self.inflations = np.maximum(_dot(probe, found) / (_dot(probe, probe) + 1e-300), 1)[:, :, 0, 0, 0]
        else:
            evidence = precisions * seen.measured
        self.gains = self._gains(self._analyse(evidence))
        self.misses: ComplexArray = evidence - precisions * self.gains[: len(seen)]

    def leverages(self) -> FloatArray:
        """The share [symbol, rx, tx, mode] of each measurement that goes into its own estimate."""
        return (self.precisions * self.variances[: len(self.precisions)])[:, :, self.groups]

    def misfits(self) -> tuple[FloatArray, IntArray]:
        """How far measurements are from what the others predict, as [symbol, rx, mode], and on how many links.

        Noise gives one for each link.
        """
        precisions = self.precisions[:, :, self.groups]
        squares = abs(self.misses) ** 2 / (precisions * np.maximum(1 - self.leverages(), 1e-3) + 1e-300)
        return squares.sum(axis=2), precisions.any(axis=3).sum(axis=2)

    def _analyse(self, evidence: ComplexArray) -> ComplexArray:
        return np.moveaxis(evidence, 0, 3)[..., None, :] @ self._factors[..., : len(evidence), :].conj()

    def _gains(self, coordinates: ComplexArray) -> ComplexArray:
        return np.moveaxis((coordinates @ self._factors.swapaxes(3, 4))[..., 0, :], 3, 0)


def _dot(left: ComplexArray, right: ComplexArray) -> FloatArray:
    return (left.conj() * right).real.sum(axis=(2, 3, 4), keepdims=True)


def _conjugate_gradients(
    apply: Callable[[ComplexArray], ComplexArray], target: ComplexArray, enough: FloatArray | float
) -> ComplexArray:
    """Solve for each link [rx, tx] apart, until the squared residual is small `enough`."""
    found, residual, direction = np.zeros_like(target), target, target
    left = _dot(residual, residual)
    for _ in range(tuning.MAX_ITERATIONS):
        if not (going := left > enough).any():
            break
        image = apply(direction)
        step = going * left / np.maximum(_dot(direction, image), 1e-300)
        found, residual, before = found + step * direction, residual - step * image, left
        left = _dot(residual, residual)
        direction = residual + left / np.maximum(before, 1e-300) * direction
    return found
