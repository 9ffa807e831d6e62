"""Deciding whether a lock still holds."""

import math
from collections import Counter

from sparsechan.sync.follower import Follower
from sparsechan.sync.template import Match

# A stretch adds to the doubt by as much as its score is below half the usual one, kept within these limits.
DEMANDED_SCORES = (2.0, 5.0)
DECISIVE_DOUBT = 6.0
LONGEST_DOUBT = 8  # Cycles, for a doubt that stays slight.
MEMORY = 16
SUSPECT_MEMORY = 3  # A fade soon counts as usual, but not at once: a slip may have come late in the stretch.
SUSPECT_CONTRAST = 0.88  # Of the usual one.
AUDITED_SCORE = 8.0  # Below this, noise decides the probes.
PROBE_SHARE = 1 / 8  # Of a symbol, or of the carrier spacing.
CLEAR_SCORE = 15.0


class Watch:
    """Weighs the evidence of each stretch. `doubted_from` is the sample since which the signal seems to be gone.

    Pilots that vanish may come back, so doubt has to last a frame. Pilots that only weaken may be an alias: a comb
    looks the same after a slip by a whole alias period, or a retune by a turn per lag. Probes on both sides tell.
    """

    def __init__(self, follower: Follower) -> None:
        self._follower, self._doubt, self._score, self._count = follower, 0.0, 0.0, 0
        # Stretches differ in their pilots, so these are kept for each, by its first symbol.
        self._contrasts: dict[int, float] = {}
        self._misses: Counter[int] = Counter()
        self.doubted_from: int | None = None

    @property
    def lost(self) -> bool:
        if self.doubted_from is None:
            return False
        # Part of a frame that stays away, its training say, means a slip that the other pilots cannot see.
        if self._score > CLEAR_SCORE and any(self._misses[first] > 1 for first in self._contrasts):
            return True
        cycles = (self._follower.position - self.doubted_from) / self._follower.stretches.length
        return cycles > (0.99 if self._doubt > DECISIVE_DOUBT else LONGEST_DOUBT)

    def weigh(self, match: Match) -> bool:
        """Take the match of the stretch that the follower is at, and return whether to trust it."""
        first = self._follower.stretch.first
        usual = self._contrasts.get(first, match.contrast)
        suspect = match.score > AUDITED_SCORE and match.contrast < SUSPECT_CONTRAST * usual
        score = 0.0 if suspect and self._is_beaten(match) else match.score
        demanded = min(max(self._score / 2, DEMANDED_SCORES[0]), DEMANDED_SCORES[1])
        self._doubt = max(self._doubt + demanded - score, 0)
        self._misses[first] = 0 if score > demanded else self._misses[first] + 1
        if score > demanded:
            self._count = min(self._count + 1, MEMORY)
            self._score += (score - self._score) / self._count
            self._contrasts[first] = usual + (match.contrast - usual) / (SUSPECT_MEMORY if suspect else self._count)
        if not self._doubt:
            self.doubted_from = None
        elif self.doubted_from is None:
            self.doubted_from = self._follower.position
        return score > 0

    def _is_beaten(self, match: Match) -> bool:
        """Whether another window or carrier suits the stretch better, by more than noise explains."""
        follower, step = self._follower, PROBE_SHARE * self._follower.waveform.fft_len
        better = match.contrast * (1.03 + 1 / math.sqrt(match.score * math.sqrt(follower.stretch.combs)))
        probes = ((step, 0.0), (-step, 0.0), (0.0, PROBE_SHARE), (0.0, -PROBE_SHARE))
        return any(follower.probe(follower.advance + early, detuning).contrast > better for early, detuning in probes)
