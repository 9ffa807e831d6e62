"""Kalman filters that follow each tap of a channel, without being told its Doppler spread."""

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.linalg

from sparsechan.arrays import ComplexArray, FloatArray

# Each tap is taken for noise through a third-order Butterworth filter. One Kalman filter runs for each of these
# bandwidths, in radians per symbol, and the one that has lately predicted best is believed.
BANDWIDTHS = np.geomspace(0.002, 0.5, 9)
BUTTERWORTH = np.array([[0.0, 1, 0], [0, 0, 1], [-1, -2, -2]])
SCORE_MEMORY = 0.98
MAX_SURPRISE = 30.0  # A step in the channel should not outvote many symbols.
# Until the evidence says otherwise, fast fading is the safer guess.
FIRST_COSTS = 0.5 * abs(np.log(BANDWIDTHS / 0.1))


@cache
def _models() -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the transition[model, 3, 3], the innovation's covariance likewise, and the state's, for unit power."""
    steady = scipy.linalg.solve_continuous_lyapunov(BUTTERWORTH, -np.diag([0.0, 0, 1]))
    steady /= steady[0, 0]
    transitions = np.array([scipy.linalg.expm(BUTTERWORTH * bandwidth) for bandwidth in BANDWIDTHS])
    return transitions, steady - transitions @ steady @ transitions.swapaxes(1, 2), steady


class _Step(NamedTuple):
    """What smoothing needs of a symbol: the prediction, and how the observation differed from it."""

    mean: ComplexArray
    covariance: FloatArray
    innovation: ComplexArray
    precision: FloatArray


class TapFilter:
    """Follows a flat list of taps. The state is mean[model, 3, tap] and covariance[model, 3, 3, tap]."""

    def __init__(self) -> None:
        self._transitions, self._innovations, self._steady = _models()
        self._pair_transitions = np.array([np.kron(each, each) for each in self._transitions])
        self._costs = FIRST_COSTS.copy()
        self._steps: list[_Step] = []
        self._starts: set[int] = set()  # The steps that owe nothing to those before.
        self._mean, self._covariance = np.zeros((0, 3, 0), complex), np.zeros((0, 3, 3, 0))

    def start(self, powers: FloatArray) -> None:
        """Forget the taps, which have these mean powers, but not how fast they fade."""
        self._starts.add(len(self._steps))
        self._mean = np.zeros((len(BANDWIDTHS), 3, len(powers)), complex)
        self._covariance = np.tile(self._steady[..., None] * powers, (len(BANDWIDTHS), 1, 1, 1))

    def advance(self, powers: FloatArray) -> None:
        """Move on by one symbol."""
        self._mean = (self._transitions @ self._mean.view(float)).view(complex)
        moved = self._pair_transitions @ self._covariance.reshape(len(BANDWIDTHS), 9, -1)
        self._covariance = moved.reshape(self._covariance.shape) + self._innovations[..., None] * powers

    def prediction(self) -> tuple[ComplexArray, FloatArray]:
        """Each tap, and its error variance."""
        best = np.argmin(self._costs)
        return self._mean[best, 0], self._covariance[best, 0, 0]

    def doubt(self, variances: FloatArray) -> None:
        """Allow for a step of that size in each tap."""
        self._covariance = self._covariance + self._steady[..., None] * variances

    def observe(self, taps: ComplexArray, variances: FloatArray) -> None:
        """Take in this symbol's look at the taps. An infinite variance stands for none."""
        column = self._covariance[:, 0]
        innovation, precision = taps - self._mean[:, 0], 1 / (column[:, 0] + variances)
        self._steps.append(_Step(self._mean, self._covariance, innovation, precision))
        self._mean = self._mean + column * (precision * innovation)[:, None]
        self._covariance = self._covariance - column[:, None] * (column * precision[:, None])[:, :, None]
        surprise = np.minimum(abs(innovation) ** 2 * precision, MAX_SURPRISE)
        self._costs = SCORE_MEMORY * self._costs + (surprise + np.log1p(column[:, 0] / variances)).sum(axis=1)

    def smooth(self) -> tuple[ComplexArray, FloatArray]:
        """Return taps[symbol, tap] and their error variances for the symbols since the last call, each from them all.

        This is the Bryson-Frazier smoother, which inverts no matrix.
        """
        best, steps, self._steps = np.argmin(self._costs), self._steps, []
        transition, count = self._transitions[best], self._mean.shape[2]
        taps, variances = np.empty((len(steps), count), complex), np.empty((len(steps), count))
        pull, certainty = np.zeros((3, count), complex), np.zeros((3, 3, count))
        for symbol in reversed(range(len(steps))):
            mean, covariance, innovation, precision = (part[best] for part in steps[symbol])
            gain = covariance[0] * precision
            pull[0] += precision * innovation - (gain * pull).sum(axis=0)
            certainty[0] -= (gain[:, None] * certainty).sum(axis=0)
            certainty[:, 0] -= (gain * certainty).sum(axis=1)
            certainty[0, 0] += precision
            taps[symbol] = mean[0] + (covariance[0] * pull).sum(axis=0)
            variances[symbol] = covariance[0, 0] - np.einsum("it,ijt,jt->t", covariance[0], certainty, covariance[0])
            if symbol in self._starts:
                pull[:], certainty[:] = 0, 0
            pull = transition.T @ pull
            certainty = (self._pair_transitions[best].T @ certainty.reshape(9, -1)).reshape(3, 3, -1)
        self._starts.clear()
        return taps, np.maximum(variances, 0)
