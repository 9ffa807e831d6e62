"""The tracker for antennas that share a prior. This is the NumPy twin of the kernel's `Track`."""

import copy
from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.estimation.interface import batches
from sparsechan.estimation.tracking import changes, oscillator, residuals, tuning
from sparsechan.estimation.tracking.delay_profile import DelayProfile, improve
from sparsechan.estimation.tracking.doppler import DopplerSpectra
from sparsechan.estimation.tracking.modes import Modes
from sparsechan.estimation.tracking.observations import Observations
from sparsechan.estimation.tracking.schedule import Schedule
from sparsechan.estimation.tracking.time_filter import Fit


class Report(NamedTuple):
    """What a track has learned.

    delays[path], powers[path]  in turns per subcarrier, and as shares
    doppler[2]                  the mean shift and the rms spread in turns per sample, or NaN until they are measured
    levels[rx], noise[rx]       the mean power of a link, and the usual variance of a resource element
    excess[rx, pilot]           each pilot subcarrier's noise over that
    error_profile[subcarrier]   the shape of the error, with a mean of one
    """

    delays: FloatArray
    powers: FloatArray
    doppler: FloatArray
    levels: FloatArray
    noise: FloatArray
    excess: FloatArray
    error_profile: FloatArray


# rows[rx, tx, row, fft_len], weights[rx, tx, symbol, row], errors[rx, tx, symbol], and a Report's fields if it is new.
Piece = tuple[ComplexArray, ComplexArray, FloatArray, tuple[FloatArray, ...] | None]


class State(Enum):
    BLANK = "no path is known, so a rise in power is a signal that starts"
    SETTLING = "the channel has just changed, so a misfit is blamed on the prior"
    TRACKING = "the prior holds, so a large misfit is a change"


class Track:
    """Filters each batch with the prior, and then and again takes a step towards a likelier one."""

    def __init__(self, schedule: Schedule, antennas: int) -> None:
        self._schedule, self._seen = schedule, Observations(schedule, antennas)
        self._profile, self._spectra, self._wander = DelayProfile(), DopplerSpectra(schedule), 0.0
        self._excess = np.ones((antennas, len(schedule.pilot_subcarriers)))
        self._modes, self._gain = Modes(self._profile, schedule, self._excess[0], 1), 1.0
        self._lacking, self._reported_noise = np.zeros((2, antennas))
        self._novelty = self._misfit = self._usual_novelty = self._usual_misfit = 0.0
        self._delay_cost = 0.0  # The share of the gains' error that the delays add.
        self._measured_doppler = False
        self._confirmed = False  # Whether symbols with pilots to spare have borne the prior out.
        # Pilot symbols since the past was forgotten, the prior was doubted, the last learning, and the last report.
        self._remembered = self._age = self._unlearned = 0
        self._steps = 0
        self._unreported: int | None = None
        self._wanted: IntArray = np.zeros(0, int)
        self._times, self._phasors = self._wanted, np.zeros((0, 0), complex)
        self._shapes: ComplexArray | None = None

    def update(self, pilots: Sequence[ComplexArray], rows: IntArray, times: IntArray, first: int) -> list[Piece]:
        """Estimate the symbols of `pilots[rx][symbol, width]`, at those `rows` of the grid and `times` in samples."""
        return [
            piece
            for batch in batches(first, len(rows), self._schedule.lookahead)
            for piece in self._estimate([own[batch] for own in pilots], rows[batch], times[batch])
        ]

    def interrupt(self) -> None:
        """Forget the observations, and keep the prior."""
        self._seen.usable[:], self._remembered = False, 0

    def has_stranger(self) -> bool:
        """Whether an antenna would do better with a prior of its own."""
        return bool(self._lacking.max() > tuning.FOREIGN_SHARE)

    def part(self, antenna: int) -> "Track":
        """A track that goes on with only that antenna."""
        other = copy.copy(self)
        other._seen, other._spectra = copy.deepcopy((self._seen, self._spectra), {id(self._schedule): self._schedule})
        other._seen.keep_antenna(antenna)
        other._excess, (other._lacking, other._reported_noise) = self._excess[[antenna]], np.zeros((2, 1))
        other._age, other._unreported = 0, None
        return other

    def _state(self, later: int = 0) -> State:
        """The state now, or that many pilot symbols `later`."""
        if not len(self._modes):
            return State.BLANK
        return State.SETTLING if self._remembered + later < tuning.SETTLING else State.TRACKING

    def _estimate(self, pilots: Sequence[ComplexArray], rows: IntArray, times: IntArray) -> list[Piece]:
        seen, self._wanted = self._seen, times
        new = seen.append(pilots, rows, times)
        first, pieces, start = len(seen) - new, [], 0
        if not new:
            return [self._piece(self._fit(), 0, len(times))]
        seen.project(self._modes, first)
        if self._state() is State.BLANK:
            changes.drop_before_onset(seen, first)
        if not seen.noise.all():
            seen.measure_noise()
        novel = self._is_novel(first) or (not self._confirmed and bool(changes.loud(seen)[first:].any()))
        changes.drop_silent(seen, first, novel)
        self._follow_oscillator(first)
        fit = self._fit()
        misfitting = self._is_misfitting(fit, first)
        if not self._remembered and self._misses_from_the_start(first, novel, misfitting):
            self._age = 0
        elif novel or (misfitting and self._misfit > tuning.URGENT_MISFIT):
            change = self._find_change(first, novel)
            if change is not None and not seen.usable[:change][seen.share_ports(change)[:change]].any():
                self._remembered = self._age = 0  # These ports are heard for the first time, so nothing has changed.
            elif change is not None:
                if change > first:
                    before, after = np.searchsorted(times, seen.times[change - 1 : change + 1])
                    start = int(before + after) // 2 + 1
                    pieces.append(self._piece(self._fit(change), 0, start))
                seen.usable[:change], self._remembered, self._age, first = False, 0, 0, change
            fit = self._fit()
        heard = int(seen.usable[first:].any(axis=1).sum())
        self._unlearned += heard
        due = min(self._schedule.learning_interval, tuning.LEARNING_SHARE * self._age)
        due *= max(len(self._modes) / tuning.CHEAP_PATHS, 1) ** 2
        if heard and (novel or misfitting or self._unlearned >= due):
            fit = self._learn(fit, first, novel, misfitting)
        else:
            seen.measure_noise()
        self._remembered, self._age = self._remembered + heard, self._age + heard
        if self._unreported is not None:
            self._unreported += new
        return [*pieces, self._piece(fit, start, len(times))]

    def _follow_oscillator(self, first: int) -> None:
        schedule, seen = self._schedule, self._seen
        oscillator.measure_steps(schedule, seen, self._modes, self._spectra.centre, first)
        if self._age < tuning.REPORT_INTERVAL or not self._unlearned:
            self._wander = oscillator.measure_wander(schedule, seen, self._wander, self._measured_doppler)
        if self._wander and (drift := oscillator.follow(seen, self._wander, self._spectra.centre)):
            self._spectra.centre, self._times = self._spectra.centre + drift, self._times[:0]

    def _misses_from_the_start(self, first: int, novel: bool, misfitting: bool) -> bool:
        """Whether the prior, and no change, is to blame for an alarm in a batch that has no past."""
        if self._state() is State.BLANK or not (novel or misfitting):
            return False
        return novel or changes.misfit(self._seen, self._fit(first + tuning.SETTLING), first) > 1

    def _is_novel(self, first: int) -> bool:
        """Whether the symbols from `first` on show new paths."""
        self._novelty = changes.novelty(self._schedule, self._seen, self._modes, first)
        return self._novelty > max(1, tuning.ALARM_MARGIN * self._usual_novelty)

    def _is_misfitting(self, fit: Fit, first: int) -> bool:
        """Whether they show that the known paths move in another way."""
        self._misfit = changes.misfit(self._seen, fit, first)
        just_learned = self._age >= tuning.SETTLING and self._unlearned < tuning.ALARM_INTERVAL
        return self._misfit > max(tuning.URGENT_MISFIT if just_learned else 1, tuning.ALARM_MARGIN * self._usual_misfit)

    def _find_change(self, first: int, novel: bool) -> int | None:
        """The first symbol of another channel. A single symbol that fits neither neighbour is left out instead."""
        seen, suspect, usable = self._seen, None, self._seen.usable.copy()
        loud = novel & changes.loud(seen).any(axis=1)
        for symbol in first + np.flatnonzero(usable[first:].any(axis=1)):
            # New paths make every symbol miss, so they keep a settling tracker from counting on.
            tracking = self._state(0 if novel else symbol - first) is State.TRACKING
            if loud[symbol] or (tracking and changes.stepped(seen, self._modes, self._fit(symbol + 1), symbol)):
                if suspect is not None:
                    break
                suspect, seen.usable[symbol] = int(symbol), False
            elif suspect is not None and seen.share_ports(suspect)[symbol]:
                suspect = None if seen.strengths[symbol] > tuning.WITNESS_SHARE * seen.strengths[suspect] else suspect
        if suspect is not None:
            seen.usable[suspect] = usable[suspect]
        return suspect

    def _learn(self, fit: Fit, first: int, novel: bool, misfitting: bool) -> Fit:
        """One step, or while the prior is in doubt as many as still find something."""
        seen, self._unlearned = self._seen, 0
        doubted = self._age < tuning.SETTLING or (novel and not (self._confirmed and self._remembered))
        measuring = seen.spare >= tuning.MIN_SPARE
        if measuring.any() and not seen.usable[measuring].any():  # A few pilots would mislead; wait for the training.
            seen.noise, self._confirmed = residuals.residual_noise(seen, self._modes, fit), False
            return self._fit()
        for turn in range(tuning.MAX_ROUNDS if doubted else 1):
            noise, newest = seen.noise.copy(), first if novel and not doubted else None
            added = self._step(fit, newest, doubted, not turn, doubted or novel or misfitting)
            fit = self._fit()
            if not (measured := bool(seen.usable[seen.spare >= tuning.MIN_SPARE].any())):
                seen.noise = residuals.residual_noise(seen, self._modes, fit)
                fit = self._fit()
            self._confirmed = len(self._modes) > 0 and (measured or (self._confirmed and not doubted))
            novel, misfitting = self._is_novel(first), self._is_misfitting(fit, first)
            fell = (seen.noise * tuning.NOISE_TOLERANCE < noise).any()
            if not (misfitting or novel or (doubted and (added or fell))):
                break
        self._usual_novelty, self._usual_misfit = self._novelty, self._misfit
        if doubted:
            self._unreported = None
        return fit

    def _correlation(self, newest: int | None) -> ComplexArray:
        """How the snapshots weigh the window's symbols, or only those from `newest` on."""
        seen, common = self._seen, self._spectra.common
        recency = seen.usable.any(axis=1) * np.linspace(tuning.OLDEST_WEIGHT, 1, len(seen) + 1)[1:]
        recency[: newest or 0] = 0
        # A symbol with far fewer pilots than the others would show aliases.
        recency *= seen.strengths >= tuning.WITNESS_SHARE * seen.strengths[recency > 0].max()
        phasors = self._phasors[: len(seen)] * recency[:, None]
        correlation = (phasors * common * (common > tuning.FAINT_BIN)) @ phasors.conj().T
        return correlation if newest is None else correlation + np.diag(tuning.NEWCOMER_SHARE * recency**2)

    def _step(self, fit: Fit, newest: int | None, doubted: bool, first_round: bool, alarmed: bool) -> int:
        """Improve the prior, and return how many paths it gained. With `newest`, only add those seen from there on."""
        schedule, seen, modes = self._schedule, self._seen, self._modes
        if not (present := int(seen.usable[newest:].any(axis=1).sum())):
            return 0
        found = residuals.snapshots(schedule, seen, modes, fit, self._correlation(newest))
        # While the window still holds all that earlier steps saw, there is nothing to average.
        share = 0 if newest is not None else 1 if doubted or self._age < present else schedule.learning_rate
        deviations = schedule.hasty_deviations if doubted else schedule.deviations
        step = improve(self._profile, found, schedule, share, deviations)
        self._steps += not doubted
        seen.independence = seen.independence if step.added else step.independence
        if newest is None:
            self._delay_cost = tuning.DELAY_COST / found.count
            if doubted or self._age < tuning.REPORT_INTERVAL or self._steps % tuning.THOROUGH_STEPS == 0:
                self._excess = residuals.subcarrier_noise(schedule, seen, modes, fit)
            if first_round:
                self._lacking += tuning.FOREIGN_STEP * (step.lacking - self._lacking)
        watched = self._measured_doppler or seen.longest_watch() > tuning.LEAST_WATCH * schedule.longest_gap
        if len(modes) and watched and not (doubted and step.added):
            self._spectra.improve(fit, self._phasors, self._gain, seen.independence, alarmed)
            if self._spectra.zoom():
                self._times = self._times[:0]
            seen.span = self._spectra.useful_memory()
            self._measured_doppler |= present >= tuning.MIN_DOPPLER_SYMBOLS

        self._profile, self._gain = step.profile, self._best_snr(fit, bool(step.added)) * seen.span + 1e-30
        self._modes = Modes(self._profile, schedule, 1 / self._excess.max(axis=0), self._gain)
        self._spectra.carry_over(self._modes, modes, self._gain)
        self._shapes = None
        seen.project(self._modes)
        seen.measure_noise()
        return step.added

    def _best_snr(self, fit: Fit, whole: bool) -> float:
        """Of a pilot on the best antenna. With `whole`, what the modes leave counts as signal too."""
        seen, weights = self._seen, fit.weights
        powers = (weights * (seen.explained + seen.left)).sum(axis=0) / (seen.strengths @ weights + 1e-300)
        mean_weights = weights.sum(axis=0) / np.maximum(np.count_nonzero(weights, axis=0), 1)
        return float(np.max(np.maximum(fit.levels, whole * powers) * mean_weights))

    def _fit(self, stop: int | None = None) -> Fit:
        """Filter the window, or its symbols before `stop`."""
        times, weights = np.r_[self._seen.times, self._wanted] - self._wanted[0], self._seen.weights()
        if not np.array_equal(times, self._times):
            self._times, self._phasors, self._shapes = times, self._spectra.phasors(times), None
        if self._shapes is None:
            self._shapes = self._spectra.shapes(self._phasors, self._gain)
        weights[len(weights) if stop is None else stop :] = 0
        return Fit(self._schedule, self._seen, self._modes, self._shapes, weights)

    def _piece(self, fit: Fit, start: int, stop: int) -> Piece:
        """The estimate for the wanted symbols from `start` to before `stop`."""
        seen, modes, schedule = self._seen, self._modes, self._schedule
        wanted = slice(len(seen) + start, len(seen) + stop)
        variances = fit.variances[wanted][:, :, schedule.port_groups]
        errors = variances @ modes.sizes * fit.inflations * (1 + self._delay_cost) + modes.left * fit.levels[:, None]
        unseen = ~fit.precisions.any(axis=(0, 3))[:, schedule.port_groups] * np.maximum(seen.noise, fit.levels)[:, None]
        errors += unseen if len(modes) else (seen.noise / schedule.coverage.sum())[:, None]
        gains = fit.gains[wanted] * modes.sizes**0.5 / np.sqrt(errors.mean(axis=0) + 1e-300)[..., None]
        basis = _row_weights(gains.reshape(len(gains), -1), tuning.ROW_ERROR_SHARE * errors[0].size)
        rows = np.zeros((*errors.shape[1:], basis.shape[1], schedule.fft_len), np.complex64)
        mixed = np.einsum("sr,satm->atrm", basis.conj(), fit.gains[wanted]).astype(np.complex64)
        rows[..., schedule.subcarriers + schedule.fft_len // 2] = mixed @ modes.responses.T
        if (used := fit.weights.any(axis=1)).any():
            phases, doubts = oscillator.between(
                seen.times[used], seen.phases[used], self._wanted[start:stop], self._wander
            )
            basis, errors = basis * np.exp(1j * phases)[:, None], errors + doubts[:, None, None] * fit.levels[:, None]
        weights = np.broadcast_to(basis.astype(np.complex64), (*errors.shape[1:], *basis.shape)).copy()
        return rows, weights, np.moveaxis(errors, 0, 2).astype(np.float32, order="C"), self._report(fit, variances)

    def _report(self, fit: Fit, variances: FloatArray) -> Report | None:
        noise, since = self._seen.noise, self._unreported
        moved = noise_moved(self._reported_noise, noise)
        due = tuning.NOISE_SYMBOLS if moved else min(tuning.REPORT_INTERVAL, max(self._age / 2, 1))
        if since is not None and since < due:
            return None
        self._unreported, self._reported_noise = 0, noise.copy()
        relative = (variances / np.maximum(noise, 1e-300)[:, None, None]).sum(axis=(0, 1, 2))
        errors = abs(self._modes.responses) ** 2 @ relative + 1e-30
        doppler = self._spectra.shift_and_spread() if self._measured_doppler and self._modes else np.full(2, np.nan)
        profile = self._profile
        return Report(
            profile.delays, profile.powers, doppler, fit.levels, noise.copy(), self._excess, errors / errors.mean()
        )


def noise_moved(old: FloatArray, new: FloatArray) -> bool:
    """Whether any antenna's noise has changed by enough to be reported early."""
    return bool((np.maximum(old, new) > tuning.NOISE_TOLERANCE * np.minimum(old, new)).any())


def _row_weights(gains: ComplexArray, allowed: float) -> ComplexArray:
    """Few orthonormal weights [symbol, row] that hold `gains[symbol, :]`, leaving no symbol over `allowed` energy."""
    rows: list[ComplexArray] = []
    left = gains
    while len(rows) < len(gains):
        energies = (abs(left) ** 2).sum(axis=1)
        if not energies.max() > allowed:
            break
        row = left @ left[energies.argmax()].conj()
        rows.append(row / np.linalg.norm(row))
        left = left - np.outer(rows[-1], rows[-1].conj() @ left)
    return np.array(rows or [np.full(len(gains), len(gains) ** -0.5, complex)]).T
