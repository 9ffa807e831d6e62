"""The channel of one part of a stream's band, followed from symbol to symbol."""

from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.estimation.decisions.prior import ModePrior
from sparsechan.kernel.kalman import Line, filter_gains, likeliest_doppler, smooth_gains
from sparsechan.kernel.observe import TINY, Observation, Sent, observe
from sparsechan.waveform import Waveform

DOPPLERS = np.geomspace(0.0005, 0.5, 13)  # Normalised: from a still channel to one that the symbols barely sample.
FIRST_DOPPLER = 0.05  # Until it is measured, fast fading is the safer guess.
# In symbols: how often the modes and the Doppler are learned anew, from how far back the Doppler, and the modes.
REFRESH, HISTORY, MEMORY = 10, 70, 300
FLAT_SHARE = 0.01  # Of the power, for paths that are yet to come.
POWER_STEP = 0.2  # How far a link's mean power moves toward the latest at each refresh.


class Response(NamedTuple):
    """A response[..., rx, tx, subcarrier] on the used subcarriers, and its error variance."""

    mean: ComplexArray
    variance: FloatArray


class Band:
    """Follows the used subcarriers in `part`. For each symbol call `predict` and then `observe`."""

    def __init__(self, waveform: Waveform, part: slice) -> None:
        self.part, self._prior = part, ModePrior(waveform, waveform.carriers[part], FLAT_SHARE, MEMORY)
        self._doppler = FIRST_DOPPLER

    def start(self, power: FloatArray) -> None:
        """Forget the gains, but not their modes or how fast they fade. `power[rx, tx, 1]` is a subcarrier's."""
        self._energy = power * self._prior.shapes.shape[1]
        self._gains = Line.of_gains(self._energy * self._prior.shares, self._doppler)
        self._history: deque[tuple[ComplexArray, FloatArray]] = deque()
        self._lines: list[Line] = []  # Since the last smoothing.
        self._unlearned: list[Response] = []  # Smoothed gains since the last refresh.

    def predict(self) -> Response:
        self._gains.predict()
        return self._response(self._gains.level, self._gains.variance)

    def doubt(self, variance: FloatArray) -> Response:
        """Allow for a step of that `variance[rx]` on each subcarrier, and return the prediction again."""
        step = variance[:, None, None] * self._prior.shapes.shape[1] * self._prior.shares
        self._gains.variance = self._gains.variance + step
        return self._response(self._gains.level, self._gains.variance)

    def observe(self, values: ComplexArray, weights: FloatArray, expected: Response, sent: Sent) -> Observation:
        """The arguments cover the whole band, and are those of kernel/observe.py."""
        values, weights, mean, variance, *own = (each[..., self.part] for each in (values, weights, *expected, *sent))
        seen = observe(values, weights, mean, variance, Sent(*own), self._prior.shapes)
        observed = mean @ self._prior.shapes.conj().T + seen.step
        self._gains.update(observed - self._gains.level, seen.precision)
        self._history.append((observed, seen.precision))
        self._lines.append(replace(self._gains))
        return seen

    def smooth(self) -> Response:
        """The response in the symbols since the last call, each from them all."""
        observed, precisions = map(np.array, zip(*self._history, strict=True))
        self._unlearned.append(Response(*smooth_gains(observed, precisions, self._lines)))
        found, self._lines = self._response(*self._unlearned[-1]), []
        if sum(len(each.mean) for each in self._unlearned) >= REFRESH:
            self._refresh(observed[-HISTORY:], precisions[-HISTORY:])
        return found

    def _refresh(self, observed: ComplexArray, precisions: FloatArray) -> None:
        """Learn the modes and the Doppler, and run the filter over the recent observations again with them."""
        gains, variances = map(np.concatenate, zip(*self._unlearned, strict=True))
        energy = (abs(gains) ** 2 + variances).sum(axis=3).mean(axis=(0, 2))
        self._energy = self._energy + POWER_STEP * (energy[:, None, None] - self._energy)
        errors = variances.mean(axis=3).ravel() + TINY
        observed = observed @ self._prior.learn(gains.reshape(len(errors), -1), errors, len(gains))
        powers = self._energy * self._prior.shares
        self._doppler = likeliest_doppler(observed, precisions, powers, DOPPLERS)
        self._gains = filter_gains(observed, precisions, powers, self._doppler)[0][-1]
        self._history, self._unlearned = deque(zip(observed, precisions, strict=True)), []

    def _response(self, gains: ComplexArray, variances: FloatArray) -> Response:
        return Response(gains @ self._prior.shapes, variances @ abs(self._prior.shapes) ** 2)
