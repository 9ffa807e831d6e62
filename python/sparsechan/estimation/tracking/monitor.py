"""Judging each slot by what the modes leave of it: whether it can be used, and whether the profile still holds."""

import math
from enum import IntEnum
from functools import lru_cache
from statistics import median
from typing import NamedTuple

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
# Residual spectra are summed over this many slots for the quick test, and for the slow one.
QUICK_SLOTS, SLOW_SLOTS = 12, 48
NOISE_SLOTS = 32
# Noise that has moved by this factor calls for other modes, or is a signal that the modes miss.
NOISE_DRIFT = 8.0
# Misfits are summed until noise alone would leave this many dimensions.
WEAR_DIMENSIONS = 200
# What the modes leave of a slot is only rounding below this share of it.
ROUNDING = 1e-7


class Verdict(IntEnum):
    USABLE = 0
    SILENT = 1  # The pilots were not sent, or did not arrive.
    CORRUPT = 2
    CHANGED = 3


_USABLE, _SILENT, _CORRUPT, _CHANGED = Verdict  # Looking up a member is slow enough to show in the profile.


class Fit(IntEnum):
    """How the latest slots agree with the time filter."""

    GOOD = 0
    WORN = 1  # A little off, for some time: the statistics need learning again.
    BROKEN = 2


@lru_cache(maxsize=1024)
def mean_limit(count: float, chance: float) -> float:
    """What the mean of `count` exponential variables of unit mean exceeds with that chance."""
    return float(special.gammainccinv(count, chance)) / count


class _Limits(NamedTuple):
    """What noise alone does to one row's pilots.

    spare     the dimensions that measure the noise, or 0 if they are too few
    strength  the squared scale at which the row sees the modes
    quiet     the most energy in the modes, for unit noise
    doubt     the factor by which the measured noise may be off
    peak, pairing  the most of these figures of the residual: a few paths make a peak, many make neighbours alike
    """

    spare: int
    strength: float
    quiet: float
    doubt: float
    peak: float
    pairing: float

    @classmethod
    def of(cls, rank: int, spare: int, scale: float, transmitters: int, bins: int) -> "_Limits":
        dimensions, taken = max(spare, MIN_SPARE), rank / max(spare, MIN_SPARE)
        doubt = 1 + 3 / spare**0.5 if spare >= MIN_SPARE else 1.5
        return cls(
            spare if spare >= MIN_SPARE else 0, scale**2, mean_limit(max(rank, 1), 1e-3) * rank * doubt, doubt,
            mean_limit(transmitters, FALSE_ALARMS / bins) * (1 + taken),
            ((-math.log(FALSE_ALARMS) / dimensions) ** 0.5 + taken) ** 2,
        )  # fmt: skip


class Monitor:
    """Watches one track. Its noise variances are multiples of that which the basis was made for.

    `noise` is a running mean, and `latest_noise` the most that any of the last slots surely held.
    """

    def __init__(self, basis: Basis, transmitters: int) -> None:
        self.noise = self.latest_noise = self._learned_noise = 1.0
        self._transmitters = transmitters
        rows = list(zip(basis.ranks.tolist(), basis.spare.tolist(), basis.scales.tolist(), strict=True))
        kinds = {row: _Limits.of(*row, transmitters, basis.bins) for row in set(rows)}
        self._limits = [kinds[row] for row in rows]
        self._quiet = max(each.quiet / each.strength for each in kinds.values())
        self._heard, self._recent_noise = 0.0, [1.0]
        self._usual_peak = self._usual_pairing = 0.0
        self._usual_spectrum = np.ones(basis.bins, np.float32)
        # The residual spectra since the last quick test, which of them count, and the sum for the slow test.
        self._spectra, self._counted = np.empty((0, basis.bins), np.float32), list[bool]()
        self._slow, self._slow_count = np.zeros(basis.bins, np.float32), 0
        self._usual_misfit, self._misfit, self._expected_misfit = 1.0, 0.0, 0.0

    @property
    def hears_signal(self) -> bool:
        """Whether the last usable slot was strong enough for its silence to have shown."""
        return self._heard > SILENCE_DROP * self._quiet * self.noise

    def room_for_spectra(self, slots: int) -> FloatArray:
        """Where the residual spectra of the slots that will be judged next must be written."""
        held = len(self._counted)
        if held + slots > len(self._spectra):
            self._spectra = np.vstack([self._spectra[:held], np.empty((slots, len(self._slow)), np.float32)])
        return self._spectra[held : held + slots]

    def calibrate(self, figures: FloatArray, rows: IntArray) -> list[Verdict]:
        """Judge the slots that were learned from, and take what they leave unexplained as normal."""
        spare, strengths = np.array([self._limits[row][:2] for row in rows.tolist()]).T
        self._heard = _upper_quartile(figures[:, 1] / strengths)
        measured = (spare > 0) & (figures[:, 0] > 0)
        if measured.any():
            loud = figures[measured, 1] >= median(figures[measured, 1].tolist())
            self.noise = median((figures[measured, :2] @ [1, ROUNDING] / spare[measured])[loud].tolist())
            self._recent_noise = [self.noise] * len(rows)
        self._usual_peak = self._usual_pairing = np.inf
        verdicts = self.judge(figures, rows)
        counted, self._counted, self._learned_noise = np.array(self._counted), [], self.noise
        self._usual_peak, self._usual_pairing = (ALARM_MARGIN * figures[counted, 2:].max(axis=0, initial=0)).tolist()
        if counted.any():
            usual = self._spectra[: len(rows)][counted].mean(axis=0)
            # The modes take their share of the noise away, which raises the rest of a spectrum of mean one.
            floor = max(float(np.sort(usual)[len(usual) // 2]), 1)
            raised = usual > floor * mean_limit(int(counted.sum()) * self._transmitters, 1e-4)
            self._usual_spectrum = np.where(raised, usual, floor)
        self._spectra = self._spectra[:0].copy()
        return verdicts

    def judge(self, figures: FloatArray, rows: IntArray) -> list[Verdict]:
        """Judge new slots by the `figures` that the projector gave."""
        slots, limits = figures.tolist(), [self._limits[row] for row in rows.tolist()]
        usual, latest, verdicts = self.noise, 0.0, []
        noises = [
            (own[0] + ROUNDING * own[1]) / each[0] if each[0] else usual
            for own, each in zip(slots, limits, strict=True)
        ]
        self._recent_noise = self._recent_noise[-len(slots) - 1 :] + noises
        for (left, energy, peak, pairing), limit, noise in zip(slots, limits, noises, strict=True):
            spare, strength, quiet, doubt, most_peak, most_pairing = limit
            telling = spare > 0 and left > ROUNDING * energy
            peaked = peak > most_peak and peak > self._usual_peak
            if left + energy == 0:
                verdict = _CORRUPT
            elif telling and (peaked or (pairing > most_pairing and pairing > self._usual_pairing)):
                verdict = _CHANGED
            elif energy < quiet * noise and self._heard * strength > SILENCE_DROP * quiet * usual:
                verdict = _SILENT if noise < BURST_RATIO * usual else _CORRUPT
            elif noise > BURST_RATIO * usual and noise > BURST_RATIO * median(self._recent_noise):
                verdict = _CORRUPT
            else:
                verdict, self._heard = _USABLE, energy / strength
                latest = noise / doubt if noise / doubt > latest else latest
                steady = usual < noise * doubt * doubt and noise < usual * doubt * doubt
                usual += (noise - usual) / (NOISE_SLOTS if steady else 4)
            verdicts.append(verdict)
            self._counted.append(telling and verdict is _USABLE)
        self.noise, self.latest_noise = max(usual, 1e-6), latest
        return verdicts

    def calibrate_fit(self, misfits: FloatArray, expected: FloatArray) -> None:
        """Take the `misfits[slot]` just after learning as normal, but for the worst few."""
        ratios = misfits / (self.noise * expected)
        self._usual_misfit = max(float(np.minimum(ratios, 2 * _upper_quartile(ratios)).mean()), 1)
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

    def drifted(self) -> bool:
        """Whether the residual spectra together show a path too weak to see in one slot, or a very different noise."""
        if len(self._counted) < QUICK_SLOTS:
            return False
        quick, count = np.array(self._counted, np.float32) @ self._spectra[: len(self._counted)], sum(self._counted)
        self._counted = []
        self._slow += quick
        self._slow_count += count
        found = self._has_peak(quick, count) or not 1 / NOISE_DRIFT < self.noise / self._learned_noise < NOISE_DRIFT
        if self._slow_count >= SLOW_SLOTS:
            found |= self._has_peak(self._slow, self._slow_count)
            self._slow[:], self._slow_count = 0, 0
        return found

    def _has_peak(self, total: FloatArray, count: int) -> bool:
        limit = 1.1 * count * mean_limit(max(count, 1) * self._transmitters, FALSE_ALARMS / len(total))
        return bool(np.count_nonzero(total > limit * self._usual_spectrum))


def _upper_quartile(values: FloatArray) -> float:
    return float(np.sort(values)[3 * len(values) // 4])
