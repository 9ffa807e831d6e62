"""A Doppler spectrum for each mode, and one step that makes them likelier."""

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.estimation.tracking import tuning
from sparsechan.estimation.tracking.chance import chance_limit
from sparsechan.estimation.tracking.modes import Modes
from sparsechan.estimation.tracking.schedule import Schedule
from sparsechan.estimation.tracking.time_filter import Fit


class DopplerSpectra:
    """powers[mode, bin] for a channel of unit power, and the `common[bin]` spectrum, which sums to one.

    The bins lie about a `centre`, which follows a residual CFO. `gain` is the SNR that unit power has on the best
    antenna, over a whole window.
    """

    def __init__(self, schedule: Schedule) -> None:
        self._schedule, self.powers = schedule, np.zeros((0, len(schedule.dopplers)))
        guess = schedule.bin_widths * np.exp(-((schedule.dopplers * schedule.interval / tuning.FIRST_GUESS) ** 2))
        self.common: FloatArray = guess / guess.sum()
        self.centre = 0.0

    def phasors(self, times: IntArray) -> ComplexArray:
        """What each bin gives at those times, as [time, bin]."""
        return np.exp(2j * np.pi * np.outer(times, self.centre + self._schedule.dopplers))

    def shapes(self, phasors: ComplexArray, gain: float) -> ComplexArray:
        """Return shapes[mode, time, shape], a pivoted Cholesky factor of each mode's covariance, padded with zeros."""
        powers = np.where(self.powers * gain > tuning.WEAKEST_BIN, self.powers, 0)
        left, every = np.repeat(powers.sum(axis=1)[:, None], len(phasors), axis=1), np.arange(len(powers))
        shapes = np.zeros((*left.shape, 0), complex)
        while shapes.shape[2] < len(phasors):
            pivots = left.argmax(axis=1)
            if not (going := left[every, pivots] * gain > tuning.WEAKEST_SHAPE).any():
                break
            new = (powers * phasors[pivots].conj()) @ phasors.T - (shapes @ shapes[every, pivots, :, None].conj())[
                ..., 0
            ]
            new *= (going / np.maximum(left[every, pivots], 1e-300) ** 0.5)[:, None]
            left, shapes = left - abs(new) ** 2, np.dstack([shapes, new])
        return shapes

    def improve(self, fit: Fit, phasors: ComplexArray, gain: float, everywhere: bool) -> None:
        """Scale each bin's power by what the measurements hold there, over what they are expected to."""
        tested = slice(None) if everywhere else self._reach(gain)
        phasors, groups = phasors[: len(fit.misses), tested], self._schedule.port_groups
        best = np.argsort(-fit.levels * fit.weights.sum(axis=0), kind="stable")[: tuning.DOPPLER_ANTENNAS]
        levels, links = fit.levels[best], len(best) * len(groups)
        found = np.einsum("r,rtmb->mb", levels, abs(np.moveaxis(fit.misses[:, best], 0, 3) @ phasors.conj()) ** 2)
        precisions = np.moveaxis(fit.precisions[:, best], 0, 3)
        absorbed = (fit.factors[best][..., : len(phasors), :] * precisions[..., None]).conj().swapaxes(3, 4) @ phasors
        total = precisions.sum(axis=3)[..., None]
        expected = np.maximum(total - (abs(absorbed) ** 2).sum(axis=3), 1e-13 * total)
        expected, unfiltered = (
            np.einsum("r,g,rgmb->mb", levels, np.bincount(groups), each) + 1e-300 for each in (expected, total)
        )

        powers = np.maximum(self.powers, tuning.SPECTRUM_FLOOR / gain)
        own, ratios = powers[:, tested], found / expected
        pooled = (own * found).sum(axis=0) / (own * expected + 1e-300).sum(axis=0)
        growth = (links * ratios + tuning.SPECTRUM_POOLING * pooled) / (links + tuning.SPECTRUM_POOLING)
        growth /= 1 + tuning.BIN_PRICE * expected / unfiltered
        sudden = (ratios > chance_limit(float(links), tuning.ALARM_DEVIATIONS)) & (own * expected < links / 2)
        own *= growth**tuning.SPECTRUM_STEP
        own += sudden * (ratios - 1) * links / expected * self._schedule.bin_widths[tested]
        flow = tuning.SPECTRUM_LEAK * np.diff(powers, axis=1)
        powers[:, :-1] += flow
        powers[:, 1:] -= flow
        self.powers = powers
        common = np.minimum(1, tuning.STRONG_MODE / (gain * powers.sum(axis=1))) @ powers
        self.common = common / common.sum()

    def useful_memory(self) -> int:
        """How many pilot symbols are worth their cost."""
        schedule = self._schedule
        share = min(tuning.MOST_CYCLES / (self._moments()[1] ** 0.5 * schedule.duration + 1e-9), 1)
        return max(int(share * schedule.memory), schedule.least_memory)

    def recentre(self) -> bool:
        """Move the centre to the common spectrum's mean if that lies outside its width, and say whether it did."""
        dopplers, (mean, variance) = self._schedule.dopplers, self._moments()
        if mean**2 < variance + (tuning.LEAST_OFFSET / self._schedule.duration) ** 2:
            return False
        edges = np.r_[dopplers[0], (dopplers[1:] + dopplers[:-1]) / 2, dopplers[-1]]
        below = np.clip((edges[None] + mean - edges[:-1, None]) / np.diff(edges)[:, None], 0, 1)
        below[:, 0], below[:, -1] = 0, 1
        self.powers, self.common = self.powers @ np.diff(below), self.common @ np.diff(below)
        self.centre += mean
        return True

    def carry_over(self, modes: Modes, older: Modes, gain: float) -> None:
        """Give new modes the spectra of the older ones that they overlap, scaled as the delay profile has changed."""
        overlap, powers = modes.overlap(older), modes.powers
        inherited = overlap @ self.powers / (overlap @ older.powers + 1e-300)[:, None]
        # The common spectrum stands in for what is new of a mode, and helps weak ones, which learn little alone.
        borrowed = tuning.SPECTRUM_SHARING * np.minimum(powers, tuning.STRONG_MODE / gain)
        borrowed = np.minimum(borrowed + powers * np.maximum(1 - overlap.sum(axis=1), 0) ** 2, powers)
        self.powers = inherited * (powers - borrowed)[:, None] + np.outer(borrowed, self.common)

    def _moments(self) -> tuple[float, float]:
        mean = float(self.common @ self._schedule.dopplers)
        return mean, float(self.common @ (self._schedule.dopplers - mean) ** 2)

    def _reach(self, gain: float) -> slice:
        clear = np.r_[np.flatnonzero((self.powers * gain > tuning.CLEAR_BIN).any(axis=0)), len(self.common) // 2]
        return slice(max(clear.min() - tuning.BIN_MARGIN, 0), clear.max() + 1 + tuning.BIN_MARGIN)
