"""A delay profile's modes: few orthonormal responses, each near one delay, that span all its channels."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.estimation.tracking import tuning
from sparsechan.estimation.tracking.delay_profile import DelayProfile
from sparsechan.estimation.tracking.linear_algebra import pivoted_cholesky, steering
from sparsechan.estimation.tracking.schedule import Schedule


class PatternView(NamedTuple):
    """How one pattern's pilots see the modes, in noise of unit power.

    weights[pilot]     their precisions, less for noisy subcarriers
    shapes[pilot, mode]
    gram[mode, mode], inverse[mode, mode]  of those shapes; the inverse has a `ridge`
    rank               how many dimensions the modes take
    separates          whether this pattern alone measures every mode
    """

    weights: FloatArray
    shapes: ComplexArray
    gram: ComplexArray
    inverse: ComplexArray
    ridge: float
    rank: float
    separates: bool


class Modes:
    """Each mode is what the strongest remaining path adds to those before it. So it holds little of any other
    cluster, and has a narrow Doppler spectrum. The mean pilot symbol measures it with unit variance in unit noise.

    powers[mode]         for a channel of unit power
    shapes[pilot, mode]  on the pilot subcarriers
    responses[subcarrier, mode], sizes[mode]  on the used subcarriers, and the mean of their squares
    left                 the share of the channel's power that the modes leave out
    """

    def __init__(self, profile: DelayProfile, schedule: Schedule, quietness: FloatArray, gain: float) -> None:
        """`quietness[pilot]` is the usual noise over a subcarrier's, and `gain` the best SNR of unit power."""
        self._schedule, self._quietness = schedule, quietness
        self.weights: FloatArray = schedule.coverage * quietness
        middle, amplitudes = schedule.pilot_subcarriers.mean(), profile.powers**0.5
        paths = steering(schedule.pilot_subcarriers - middle, profile.delays) * amplitudes
        weakest = tuning.WEAKEST_MODE / gain
        factor, pivots = pivoted_cholesky((paths.conj().T * self.weights) @ paths, weakest, tuning.MAX_PATHS)
        mixing = linalg.inv(np.tril(factor[pivots])).conj().T if len(pivots) else np.zeros((0, 0))
        self.powers: FloatArray = (abs(factor) ** 2).sum(axis=0)
        self.left = max(float(profile.powers.sum() - self.powers.sum() / self.weights.sum()), 0)
        self.shapes: ComplexArray = paths[:, pivots] @ mixing
        everywhere = steering(schedule.subcarriers - middle, profile.delays[pivots]) * amplitudes[pivots]
        self.responses: ComplexArray = (everywhere @ mixing).astype(np.complex64)
        stride = max(len(everywhere) // tuning.SIZE_SUBCARRIERS, 1)
        self.sizes: FloatArray = (abs(self.responses[stride // 2 :: stride]) ** 2).mean(axis=0, dtype=float)
        self.view = cache(self._view)

    def __len__(self) -> int:
        return len(self.powers)

    def overlap(self, older: "Modes") -> FloatArray:
        """The share [mode, older mode] of each that lies along the other."""
        return abs((self.shapes.conj().T * self.weights) @ older.shapes) ** 2

    def _view(self, pattern: int) -> PatternView:
        places = self._schedule.places[pattern]
        weights, shapes = self._schedule.precisions[pattern] * self._quietness[places], self.shapes[places]
        gram = (shapes.conj().T * weights) @ shapes
        ridge = tuning.RIDGE * weights.sum() / self.weights.sum()
        inverse = np.linalg.inv(gram + ridge * np.eye(len(self)))
        rise = (inverse.diagonal() * (gram.diagonal() + ridge)).real.sum()
        rank = len(self) - ridge * float(inverse.trace().real)
        return PatternView(weights, shapes, gram, inverse, ridge, rank, bool(rise <= tuning.MAX_NOISE_RISE * len(self)))
