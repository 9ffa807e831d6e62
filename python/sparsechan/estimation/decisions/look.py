"""What one decided symbol says about the taps and the noise."""

from typing import NamedTuple

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.estimation.decisions.basis import TapBasis
from sparsechan.estimation.decisions.belief import TINY, Belief
from sparsechan.estimation.decisions.decider import Sent

MIN_SPARE_SHARE = 0.25  # Of the trusted cells. If the taps fit more than the rest, what is left says little.


class Look(NamedTuple):
    """Unbiased taps[rx, tx, tap] and their error variances; the noise's energy[rx], and in how many cells[rx]."""

    taps: ComplexArray
    variances: FloatArray
    noise_energy: FloatArray
    noise_cells: FloatArray


def look(basis: TapBasis, guess: Belief, cells: ComplexArray, noise: FloatArray, sent: Sent) -> Look:
    """Take one step of Fisher scoring from the `guess` on which `cells[rx, carrier]` were decided.

    The taps count as uncoupled. What that leaves out grows with the guess's error, and is added to the variances.
    """
    sound = np.isfinite(cells)
    trust, cells = sent.trust * sound, np.where(sound, cells, 0)
    weights = (trust / noise)[:, None]
    residual = cells - (guess.response * sent.mean).sum(axis=1)
    scores = weights * (residual[:, None] * sent.mean.conj() - sent.variance * guess.response)
    # Doubtful decisions follow the guess's errors, most of all in phase, so the score shows less of those.
    slopes = weights * (abs(sent.mean) ** 2 + sent.variance) * (1 + sent.trust) / 2
    slope = basis.tap_means(slopes)
    seen = slope * noise.mean(axis=1)[:, None, None] > 1e-9
    slope[~seen] = 1
    correction = basis.taps(scores) / slope * seen
    change = basis.response(correction)

    uneven = (slopes - slopes.mean(axis=2, keepdims=True)) ** 2 * guess.variance
    expected = basis.tap_means(slopes * trust[:, None] + uneven)
    counted = slopes.sum(axis=2, keepdims=True) ** 2 / ((slopes**2).sum(axis=2, keepdims=True) + TINY**2)
    spare_share = np.maximum(1 - basis.size / (counted + TINY), MIN_SPARE_SHARE)
    measured = basis.tap_means(abs(scores - slopes * change) ** 2) / spare_share
    variances = np.where(seen, np.maximum(expected, measured) / slope**2 + TINY, np.inf)

    fitted = guess.response + change
    misses = abs(cells - (fitted * sent.mean).sum(axis=1)) ** 2 + (sent.variance * abs(fitted) ** 2).sum(axis=1)
    spare = trust.sum(axis=1) - basis.size * np.count_nonzero(sent.mean.any(axis=1))
    enough = spare > MIN_SPARE_SHARE * trust.sum(axis=1)
    return Look(
        basis.taps(guess.response) + correction, variances, enough * (trust * misses).sum(axis=1), enough * spare
    )
