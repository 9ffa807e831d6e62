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
        self._schedule, self.centre, guess = schedule, 0.0, schedule.first_guess
        self._make_bins(guess, guess)
        self.powers: FloatArray = np.zeros((0, len(self._dopplers)))
        self.common: FloatArray = self._widths * np.exp(-((self._dopplers / guess) ** 2))
        self.common /= self.common.sum()

    def phasors(self, times: IntArray) -> ComplexArray:
        """What each bin gives at those times, as [time, bin]."""
        return np.exp(2j * np.pi * np.outer(times, self.centre + self._dopplers))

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

    def improve(self, fit: Fit, phasors: ComplexArray, gain: float, independence: float, everywhere: bool) -> None:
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
        sudden = (ratios > chance_limit(links * independence, tuning.ALARM_DEVIATIONS)) & (own * expected < links / 2)
        own *= growth
        own += sudden * (ratios - 1) * links / expected * self._widths[tested]
        flow = tuning.SPECTRUM_LEAK * np.diff(powers, axis=1)
        powers[:, :-1] += flow
        powers[:, 1:] -= flow
        self.powers = powers
        common = np.minimum(1, tuning.STRONG_MODE / (gain * powers.sum(axis=1))) @ powers
        self.common = common / common.sum()

    def useful_memory(self) -> int:
        """How many pilot symbols are worth their cost."""
        schedule = self._schedule
        share = min(tuning.MOST_CYCLES / (self._spread * schedule.duration), 1)
        return max(int(share * schedule.memory), schedule.least_memory)

    def zoom(self) -> bool:
        """Make new bins if the common spectrum has moved, widened or narrowed, and say whether it had."""
        (mean, variance), duration = self._moments(self.common), self._schedule.duration
        spread = max(variance**0.5, least := tuning.LEAST_SPREAD / duration)
        core = float(np.clip(self.shift_and_spread()[1], least, spread))
        zooms = np.abs(np.log([spread / self._spread, core / self._core]))
        off_centre = mean**2 > variance + (tuning.LEAST_OFFSET / duration) ** 2
        if not off_centre and zooms.max() < np.log(tuning.ZOOM_RATIO):
            return False
        old = self._dopplers - mean * off_centre
        self._make_bins(spread, core)
        shares = np.array([np.interp(old, self._dopplers, one) for one in np.eye(len(self._dopplers))]).T
        self.powers, self.common = self.powers @ shares, self.common @ shares
        self.centre += mean * off_centre
        return True

    def shift_and_spread(self) -> FloatArray:
        """The mean shift and the root mean square width of all modes together, in turns per sample."""
        mean, variance = self._moments(self.powers.sum(axis=0) / self.powers.sum())
        return np.array([self.centre + mean, variance**0.5])

    def carry_over(self, modes: Modes, older: Modes, gain: float) -> None:
        """Give new modes the spectra of the older ones that they overlap, scaled as the delay profile has changed."""
        overlap, powers = modes.overlap(older), modes.powers
        inherited = overlap @ self.powers / (overlap @ older.powers + 1e-300)[:, None]
        # The common spectrum stands in for what is new of a mode, and helps weak ones, which learn little alone.
        sharing = tuning.SPECTRUM_SHARING + 1 / (1 + gain * powers.sum() / tuning.WEAK_CHANNEL)
        borrowed = sharing * np.minimum(powers, tuning.STRONG_MODE / gain)
        borrowed = np.minimum(borrowed + powers * np.maximum(1 - overlap.sum(axis=1), 0) ** 2, powers)
        self.powers = inherited * (powers - borrowed)[:, None] + np.outer(borrowed, self.common)

    def _make_bins(self, spread: float, core: float) -> None:
        """Bins for a common spectrum of that rms width. They are finest in the `core` that holds most of the power."""
        schedule, self._spread, self._core = self._schedule, spread, core
        cell = schedule.memory / schedule.duration / self.useful_memory()

        def width(shift: float) -> float:
            return min(max(tuning.FINEST_BIN * core, tuning.BIN_GROWTH * abs(shift)), tuning.WIDEST_BIN * cell)

        shifts = [0.0]
        while shifts[-1] < min(tuning.FASTEST * cell, 0.5 / schedule.interval):
            shifts.append(shifts[-1] + width(shifts[-1]))
        self._dopplers = np.r_[-np.array(shifts[:0:-1]), shifts]
        self._widths = np.array([width(shift) for shift in self._dopplers]) / cell

    def _moments(self, shares: FloatArray) -> tuple[float, float]:
        mean = float(shares @ self._dopplers)
        return mean, float(shares @ (self._dopplers - mean) ** 2)

    def _reach(self, gain: float) -> slice:
        clear = np.r_[np.flatnonzero((self.powers * gain > tuning.CLEAR_BIN).any(axis=0)), len(self.common) // 2]
        return slice(max(clear.min() - tuning.BIN_MARGIN, 0), clear.max() + 1 + tuning.BIN_MARGIN)
