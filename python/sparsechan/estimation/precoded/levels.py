"""Each antenna's signal and noise power, as the likeliest for the pilots under the prior."""

from typing import NamedTuple

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray

RATIOS = 10 ** (np.arange(-20, 61) / 10)  # Of signal to noise. Above these, single precision would spoil the rows.
MAX_POWER = 1.5  # Times what was received. With more, the prior's floor could pass for a path that it lacks.
LEVEL_PILOTS = 256  # The noise rests on about this many pilots, from earlier blocks if need be.
LEAST_NOISE = 1e-12  # Of what was received, which rounding leaves.


def likelihood_terms(strengths: FloatArray) -> tuple[FloatArray, FloatArray]:
    """For modes of those strengths: one over their variances[mode, ratio], and the sums of their logarithms."""
    variances = 1 + strengths[:, None] * RATIOS
    return 1 / variances, np.log(variances).sum(axis=0)


class Levels(NamedTuple):
    """The `ratio[rx]` that scales the prior, and the powers `noise[rx]` and `signal[rx]`: zero if nothing was heard.

    They come from `sums[rx]` that decay: of the pilots' number, of what was sent and what was received, and for each
    ratio, of their whitened energies and of the logarithms of their variances.
    """

    ratio: FloatArray
    noise: FloatArray
    signal: FloatArray
    sums: FloatArray

    @classmethod
    def unknown(cls, antennas: int) -> "Levels":
        none = np.zeros(antennas)
        return cls(none + RATIOS[0], none, none, np.zeros((antennas, 3 + 2 * len(RATIOS))))

    def with_pilots(
        self, heard: IntArray, values: list[ComplexArray], amounts: list[ComplexArray],
        terms: list[tuple[FloatArray, FloatArray]], sent: list[float],
    ) -> "Levels":  # fmt: skip
        """Add the `values[rx, section, pilot]` of those antennas. The lists have an entry for each shape: also the
        `amounts[rx, section, mode]` of its modes, their `terms`, and the energy that is `sent` in a section."""
        new = np.zeros((len(heard), self.sums.shape[1]))
        for own, found, (inverses, logs), energy in zip(values, amounts, terms, sent, strict=True):
            by_mode = (found.real**2 + found.imag**2).sum(axis=1)
            total = np.square(own.view(float)).sum(axis=(1, 2))
            new[:, :2] += own[0].size, own.shape[1] * energy
            new[:, 2] += total
            outside = np.maximum(total - by_mode.sum(axis=1), LEAST_NOISE * total)
            new[:, 3 : -len(RATIOS)] += outside[:, None] + by_mode @ inverses
            new[:, -len(RATIOS) :] += own.shape[1] * logs
        sums = self.sums.copy()
        sums[heard] = new + max(1 - new[0, 0] / LEVEL_PILOTS, 0) * sums[heard]
        means = sums / np.maximum(sums[:, :1], 1)
        power, received, noises, logs = means[:, 1], means[:, 2], means[:, 3 : -len(RATIOS)], means[:, -len(RATIOS) :]
        possible = RATIOS * noises * power[:, None] <= MAX_POWER * received[:, None]
        best = np.where(possible, noises * np.exp(logs), np.inf).argmin(axis=1)
        noise = noises[np.arange(len(best)), best]
        signal = np.maximum((received - noise) / (power + (power == 0)), RATIOS[0] * noise)
        return Levels(RATIOS[best], noise, signal, sums)
