"""Wrong decisions bear themselves out. So each prediction is tested on the symbol's pilots, which it has not seen."""

from enum import Enum

import numpy as np
from scipy import special

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.estimation.decisions.decider import MEMORY, Response
from sparsechan.kernel.observe import TINY

FALSE_ALARM = 1e-4  # Pilots that miss the prediction by more than noise does with this chance show that it is wrong.
# Pilots that fill this share of the band are enough to start again from. That costs little, so they may do so oftener.
TRAINING_SHARE, FALSE_RESTART = 0.5, 1e-2
LOST_SHARE = 0.5  # Of the power. Any pilots that miss by so much show another channel.
DEVIATIONS = 2.0  # Of the noise: what the recent misses may hold before they count against the stated variance.


class Lock(Enum):
    HELD = "the earlier observations stand"
    SLIPPED = "a training symbol refutes them, as when the decisions have slipped on part of the band"
    LOST = "this is another channel, so the prior is of no use either"


class PilotCheck:
    """For a stream's symbols in turn."""

    def __init__(self, antennas: int) -> None:
        # Recent sums over the pilots: the squared misses beyond the noise, what was stated of them, and their variance.
        self._excess, self._stated, self._scatter = np.zeros((3, antennas))
        self._guessing = False  # Since the channel was lost, with too few pilots to start again from.

    @property
    def overconfidence(self) -> FloatArray:
        """By what factor [rx, 1, 1] the predictions' variance has lately been too low."""
        clear = self._excess - DEVIATIONS * self._scatter**0.5
        return np.maximum(clear / (self._stated + TINY), 1)[:, None, None]

    def check(
        self, predicted: Response, values: ComplexArray, weights: FloatArray, pilots: ComplexArray
    ) -> tuple[Response, Lock]:
        """Return the prediction, turned toward the `pilots[tx, subcarrier]` and less sure where they refute it.

        `weights[rx, subcarrier]` are one over the noise of the `values`.
        """
        if not (held := pilots.any(axis=0)).any():
            return predicted, Lock.HELD
        errors = (predicted.variance * abs(pilots) ** 2).sum(axis=1)
        weights = weights * held / (1 + weights * errors)
        mean, variance = predicted.turned(values, weights, pilots)
        misses, counts = (weights > 0) * abs(values - (mean * pilots).sum(axis=1)) ** 2, (weights > 0).sum(axis=1)
        scores, is_training = np.sum(weights * misses, axis=1), held.mean() >= TRAINING_SHARE
        wrong = scores > special.gammainccinv(np.maximum(counts, 1), FALSE_RESTART if is_training else FALSE_ALARM)
        shown = wrong * misses.sum(axis=1) / np.sum(abs(pilots) ** 2)
        lost = np.any(shown > LOST_SHARE * np.mean(abs(mean) ** 2, axis=(1, 2))) or (is_training and self._guessing)
        if lost:
            self._guessing = not is_training
            if is_training:  # Otherwise the decisions themselves may have lost it, and will do so again.
                self._excess, self._stated, self._scatter = np.zeros((3, len(values)))
        else:
            stated = np.sum(weights * errors, axis=1)
            self._excess = MEMORY * self._excess + scores - counts + stated
            self._stated, self._scatter = MEMORY * self._stated + stated, MEMORY**2 * self._scatter + counts
        lock = Lock.LOST if lost else Lock.SLIPPED if is_training and wrong.any() else Lock.HELD
        return Response(mean, variance * self.overconfidence + shown[:, None, None]), lock
