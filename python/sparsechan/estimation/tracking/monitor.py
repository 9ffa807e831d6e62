"""Judging each slot by what the modes leave of it: whether it can be used, and whether the profile still holds."""

from enum import IntEnum
from functools import lru_cache
from statistics import median

import numpy as np
from scipy import special

from sparsechan.arrays import FloatArray, IntArray
from sparsechan.estimation.tracking.basis import Basis

# The chance that noise alone raises an alarm in one test.
FALSE_ALARMS = 1e-5
# An alarm must also stand this far above what was seen just after learning, which no profile could explain.
ALARM_MARGIN = 1.5
# A slot measures its own noise if it has this many dimensions to spare.
MIN_SPARE = 8
# A slot is silent if it looks like noise, and the last one heard was this many times too strong for that.
SILENCE_DROP = 4.0
# A slot with this many times the noise of its neighbours is left out.
BURST_RATIO = 4.0
# Residual spectra are summed over this many slots for the quick test, and this many quick tests for the slow one.
QUICK_SLOTS, SLOW_TESTS = 8, 8
NOISE_SLOTS = 32
# Misfits are summed until noise alone would leave this many dimensions.
WEAR_DIMENSIONS = 200
# What the modes leave of a slot is only rounding below this share of it.
ROUNDING = 1e-7


class Verdict(IntEnum):
    USABLE = 0
    SILENT = 1  # The pilots were not sent, or did not arrive.
    CORRUPT = 2
    CHANGED = 3


class Fit(IntEnum):
    """How the latest slots agree with the time filter."""

    GOOD = 0
    WORN = 1  # A little off, for some time: the statistics need learning again.
    BROKEN = 2


@lru_cache(maxsize=1024)
def mean_limit(count: float, chance: float) -> float:
    """What the mean of `count` exponential variables of unit mean exceeds with that chance."""
    return float(special.gammainccinv(count, chance)) / count


class Monitor:
    """Watches one track. Its noise variances are multiples of that which the basis was made for.

    `noise` is a running mean, and `latest_noise` the most that any of the last slots surely held.
    """

    def __init__(self, basis: Basis, transmitters: int) -> None:
        self.noise = self.latest_noise = 1.0
        self._transmitters, self._bins = transmitters, basis.bins
        self._rows = [
            (int(rank), int(spare), float(scale) ** 2, mean_limit(max(int(rank), 1), 1e-3) * int(rank))
            for rank, spare, scale in zip(basis.ranks, basis.spare, basis.scales, strict=True)
        ]
        self._quiet = max(quiet / strength for _, _, strength, quiet in self._rows)
        self._roomy = basis.spare >= MIN_SPARE
        self._heard, self._recent_noise = 0.0, [1.0]
        self._peak_limit = mean_limit(transmitters, FALSE_ALARMS / basis.bins)
        self._pairing_limit = 0.0
        self._usual_spectrum = np.ones(basis.bins, np.float32)
        self._quick, self._slow = np.zeros((2, basis.bins), np.float32)
        self._quick_count = self._slow_count = 0
        self._usual_misfit, self._misfit, self._expected_misfit = 1.0, 0.0, 0.0
        self._rounding_only = False

    @property
    def hears_signal(self) -> bool:
        """Whether the last usable slot was strong enough for its silence to have shown."""
        return self._heard > SILENCE_DROP * self._quiet * self.noise

    def calibrate(self, figures: FloatArray, rows: IntArray, spectra: FloatArray) -> list[Verdict]:
        """Judge the slots that were learned from, and take what they leave unexplained as normal."""
        _, spare, strengths, _ = np.array([self._rows[row] for row in rows]).T
        self._heard = float(np.quantile(figures[:, 1] / strengths, 0.75))
        measured = (spare >= MIN_SPARE) & (figures[:, 0] > 0)
        if measured.any():
            loud = figures[measured, 1] >= np.median(figures[measured, 1])
            self.noise = float(np.median((figures[measured, :2] @ [1, ROUNDING] / spare[measured])[loud]))
            self._recent_noise = [self.noise] * len(rows)
        limit, self._peak_limit, self._pairing_limit = self._peak_limit, np.inf, np.inf
        verdicts = self.judge(figures, rows)
        usable = np.equal(verdicts, Verdict.USABLE) & measured
        self._peak_limit = max(limit, ALARM_MARGIN * figures[usable, 2].max(initial=0))
        self._pairing_limit = ALARM_MARGIN * figures[usable, 3].max(initial=0)
        if usable.any():
            usual = spectra[usable].mean(axis=0)
            self._usual_spectrum = np.where(usual > mean_limit(usable.sum() * self._transmitters, 1e-3), usual, 1)
            # The modes take their share of the noise away, which raises the rest of a spectrum of mean one.
            self._usual_spectrum *= max(float(np.median(usual)), 1)
        return verdicts

    def judge(self, figures: FloatArray, rows: IntArray) -> list[Verdict]:
        """Judge new slots by the `figures` that the projector gave."""
        slots = [(*own, *self._rows[row]) for own, row in zip(figures.tolist(), rows.tolist(), strict=True)]
        noises = [(slot[0] + ROUNDING * slot[1]) / slot[5] if slot[5] >= MIN_SPARE else self.noise for slot in slots]
        verdicts, self.latest_noise = [], 0.0
        for (left, energy, peak, pairing, rank, spare, strength, quiet), noise in zip(slots, noises, strict=True):
            doubt = 1 + 3 / spare**0.5 if spare >= MIN_SPARE else 1.5
            self._rounding_only = left < ROUNDING * energy
            if left + energy == 0:
                verdict = Verdict.CORRUPT
            elif spare >= MIN_SPARE and not self._rounding_only and self._is_structured(peak, pairing, spare, rank):
                verdict = Verdict.CHANGED
            elif energy < quiet * doubt * noise and self._heard * strength > SILENCE_DROP * quiet * doubt * self.noise:
                verdict = Verdict.SILENT
            elif noise > BURST_RATIO * self.noise and noise > BURST_RATIO * median(self._recent_noise[-len(slots) - 1 :] + noises):
                verdict = Verdict.CORRUPT
            else:
                verdict = Verdict.USABLE
                self._heard, self.latest_noise = energy / strength, max(self.latest_noise, noise / doubt)
                self._follow_noise(noise, doubt)
            verdicts.append(verdict)
        self._recent_noise = (self._recent_noise + noises)[-NOISE_SLOTS:]
        return verdicts

    def calibrate_fit(self, misfits: FloatArray, expected: FloatArray) -> None:
        """Take the `misfits[slot]` just after learning as normal, but for the worst few."""
        ratios = misfits / (self.noise * expected)
        self._usual_misfit = max(float(np.mean(np.minimum(ratios, 2 * np.quantile(ratios, 0.75)))), 1)
        self._misfit = self._expected_misfit = 0.0

    def judge_fit(self, misfit: float, expected: float) -> Fit:
        """Judge the energy that the latest slots have beyond the fit, against that `expected` of unit noise."""
        misfit /= self._usual_misfit * max(self.noise, self.latest_noise)
        if misfit > ALARM_MARGIN * mean_limit(round(expected) or 1, FALSE_ALARMS) * max(expected, 1):
            return Fit.BROKEN
        self._misfit += misfit
        self._expected_misfit += expected
        if self._expected_misfit < WEAR_DIMENSIONS:
            return Fit.GOOD
        # Successive tests overlap, so they hold only about half as many independent dimensions.
        worn = self._misfit > mean_limit(WEAR_DIMENSIONS // 2, FALSE_ALARMS) * self._expected_misfit
        self._misfit = self._expected_misfit = 0.0
        return Fit.WORN if worn else Fit.GOOD

    def drifted(self, spectra: FloatArray, rows: IntArray) -> bool:
        """Add the usable slots' residual `spectra`, and say whether they show a path too weak to see in one."""
        roomy = self._roomy.take(rows)
        self._quick += roomy @ spectra
        self._quick_count += sum(roomy.tolist())
        if self._quick_count < QUICK_SLOTS:
            return False
        self._slow += self._quick
        self._slow_count += self._quick_count
        found = self._has_peak(self._quick, self._quick_count) or self._has_peak(self._slow, self._slow_count)
        self._quick[:], self._quick_count = 0, 0
        if found or self._slow_count >= QUICK_SLOTS * SLOW_TESTS:
            self._slow[:], self._slow_count = 0, 0
        return found and not self._rounding_only

    def _has_peak(self, total: FloatArray, count: int) -> bool:
        limit = 1.1 * mean_limit(count * self._transmitters, FALSE_ALARMS / self._bins)
        return bool((total / self._usual_spectrum).max() > limit * count)

    def _is_structured(self, peak: float, pairing: float, spare: int, rank: int) -> bool:
        """Whether the residual holds paths: a few make a peak, and many make neighbouring pilots alike."""
        raised = 1 + rank / spare
        chance_pairing = ((-np.log(FALSE_ALARMS) / spare) ** 0.5 + rank / spare) ** 2
        return peak > self._peak_limit * raised or pairing > max(self._pairing_limit, chance_pairing)

    def _follow_noise(self, noise: float, doubt: float) -> None:
        stepped = not self.noise / doubt**2 < noise < self.noise * doubt**2
        self.noise = max(self.noise + (noise - self.noise) / (4 if stepped else NOISE_SLOTS), 1e-6)
