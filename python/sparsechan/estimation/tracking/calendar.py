"""When the tracker learns. Everything here counts slots, so that results never depend on the clock."""

import math

# After a change, learning runs whenever the slots since then have grown fourfold: always once near the first number,
# so that recovery is quick, and at the second interval at the latest.
SETTLED, LEARNING_INTERVAL = 16, 4096
# More slots than this teach nothing more, unless the channel is too slow to have faded in them.
PLENTY = 100
# Whenever they have grown by this factor, learning starts over, and asks again which antennas share their paths.
THOROUGH_GROWTH = 16
# Fewer slots than this teach less than the profile that was learned before a step in gain or phase.
ENOUGH = 12
# A drifting channel is learned from this many of the latest slots, and expected to drift on for the second number.
DRIFT_SLOTS, DRIFT_MEMORY = 32, 100
# A second misfit this soon after a step means that the channel moves faster than was thought.
REPEATED_STEP = 32


class Calendar:
    """`since` is the first slot that still describes the channel. Arguments named `now` count the slots so far."""

    def __init__(self, round_slots: float) -> None:
        """`round_slots` are needed to see most pilot carriers."""
        self._enough = max(ENOUGH, math.ceil(round_slots))
        self.since = self._thorough_from = self._learned = self._motion_due = self._drifts = 0
        self.learned_from = 0  # The most slots that anything known now was learned from.
        self._due, self._stepped, self._drifted = 1, -REPEATED_STEP, -DRIFT_MEMORY

    def due(self, now: int) -> bool:
        return now >= self._due and now > self.since

    def thorough(self, now: int) -> bool:
        return now - self.since >= max(THOROUGH_GROWTH * self._thorough_from, ENOUGH)

    def drifting(self, now: int) -> bool:
        return now - self._drifted < DRIFT_MEMORY

    def just_stepped(self, now: int) -> bool:
        return now - self._stepped <= REPEATED_STEP

    def learned(self, now: int, thorough: bool, varied: bool) -> None:
        """`varied` says that the channel faded enough in those slots to show all its paths."""
        slots = now - self.since
        self.learned_from = max(self.learned_from, slots)
        if slots < ENOUGH:
            wait = min(4 * slots, SETTLED) - slots
        elif self.drifting(now) and self._drifts > 1:
            wait = slots
        else:
            wait = LEARNING_INTERVAL if varied and slots > PLENTY else min(3 * slots, LEARNING_INTERVAL)
        self._due, self._learned = now + wait, now
        self._thorough_from = slots if thorough else self._thorough_from

    def changed(self, slot: int) -> None:
        """Nothing that was learned before that slot holds."""
        self.learned_from = 0
        self.since, self._thorough_from, self._due, self._stepped = slot, 0, slot + 1, -REPEATED_STEP

    def stepped(self, slot: int) -> None:
        """The gains jumped at that slot, but their profile may hold."""
        self.since, self._thorough_from, self._due, self._stepped = slot, 0, slot + self._enough, slot

    def interrupted(self, slot: int) -> None:
        """As `stepped`, but it was announced, so it casts no doubt on what was learned."""
        self.since, self._thorough_from, self._stepped = slot, 0, -REPEATED_STEP
        self._due = max(self._due, slot + self._enough) if self._learned else self._due
        self._motion_due = slot + ENOUGH

    def motion_due(self, now: int) -> bool:
        """Whether to check the Doppler spectrum, whose centre moves when the synchroniser locks again."""
        return now >= self._motion_due > self._learned

    def sped_up(self, now: int) -> None:
        self._stepped, self._due = now, min(self._due, now + 2 * REPEATED_STEP)

    def checked_motion(self) -> None:
        self._motion_due = 0

    def drifted(self, now: int) -> None:
        """The older slots no longer tell the whole truth."""
        if now - self._learned >= DRIFT_SLOTS // 4:
            self._drifts = 1 + self._drifts * (now - self._drifted < 2 * DRIFT_MEMORY)
            self.since, self._due, self._drifted = max(self.since, now - max(DRIFT_SLOTS, self._enough)), now, now
