"""Deciding whether a lock still holds."""

import math

from sparsechan.sync.follower import PROBE_SHARE, Follower
from sparsechan.sync.template import Match

# A stretch adds to the doubt by as much as its score is below half the usual one, kept within these limits.
DEMANDED_SCORES = (2.0, 5.0)
DECISIVE_DOUBT = 6.0
LONGEST_DOUBT = 8  # Times the patience.
MEMORY = 16  # Stretches.
SUSPECT_CONTRAST = 0.88  # Of the usual one.
AUDITED_SCORE = 8.0  # Below this, noise decides the probes.


class Watch:
    """Weighs the evidence of each stretch.

    Pilots that vanish may come back, so doubt has to last a frame. Pilots that only weaken may be an alias: a comb
    looks the same after a slip by a whole alias period, or a retune by a turn per lag. Probes on both sides tell.
    """

    def __init__(self, follower: Follower) -> None:
        self._follower, self._patience = follower, follower.stretches.length
        self._doubt = self._score = self._contrast = 0.0
        self._count = self._failed_audits = 0
        self._suspect = False
        self.doubted_from: int | None = None

    @property
    def lost(self) -> bool:
        if self.doubted_from is None:
            return False
        waited = (self._follower.position - self.doubted_from) / self._patience
        return self._failed_audits > 1 or waited > (0.99 if self._doubt > DECISIVE_DOUBT else LONGEST_DOUBT)

    def audit(self) -> None:
        """If the pilots have weakened, see whether another window or carrier suits the stretch ahead better."""
        follower, stretch = self._follower, self._follower.stretch
        if not (self._suspect and follower.symbol == stretch.first and stretch.combs):
            return
        own, step = follower.probe(follower.advance), PROBE_SHARE * follower.waveform.fft_len
        probes = ((step, 0.0), (-step, 0.0), (0.0, PROBE_SHARE), (0.0, -PROBE_SHARE))
        failed = own.score > AUDITED_SCORE and any(
            follower.probe(follower.advance + earlier, detuning).contrast
            > own.contrast * (1.03 + 1 / math.sqrt(own.score * math.sqrt(stretch.combs)))
            for earlier, detuning in probes
        )
        self._failed_audits = self._failed_audits + 1 if failed else 0
        if not failed:
            self._suspect, self._contrast = False, min(self._contrast, own.contrast)

    def weigh(self, match: Match, position: int) -> None:
        """Take the match of the stretch that starts at that sample."""
        demanded = min(max(self._score / 2, DEMANDED_SCORES[0]), DEMANDED_SCORES[1])
        self._doubt = max(self._doubt + demanded - match.score, 0)
        if match.score > demanded:
            self._suspect |= match.score > AUDITED_SCORE and match.contrast < SUSPECT_CONTRAST * self._contrast
            self._count = min(self._count + 1, MEMORY)
            self._score += (match.score - self._score) / self._count
            self._contrast += (match.contrast - self._contrast) / self._count
        if not (self._doubt or self._failed_audits):
            self.doubted_from = None
        elif self.doubted_from is None:
            self.doubted_from = position
