"""The streaming tracker: filter each batch, watch for change, and learn when it is due."""

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.estimation.results import ChannelBatch
from sparsechan.estimation.tracking.figures import Figures
from sparsechan.estimation.tracking.history import History
from sparsechan.estimation.tracking.learner import Learner
from sparsechan.estimation.tracking.monitor import Fit, Verdict
from sparsechan.estimation.tracking.schedule import Plan, Schedule
from sparsechan.estimation.tracking.track import DOPPLER_SLOTS, Smoothed
from sparsechan.waveform import Waveform

# All of these count slots. After a change, learning runs whenever their number has grown fourfold, always once near
# the first number so that recovery is quick, and later at the second interval.
SETTLED, LEARNING_INTERVAL = 16, 4096
# Whenever their number has grown by this factor, learning starts over, and asks again which antennas share their paths.
THOROUGH_GROWTH = 16
# After a step in gain or phase, the profile is trusted for this long.
TRUSTED_AFTER_STEP = 12
# A weak new path is learned from this many of the latest slots.
DRIFT_SLOTS = 32
# For this long after that, paths are expected to slide on.
DRIFT_MEMORY = 100
# A second misfit this soon after a step means that the channel moves faster than was thought.
REPEATED_STEP = 32
# An antenna that is unusable for this long has changed, if others are still heard; otherwise it takes the second number.
LONE_OUTAGE, FULL_OUTAGE = 6, 20
REFRESH_INTERVAL = 256


class Tracker:
    """The `auto` method on a stream. See StreamEstimator."""

    def __init__(self, waveform: Waveform, antennas: int, lookahead: int) -> None:
        self.lookahead, self._waveform, self._antennas = lookahead, waveform, antennas
        self._schedule = Schedule(waveform)
        longest = lookahead + 1 if waveform.burst else min(lookahead + 1, waveform.symbols)
        lanes = self._schedule.lanes
        slots = [max(int(np.ceil(longest * lane.holds.mean())), 1) + lane.memory // 2 for lane in lanes]
        self._history = History(antennas, self._schedule.layout.width, max(longest, DOPPLER_SLOTS) + 2 * sum(slots))
        self._learner = Learner(self._schedule, self._history, antennas, max(slots) - min(lane.memory // 2 for lane in lanes))
        self._figures = Figures(waveform, self._learner)
        self._time, self._next_first = 0, 0
        # Slot numbers: the first since the last change, the next learning, and the last step.
        self._since, self._due, self._stepped, self._refreshed = 0, 1, -REPEATED_STEP, 0
        self._thorough_at = self._learned_at = 0
        self._outages = [0] * antennas
        self._drifted_at = -DRIFT_MEMORY
        self._levels_unknown = False

    def interrupt(self) -> None:
        self._restart(self._time, self._history.count)
        self._due = max(self._due, self._history.count + TRUSTED_AFTER_STEP) if self._learner.groups else self._due
        self._stepped = -REPEATED_STEP

    def update(self, pilots: ComplexArray, symbols: ComplexArray, first: int) -> list[ChannelBatch]:
        if first != self._next_first:
            self.interrupt()
        count = len(pilots[0])
        self._next_first = first + count if self._waveform.burst else (first + count) % self._waveform.symbols
        return self._update(pilots, first, count)

    def _update(self, pilots: ComplexArray, first: int, count: int) -> list[ChannelBatch]:
        """Estimate a batch. If the channel changes within it, estimate the symbols before that, and then the rest."""
        plan, history = self._schedule.plan(first, count), self._history
        before = history.count
        history.append(pilots, plan.slots, self._time)
        change = self._measure(pilots, plan) if self._learner.groups and len(plan.slots.picks) else None
        if change is not None:
            if split := self._split(plan, change):
                return self._update_in_two(pilots, plan, first, split, before, afresh=True)
            self._restart(self._time, before, afresh=True)
        learned = (history.count >= self._due or not self._learner.groups) and history.count > max(self._since, before)
        if learned:
            self._learn()
        smoothed = self._smooth(plan)
        if (step := self._step_time(plan, smoothed)) is not None and self._since < before:
            if history.count - self._stepped > REPEATED_STEP:
                if split := self._split(plan, step):
                    return self._update_in_two(pilots, plan, first, split, before, afresh=False)
                self._step(before)
                smoothed = self._smooth(plan)
                step = self._step_time(plan, smoothed)
        if step is not None and not learned:
            self._learn_motion()
            smoothed = self._smooth(plan)
        if any(result.fit == Fit.WORN for results in smoothed for result in results):
            self._learn_soon()
            if history.count >= self._due:
                self._learn()
                smoothed = self._smooth(plan)
        if history.count - self._refreshed >= REFRESH_INTERVAL or self._figures.stale():
            self._refresh()
        self._time += plan.duration
        return [self._batch(smoothed, count)]

    def _measure(self, pilots: ComplexArray, plan: Plan) -> int | None:
        """Add the batch's slots to the tracks. Returns the time in the batch at which the profile changed, if it did."""
        tracks, changes = self._learner.tracks, []
        for number, slots in enumerate(plan.lanes):
            if not len(slots.picks):
                continue
            heard = [antenna for antenna, own in enumerate(tracks) if own]
            verdicts = [tracks[antenna][number].measure(pilots[antenna], slots.picks, slots.rows) for antenna in heard]
            times, drifted = slots.times + self._time, False
            if not any(map(any, verdicts)):
                for antenna in heard:
                    drifted |= tracks[antenna][number].accept(times, None)
                    self._outages[antenna] = 0
            else:
                usable, change = self._reconcile(heard, np.array(verdicts))
                changes += [] if change is None else [int(slots.times[change])]
                places = (self._history.count - len(plan.slots.picks) + plan.places[number]) % self._history.length
                for antenna, own in zip(heard, usable, strict=True):
                    drifted |= tracks[antenna][number].accept(times, own.tolist())
                    self._history.present[antenna, places] = own
            if drifted:
                self._learn_soon()
        if any(not own and np.any(abs(np.nan_to_num(pilots[antenna])) > 0) for antenna, own in enumerate(tracks)):
            changes.append(0)
        return min(changes, default=None)

    def _learn_soon(self) -> None:
        """Learn from the latest slots alone, as the older ones no longer tell the whole truth."""
        if self._history.count - self._learned_at >= DRIFT_SLOTS // 4:
            self._since = max(self._since, self._history.count - DRIFT_SLOTS)
            self._due = self._drifted_at = self._history.count

    def _reconcile(self, antennas: list[int], verdicts: FloatArray) -> tuple[FloatArray, int | None]:
        """Which slots [antenna, slot] to use, and the first at which the channel changed."""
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
        return usable, int(changed.argmax()) if changed.any() else None

    def _split(self, plan: Plan, time: int) -> int:
        """The first symbol after a change that the slot at `time` was the first to show: halfway from the one before."""
        slot = int(np.searchsorted(plan.slots.times, time))
        return 0 if slot == 0 else int(plan.slots.picks[slot - 1] + plan.slots.picks[slot] + 2) // 2

    def _update_in_two(
        self, pilots: ComplexArray, plan: Plan, first: int, split: int, before: int, afresh: bool
    ) -> list[ChannelBatch]:
        head = self._schedule.plan(first, split)
        self._history.count = before + len(head.slots.picks)
        for own in self._learner.tracks:
            for track in own:
                track.forget_from(self._time + head.duration)
        batches = [self._batch(self._smooth(head), split)]
        self._time += head.duration
        if afresh:
            self._restart(self._time, self._history.count, afresh=True)
        else:
            self._step(self._history.count)
        return batches + self._update([own[split:] for own in pilots], first + split, len(plan.times) - split)  # type: ignore[arg-type]

    def _restart(self, time: int, slot: int, afresh: bool = False) -> None:
        """Forget the slots before the one of that `time` and number, and with `afresh` the profile too."""
        self._since, self._thorough_at = slot, 0
        self._outages = [0] * self._antennas
        self._levels_unknown = True
        for own in self._learner.tracks:
            for track in own:
                track.forget_before(time)
        if afresh:
            self._learner.groups, self._due, self._stepped = [], slot + 1, -REPEATED_STEP

    def _step(self, slot: int) -> None:
        self._restart(self._time, slot)
        self._due, self._stepped = slot + TRUSTED_AFTER_STEP, slot

    def _learn(self) -> None:
        count, learner = self._history.count, self._learner
        slots = count - self._since
        thorough = bool(learner.groups) and slots >= max(THOROUGH_GROWTH * self._thorough_at, TRUSTED_AFTER_STEP)
        learner.drifting = count - self._drifted_at < DRIFT_MEMORY
        if learner.groups:
            learner.learn_doppler()
            learner.learn_more(self._since, thorough)
        else:
            learner.learn_afresh(self._since)
        self._thorough_at, self._learned_at = slots if thorough else self._thorough_at, count
        later = min(4 * slots, SETTLED) if slots < TRUSTED_AFTER_STEP else 4 * slots
        self._due = count + min(later - slots, LEARNING_INTERVAL)
        self._levels_unknown = False
        if not learner.groups:
            self._restart(self._time, count, afresh=True)
        self._refresh()

    def _learn_motion(self) -> None:
        since = max(self._since, self._history.count - REPEATED_STEP)
        self._learner.learn_doppler(int(self._history.times[since % self._history.length]))
        for own in self._learner.tracks:
            for track in own:
                if track.count > track.start:
                    track.measure_levels()
                    track.fitted()
        self._stepped = self._history.count
        self._due = min(self._due, self._history.count + DOPPLER_SLOTS)
        self._refresh()

    def _refresh(self) -> None:
        self._refreshed = self._history.count
        self._figures.refresh()

    def _smooth(self, plan: Plan) -> list[list[Smoothed]]:
        if self._levels_unknown and self._history.count > self._since:
            self._levels_unknown = False
            for own in self._learner.tracks:
                for track in own:
                    track.measure_levels()
        return [
            [track.smooth(plan, self._time, len(slots.picks)) for track, slots in zip(own, plan.lanes, strict=False)]
            for own in self._learner.tracks
        ]

    def _step_time(self, plan: Plan, smoothed: list[list[Smoothed]]) -> int | None:
        """The time in the batch at which a channel jumped, if one did."""
        times = [
            max(track.jump_time(len(slots.picks)) - self._time, 0)
            for own, results in zip(self._learner.tracks, smoothed, strict=True)
            for track, slots, result in zip(own, plan.lanes, results, strict=False)
            if result.fit == Fit.BROKEN
        ]
        return min(times, default=None)

    def _batch(self, smoothed: list[list[Smoothed]], symbols: int) -> ChannelBatch:
        shape = self._antennas, self._waveform.transmitters
        count = max((result.gains.shape[1] for results in smoothed for result in results), default=1)
        rows = np.empty((*shape, count, self._waveform.fft_len), np.complex64)
        weights, errors = np.zeros((*shape, symbols, count), np.complex64), np.zeros((*shape, symbols), np.float32)
        for antenna, results in enumerate(smoothed):
            if not results:
                rows[antenna] = 0
            for track, result in zip(self._learner.tracks[antenna], results, strict=True):
                track.basis.synthesiser.synthesise(result.gains, track.lane.transmitters, rows[antenna])
                weights[antenna, track.lane.selection, :, : result.gains.shape[1]] = result.weights
                errors[antenna, track.lane.selection] = result.errors
        figures = self._figures
        return ChannelBatch(rows, weights, figures.error_profile, errors, figures.noise_variance, figures.statistics)
