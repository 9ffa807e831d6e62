"""The streaming tracker: filter each batch, watch for change, and learn when it is due."""

from collections.abc import Iterator, Sequence

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, IntArray
from sparsechan.estimation.results import ChannelBatch
from sparsechan.estimation.tracking.calendar import REPEATED_STEP, Calendar
from sparsechan.estimation.tracking.figures import Figures
from sparsechan.estimation.tracking.history import History
from sparsechan.estimation.tracking.learner import Learner
from sparsechan.estimation.tracking.monitor import Fit, Verdict
from sparsechan.estimation.tracking.onset import find_onset
from sparsechan.estimation.tracking.schedule import Plan, Schedule
from sparsechan.estimation.tracking.track import DOPPLER_SLOTS, Smoothed, Track
from sparsechan.waveform import Waveform

# An antenna has changed if it is unusable for this many slots while others are heard, or for the second number while
# none is. That outlasts the longest uplink of LTE's TDD.
LONE_OUTAGE, FULL_OUTAGE = 6, 20
# The statistics are brought up to date after this many slots.
REFRESH_INTERVAL = 256

Pilots = Sequence[ComplexArray] | ComplexArray


class Tracker:
    """The `auto` method on a stream. See StreamEstimator."""

    def __init__(self, waveform: Waveform, antennas: int, lookahead: int) -> None:
        self.lookahead, self._waveform, self._antennas = lookahead, waveform, antennas
        self._schedule = Schedule(waveform)
        longest = lookahead + 1 if waveform.burst else min(lookahead + 1, waveform.symbols)
        lanes = self._schedule.lanes
        batch_slots = max(lane.most_slots(longest) for lane in lanes)
        least = max(longest, DOPPLER_SLOTS) + sum(2 * batch_slots + lane.memory for lane in lanes)
        self._history = History(antennas, self._schedule.layout.width, least)
        self._learner = Learner(self._schedule, self._history, antennas, batch_slots)
        self._calendar, self._figures = Calendar(self._schedule.round), Figures(waveform, self._learner)
        self._time = self._next_first = self._refreshed = 0
        self._outages, self._levels_unknown = [0] * antennas, False

    def interrupt(self) -> None:
        self._forget()
        self._calendar.interrupted(self._history.count)

    def update(self, pilots: ComplexArray, symbols: ComplexArray, first: int) -> list[ChannelBatch]:
        if first != self._next_first:
            self.interrupt()
        count = len(pilots[0])
        self._next_first = first + count if self._waveform.burst else (first + count) % self._waveform.symbols
        return self._update(pilots, first, count)

    def _update(self, pilots: Pilots, first: int, count: int) -> list[ChannelBatch]:
        """Estimate a batch. If the channel changes within it, estimate the symbols before that, and then the rest."""
        plan, calendar, before = self._schedule.plan(first, count), self._calendar, self._history.count
        self._history.append(pilots, plan.slots, self._time)
        now = self._history.count
        # What part of a round taught may fit the rest badly, and starting over each time would never complete one.
        learned = now > before and (not self._learner.groups or (calendar.since > 0 and not self._trusted))
        if learned:
            self._learn()
        change = self._onset() if now > before else None
        if change is None and now > before and not learned and (time := self._measure(pilots, plan)) is not None:
            change = before + int(np.searchsorted(plan.slots.times, time))
        if change is not None:
            if change > before:
                split = plan.split_at(int(plan.slots.times[change - before]))
                return self._update_in_two(pilots, first, split, before, afresh=True)
            self._start_over(change, afresh=True)
            self._learn()
            learned = True
        smoothed, fit = self._smooth(plan)
        if fit == Fit.BROKEN and not learned and calendar.since < before and not calendar.just_stepped(now):
            afresh = self._learner.blank
            if split := plan.split_at(self._step_time(plan, smoothed)):
                return self._update_in_two(pilots, first, split, before, afresh)
            self._start_over(before, afresh)
            if afresh:
                self._learn()
            smoothed, fit = self._smooth(plan)
        # Only now, since learning would take a step among its slots for the channel's nature.
        if not learned and now > before and self._adapt(fit):
            smoothed = self._smooth(plan)[0]
        if now - self._refreshed >= REFRESH_INTERVAL:
            self._refresh()
        self._figures.follow_noise()
        self._time += plan.duration
        return [self._batch(smoothed, count)]

    def _adapt(self, fit: Fit) -> bool:
        """Learn whatever is due or what the `fit` calls for, and say whether anything was."""
        calendar, now = self._calendar, self._history.count
        if fit == Fit.WORN:
            calendar.drifted(now)
        if calendar.due(now):
            self._learn()
        elif fit == Fit.BROKEN or calendar.motion_due(now):
            self._learn_motion()
            if fit == Fit.BROKEN:
                calendar.sped_up(now)
        else:
            return False
        return True

    def _update_in_two(self, pilots: Pilots, first: int, split: int, before: int, afresh: bool) -> list[ChannelBatch]:
        """Take back the slots from the symbol `split` on, finish the symbols before it, and start over from there."""
        head = self._schedule.plan(first, split)
        self._history.count = before + len(head.slots.picks)
        for track in self._tracks():
            track.forget_from(self._time + head.duration)
        batch = self._batch(self._smooth(head)[0], split)
        self._time += head.duration
        self._start_over(self._history.count, afresh)
        return [batch, *self._update([own[split:] for own in pilots], first + split, len(pilots[0]) - split)]

    def _measure(self, pilots: Pilots, plan: Plan) -> int | None:
        """Add the batch's slots to the tracks. Returns when in the batch the profile changed, if it did."""
        tracks, history = self._learner.tracks, self._history
        heard = [antenna for antenna, own in enumerate(tracks) if own]
        woken = len(heard) < len(tracks) and any(
            np.any(np.isfinite(own) & (own != 0)) for antenna, own in enumerate(pilots) if not tracks[antenna]
        )
        changes, drifted = [0] if woken else [], False
        for lane, slots in enumerate(plan.lanes):
            if not len(slots.picks):
                continue
            times = slots.times + self._time
            verdicts = [tracks[antenna][lane].measure(pilots[antenna], slots.picks, slots.rows) for antenna in heard]
            if not any(map(any, verdicts)):
                for antenna in heard:
                    drifted |= tracks[antenna][lane].accept(times, None)
                    self._outages[antenna] = 0
                continue
            usable, changed = self._reconcile(heard, np.array(verdicts))
            changes += slots.times[changed].tolist()
            places = (history.count - len(plan.slots.picks) + plan.places[lane]) % history.length
            for antenna, own in zip(heard, usable, strict=True):
                drifted |= tracks[antenna][lane].accept(times, own.tolist())
                history.present[antenna, places] = own
        if drifted:
            self._calendar.drifted(history.count)
        return min(changes, default=None)

    def _reconcile(self, antennas: list[int], verdicts: IntArray) -> tuple[BoolArray, BoolArray]:
        """Which slots [antenna, slot] to use, and which [slot] show a changed channel."""
        usable = verdicts == Verdict.USABLE
        loud = np.array([self._learner.tracks[antenna][0].monitor.hears_signal for antenna in antennas])
        others_heard = usable[loud].any(axis=0)
        # Pilots that reach another antenna were sent, so silence is that antenna's own channel.
        usable |= (verdicts == Verdict.SILENT) & others_heard
        changed = (verdicts == Verdict.CHANGED).any(axis=0)
        for antenna, own in zip(antennas, usable, strict=True):
            for slot, used in enumerate(own):
                self._outages[antenna] = 0 if used else self._outages[antenna] + 1
                changed[slot] |= self._outages[antenna] > (LONE_OUTAGE if others_heard[slot] else FULL_OUTAGE)
        return usable, changed

    def _onset(self) -> int | None:
        """The first slot of a signal on an antenna that has learned more noise than signal."""
        learner, since = self._learner, self._calendar.since
        found = [find_onset(self._history, rx, learner.tracks[rx][0], noise, since) for rx, noise in learner.faint]
        return min((slot for slot in found if slot is not None), default=None)

    def _tracks(self) -> Iterator[Track]:
        return (track for own in self._learner.tracks for track in own)

    def _forget(self) -> None:
        """Stop filtering with the slots before the present batch."""
        self._outages, self._levels_unknown = [0] * self._antennas, True
        for track in self._tracks():
            track.forget_before(self._time)

    def _start_over(self, slot: int, afresh: bool) -> None:
        """Go on from that slot after a step in gain or phase, or `afresh` after a change of profile."""
        self._forget()
        if afresh:
            self._learner.groups = []
            self._calendar.changed(slot)
        else:
            self._calendar.stepped(slot)

    @property
    def _trusted(self) -> bool:
        """Part of a round may have put paths at their aliases, and a matching Doppler shift would keep them there."""
        return bool(self._learner.groups) and self._calendar.learned_from >= self._schedule.round

    def _learn(self) -> None:
        now, learner, calendar, trusted = self._history.count, self._learner, self._calendar, self._trusted
        thorough, learner.drifting = trusted and calendar.thorough(now), calendar.drifting(now)
        if trusted:
            learner.learn_doppler()
            learner.learn_more(calendar.since, thorough)
        else:
            learner.learn_afresh(calendar.since)
        calendar.learned(now, thorough, learner.varied)
        if not learner.groups:
            calendar.changed(now)
        self._levels_unknown = False
        self._refresh()

    def _learn_motion(self) -> None:
        history = self._history
        since = max(self._calendar.since, history.count - REPEATED_STEP)
        self._learner.learn_doppler(int(history.times[since % history.length]))
        for track in self._tracks():
            if track.count > track.start:
                track.measure_levels()
                track.calibrate()
        self._calendar.checked_motion()
        self._refresh()

    def _refresh(self) -> None:
        self._refreshed = self._history.count
        self._figures.refresh()

    def _smooth(self, plan: Plan) -> tuple[list[list[Smoothed]], Fit]:
        """Each antenna's and lane's estimate, and the worst of their fits."""
        if self._levels_unknown and self._history.count > self._calendar.since:
            self._levels_unknown = False
            for track in self._tracks():
                track.measure_levels()
        smoothed, worst = [], Fit.GOOD
        for own in self._learner.tracks:
            results = []
            for track, slots in zip(own, plan.lanes, strict=False):
                results.append(result := track.smooth(plan, self._time, len(slots.picks)))
                worst = result.fit if result.fit > worst else worst
            smoothed.append(results)
        return smoothed, worst

    def _step_time(self, plan: Plan, smoothed: list[list[Smoothed]]) -> int:
        """The time in the batch of the first slot at which a channel jumped."""
        return min(
            max(track.jump_time(len(slots.picks)) - self._time, 0)
            for own, results in zip(self._learner.tracks, smoothed, strict=True)
            for track, slots, result in zip(own, plan.lanes, results, strict=False)
            if result.fit == Fit.BROKEN
        )

    def _batch(self, smoothed: list[list[Smoothed]], symbols: int) -> ChannelBatch:
        shape, figures = (self._antennas, self._waveform.transmitters), self._figures
        count = max([result.gains.shape[1] for results in smoothed for result in results], default=1)
        rows = np.empty((*shape, count, self._waveform.fft_len), np.complex64)
        weights, errors = np.zeros((*shape, symbols, count), np.complex64), np.zeros((*shape, symbols), np.float32)
        for antenna, results in enumerate(smoothed):
            if not results:
                rows[antenna] = 0
            for track, result in zip(self._learner.tracks[antenna], results, strict=True):
                track.basis.synthesiser.synthesise(result.gains, track.lane.transmitters, rows[antenna])
                weights[antenna, track.lane.selection, :, : result.gains.shape[1]] = result.weights
                errors[antenna, track.lane.selection] = result.errors
        return ChannelBatch(rows, weights, figures.error_profile, errors, figures.noise_variance, figures.statistics)
