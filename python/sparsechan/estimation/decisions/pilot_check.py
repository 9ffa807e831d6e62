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
    SUSPECT = "this symbol alone is far from them, as under a burst of interference, and is left out"
    SLIPPED = "a training symbol refutes them, as when the decisions have slipped on part of the band"
    LOST = "this is another channel, so the prior is of no use either"
    GUESSING = "since then there have been too few pilots to tell whether it was found again"

    @property
    def restarts(self) -> bool:
        return self in (Lock.SLIPPED, Lock.LOST)


class PilotCheck:
    """For a stream's symbols in turn, whose rows of the grid hold `pilots[tx, row, subcarrier]`."""

    def __init__(self, pilots: ComplexArray, antennas: int) -> None:
        self._pilots, self._is_training = pilots, pilots.any(axis=0).mean(axis=1) >= TRAINING_SHARE
        # Recent sums over the pilots: the squared misses beyond the noise, what was stated of them, and their variance.
        self._excess, self._stated, self._scatter = np.zeros((3, antennas))
        self._lock = Lock.HELD  # Of a symbol whose pilots refute nothing.
        self._suspected = False  # Whether the last pilots were far off.

    @property
    def overconfidence(self) -> FloatArray:
        """By what factor [rx, 1, 1] the predictions' variance has lately been too low."""
        clear = self._excess - DEVIATIONS * self._scatter**0.5
        return np.maximum(clear / (self._stated + TINY), 1)[:, None, None]

    def check(self, predicted: Response, values: ComplexArray, weights: FloatArray, row: int) -> tuple[Response, Lock]:
        """Return the prediction, turned toward the pilots and less sure where they refute it.

        `weights[rx, subcarrier]` are one over the noise of the `values`.
        """
        pilots, is_training = self._pilots[:, row], self._is_training[row]
        if not pilots.any():
            return predicted, self._lock
        errors = (predicted.variance * abs(pilots) ** 2).sum(axis=1)
        weights = weights * pilots.any(axis=0) / (1 + weights * errors)
        mean, variance = predicted.turned(values, weights, pilots)
        misses, counts = (weights > 0) * abs(values - (mean * pilots).sum(axis=1)) ** 2, (weights > 0).sum(axis=1)
        scores = np.sum(weights * misses, axis=1)
        wrong = scores > special.gammainccinv(np.maximum(counts, 1), FALSE_RESTART if is_training else FALSE_ALARM)
        shown = wrong * misses.sum(axis=1) / np.sum(abs(pilots) ** 2)
        lost = bool(np.any(shown > LOST_SHARE * np.mean(abs(mean) ** 2, axis=(1, 2))))
        again, self._suspected = self._suspected, lost
        if is_training and (lost or self._lock is Lock.GUESSING):
            lock, self._lock = Lock.LOST, Lock.HELD
            self._excess, self._stated, self._scatter = np.zeros((3, len(values)))
        elif lost and not again:
            lock = Lock.SUSPECT
        elif lost:  # The sums stay: the decisions themselves may have lost it, and would do so again.
            lock, self._lock = Lock.LOST, Lock.GUESSING if self._is_training.any() else Lock.HELD
        else:
            lock, stated = Lock.SLIPPED if is_training and wrong.any() else self._lock, np.sum(weights * errors, axis=1)
            self._excess = MEMORY * self._excess + scores - counts + stated
            self._stated, self._scatter = MEMORY * self._stated + stated, MEMORY**2 * self._scatter + counts
        return Response(mean, variance * self.overconfidence + shown[:, None, None]), lock
