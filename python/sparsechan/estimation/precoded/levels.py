"""Each antenna's signal and noise power, as the likeliest for the pilots under the prior."""

from typing import NamedTuple

import numpy as np

from sparsechan.arrays import FloatArray, IntArray
from sparsechan.kernel.levels import likeliest_levels

RATIOS = 10 ** (np.arange(-20, 61) / 10)  # Of signal to noise. Above these, single precision would spoil the rows.
LEVEL_PILOTS = 256  # The noise rests on about this many pilots, from earlier blocks if need be.


def likelihood_terms(strengths: FloatArray) -> tuple[FloatArray, FloatArray]:
    """For modes of those strengths: one over their variances[mode, ratio], and the sums of their logarithms."""
    variances = 1 + strengths[:, None] * RATIOS
    return 1 / variances, np.log(variances).sum(axis=0)


class Levels(NamedTuple):
    """The `ratio[rx]` that scales the prior, and the powers `noise[rx]` and `signal[rx]`: zero if nothing was heard.

    They come from `sums[rx]`, which decay.
    """

    ratio: FloatArray
    noise: FloatArray
    signal: FloatArray
    sums: FloatArray

    @classmethod
    def unknown(cls, antennas: int) -> "Levels":
        none = np.zeros(antennas)
        return cls(none + RATIOS[0], none, none, np.zeros((antennas, 3 + 2 * len(RATIOS))))

    def with_pilots(self, heard: IntArray, new: FloatArray) -> "Levels":
        """Add the `new[rx]` sums of those antennas."""
        sums, decay = self.sums.copy(), max(1 - new.item(0) / LEVEL_PILOTS, 0)
        sums[heard] = new + decay * sums[heard] if decay else new
        ratio, noise, signal = likeliest_levels(sums, RATIOS)
        return Levels(ratio, noise, signal, sums)
