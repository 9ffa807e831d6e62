"""When a continuous signal's antennas are checked for a clock of their own, and what follows from each check."""

import numpy as np

from sparsechan.arrays import BoolArray
from sparsechan.sync.antennas.branches import Branches, Factory
from sparsechan.sync.antennas.check import EARLY_CHECKS, LARGEST_SKEW_S, AntennaCheck, Suspect
from sparsechan.sync.buffer import SampleBuffer
from sparsechan.sync.interface import Symbols
from sparsechan.sync.tracking_loop import Measurement, Reading, TrackingLoop
from sparsechan.waveform import Waveform


class Alignment:
    """Works on a synchroniser's `buffer`. It checks nothing unless it is `enabled`.

    recheck_at  if an antenna was silent, the sample that a new lock waits for, since it may only be late; else zero
    """

    def __init__(self, waveform: Waveform, buffer: SampleBuffer, factory: Factory) -> None:
        self._buffer, self._factory, self.enabled, self.recheck_at = buffer, factory, buffer.antennas > 1, 0
        self.branches, self._check = Branches(waveform, factory), AntennaCheck(buffer.antennas)
        self._suspects: list[Suspect] = []
        self._same_frames = False  # Whether the antennas are known not to be whole frames apart.

    def check_lock(self, loop: TrackingLoop, stop: int) -> BoolArray | None:
        """Start on a `loop` that was pulled in up to sample `stop`. Return the antennas that agree, unless all do."""
        antennas, unsure = self._buffer.antennas, not self._same_frames
        self.branches, self._check = Branches(loop.waveform, self._factory), AntennaCheck(antennas)
        self._suspects = self._check.first_suspects(loop, stop, by_data=unsure) if self.enabled else []
        latest = stop + round(LARGEST_SKEW_S * loop.waveform.sample_rate)
        self.recheck_at, self._same_frames = latest * (self._check.unheard and unsure), not self._suspects
        return ~np.isin(np.arange(antennas), [each.antenna for each in self._suspects]) if self._suspects else None

    def start(self, sample: int) -> None:
        """Try out the first suspects from that sample."""
        self.branches.try_out(self._suspects, self._check.reference, sample, hold=True)

    def recheck(self, loop: TrackingLoop) -> None:
        """Check once more, now that a late antenna has had its time."""
        self._suspects = self._check.first_suspects(loop, min(self.recheck_at, self._buffer.end), by_data=True)
        self._same_frames, self.recheck_at = self._same_frames and not self._suspects, 0
        self.start(self._buffer.start)

    def follow(self, loop: TrackingLoop, reading: Reading, measured: Measurement | None, age: int) -> None:
        """Take the stretch that the `loop` has just read, at the lock's `age`. If `measured`, it may be checked."""
        if self.enabled and age >= self._check.due and not self.branches.trying and measured and measured.match:
            suspects = self._check.next_suspects(loop, reading, measured, age)
            self.branches.try_out(suspects, self._check.reference, self._buffer.start, hold=age <= EARLY_CHECKS[-1])
        self.branches.feed(self._buffer, loop.needed)

    def conclude(self, loop: TrackingLoop, age: int) -> None:
        """Tell the `loop` what the branches have found."""
        if self.branches.cleared or self.branches.foreign:
            self._check.conclude(loop, self.branches.foreign, self.branches.cleared, age)
            self.branches.cleared = []

    def interrupt(self, lost: int | None) -> list[Symbols]:
        """As a synchroniser's, at the buffer's end."""
        self.branches.feed(self._buffer, self._buffer.end)
        self._same_frames &= lost is not None
        return self.branches.interrupt(lost)
