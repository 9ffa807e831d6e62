"""Deciding whether a lock still holds."""

from collections import Counter
from enum import Enum, auto

from sparsechan.sync.tracking_loop import Measurement, TrackingLoop

# A stretch adds to the deficit by as much as its score is below half the usual one, kept within these limits.
DEMANDED_SCORES = (2.0, 5.0)
DECISIVE_DEFICIT = 6.0  # With more, holdover is the shortest.
SHORTEST_HOLDOVER, LONGEST_HOLDOVER = 0.99, 8  # Cycles of frames. The first allows for a clock error.
SCORE_MEMORY = 16  # Stretches, so that one fade does not lower the usual score.
RELIABLE_SCORE = 15.0  # While the usual score is above this, noise never hides a stretch's pilots.
PREFIX_MEMORY = 8  # Stretches over which the prefixes' usual lead inside the delay window is averaged.
PREFIX_MARGIN = 4.0  # Standard deviations by which the cyclic prefixes must be stronger outside the delay window.
PREFIX_SHARE = 0.7  # And the most of that strength which may remain inside.


class LockState(Enum):
    """Symbols are given out only in LOCKED. The other states hold them back, or have none."""

    SEARCHING = auto()  # There is no timing.
    CONFIRMING = auto()  # After a search or a gap, until one stretch shows the pilots.
    SLIPPED = auto()  # The paths have jumped and the timing with them, until a whole cycle shows the pilots.
    LOCKED = auto()
    HOLDOVER = auto()  # The pilots are missing, and the loops coast.


class LockDetector:
    """Takes each stretch's measurement. Symbols from the sample `since` are unconfirmed. `score` is the usual one.

    Pilots that vanish may come back, so holdover lasts a frame. Pilots that stay may be an alias: a comb looks the
    same after a slip by its alias period, but the cyclic prefixes then leave the delay window.
    """

    def __init__(self) -> None:
        self.start(0)
        self.stop()

    def start(self, position: int) -> None:
        """Say that a search or a gap has left the tracking loop at that sample."""
        self.state, self.since = LockState.CONFIRMING, position
        self._deficit = self.score = self._prefix_lead = 0.0
        self._count = 0
        # Stretches differ in their pilots, so these go by each one's first symbol.
        self._misses: Counter[int] = Counter()
        self._unconfirmed: set[int] = set()

    @property
    def missing(self) -> bool:
        """Whether the latest pilots fall short."""
        return self._deficit > 0

    def stop(self) -> None:
        """Say that the timing is lost."""
        self.state = LockState.SEARCHING

    def update(self, loop: TrackingLoop, measured: Measurement | None) -> bool:
        """Take the stretch that the `loop` is at, and return whether to steer by it."""
        if measured is None or measured.match is None:
            if self.state is LockState.CONFIRMING and not any(each.pilots.combs for each in loop.stretches.all):
                self.state = LockState.LOCKED
            return True
        aliased = self._prefixes_left(abs(measured.prefixes), measured.elsewhere)
        score = 0.0 if aliased or measured.match.slip else measured.match.score
        demanded, first = min(max(self.score / 2, DEMANDED_SCORES[0]), DEMANDED_SCORES[1]), loop.stretch.first
        self._deficit = max(self._deficit + demanded - score, 0)
        if score > demanded:
            self._count, self._misses[first] = min(self._count + 1, SCORE_MEMORY), 0
            self.score += (score - self.score) / self._count
        elif first in self._misses:
            self._misses[first] += 1
        if self.state is LockState.LOCKED:
            self.since = loop.position
        self.state = self._next_state(loop, bool(measured.match.slip))
        return score > 0

    def _next_state(self, loop: TrackingLoop, slipped: bool) -> LockState:
        cycles = (loop.position - self.since) / loop.stretches.length
        if self.state is LockState.SLIPPED:
            if self._deficit:
                return LockState.SEARCHING
            self._unconfirmed.discard(loop.stretch.first)
            return LockState.SLIPPED if self._unconfirmed else LockState.LOCKED
        if slipped and self.state is not LockState.CONFIRMING:
            self._deficit, self._unconfirmed = 0.0, {each.first for each in loop.stretches.all if each.pilots.combs}
            return LockState.SLIPPED
        if not self._deficit:
            return LockState.LOCKED
        # Part of a frame that stays away, its training say, means a slip that the other pilots cannot see.
        partly_gone = self.score > RELIABLE_SCORE and max(self._misses.values()) > 1
        if partly_gone or cycles > (SHORTEST_HOLDOVER if self._deficit > DECISIVE_DEFICIT else LONGEST_HOLDOVER):
            return LockState.SEARCHING
        return LockState.CONFIRMING if self.state is LockState.CONFIRMING else LockState.HOLDOVER

    def _prefixes_left(self, inside: float, outside: float) -> bool:
        """A stronger transmitter's prefixes may lie outside all along, so only a change counts."""
        if self._prefix_lead > 0 and inside < min(outside - PREFIX_MARGIN, PREFIX_SHARE * outside):
            return outside - inside > self._prefix_lead / 2 > 1
        self._prefix_lead += (inside - outside - self._prefix_lead) / min(self._count + 1, PREFIX_MEMORY)
        return False
