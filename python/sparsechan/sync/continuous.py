"""The synchroniser for signals that never pause: search, pull in, track, and search again."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.checks import MAX_ANTENNAS, whole_number
from sparsechan.sync.alignment import Aligner
from sparsechan.sync.antenna_check import EARLY_CHECKS, LARGEST_SKEW_S, AntennaCheck
from sparsechan.sync.buffer import SampleBuffer
from sparsechan.sync.edges import EdgeFinder
from sparsechan.sync.interface import Acquisition, Lock, Note, Symbols, Synchroniser
from sparsechan.sync.lock_detector import LockDetector, LockState
from sparsechan.sync.pull_in import keep_in_window, pull_in
from sparsechan.sync.stretches import Stretches
from sparsechan.sync.tracking_loop import TrackingLoop
from sparsechan.waveform import Waveform

__all__ = ["Acquisition", "ContinuousSynchroniser", "Lock"]

PIECE = 1 << 20  # A long push is taken this many samples at a time, in case they must be converted.
REVIEW_INTERVAL = 20  # Stretches between checks of the paths' place in the window.


class ContinuousSynchroniser:
    """Follows the frames that an `acquisition` finds, from the first of the samples in which it found them.

    Symbols whose pilots seem absent are held back. They are given out if the pilots return within a frame; otherwise
    the search starts again from their samples, so a gap that nobody announced costs little more than itself.

    While `aligns` is true, antennas that do not share the others' clock are synchronised by themselves.
    """

    aligns = True

    def __init__(self, waveform: Waveform, antennas: int, acquisition: Acquisition) -> None:
        self.waveform, self._acquisition = waveform, acquisition
        self.antennas = whole_number("the number of receive antennas", antennas, 1, MAX_ANTENNAS)
        self._buffer = SampleBuffer(self.antennas)
        self._loop: TrackingLoop | None = None  # Outlives its lock, so that the next can start from it.
        self._detector = LockDetector()
        self._held: list[Symbols] = []
        self._doubtful: list[Symbols] = []  # The first of those, if the signal may end or slip within them.
        self._resumed = True
        self._notes: tuple[Note, ...] = ()
        self._search_from = self._age = 0  # The lock's age is in stretches.
        self._listening = np.ones(self.antennas, bool)
        self._aligner, self._check = Aligner(waveform, self._branch), AntennaCheck(self.antennas)
        self._search_span = 0
        self._recheck_at = 0  # A new lock waits for this sample if an antenna is silent, since it may only be late.
        self._same_frames = False  # Whether the antennas are known not to be whole frames apart.

    @property
    def state(self) -> LockState:
        return self._detector.state

    @property
    def held(self) -> float:
        """How many samples' worth of symbols wait for another antenna's."""
        return self._aligner.held

    @property
    def missing(self) -> int:
        """How many samples the stretch that is being tracked still lacks; zero in a search."""
        if self._loop is None or self.state is LockState.SEARCHING:
            return 0
        return max(self._loop.needed, self._recheck_at) - self._buffer.end

    def push(self, samples: ComplexArray | Sequence[ComplexArray]) -> list[Symbols]:
        """Take the next `samples[rx, time]`, or a list of its rows, and return the symbols that they complete."""
        rows = [np.asarray(row) for row in samples]
        if len(rows) != self.antennas or any(row.ndim != 1 or row.shape != rows[0].shape for row in rows):
            shape = f"[{len(rows)}]{list(rows[0].shape) if rows else ''}"
            raise ValueError(f"samples must have the shape [{self.antennas}, time], not {shape}")
        symbols: list[Symbols] = []
        for start in range(0, len(rows[0]), PIECE):
            self._buffer.borrow([row[start : start + PIECE] for row in rows])
            try:
                self._work(symbols, ended=False)
            finally:
                self._buffer.give_back()
        return symbols

    def interrupt(self, lost: int | None) -> list[Symbols]:
        """Say that `lost` samples are missing here, or None after a retune or a gap of unknown length."""
        count = 0 if lost is None else whole_number("the number of lost samples", lost, 0, 1 << 62)
        symbols: list[Symbols] = []
        self._work(symbols, ended=True)
        self._aligner.feed(self._buffer, self._buffer.end)
        symbols += self._aligner.interrupt([], lost)
        self._same_frames &= lost is not None
        self._held, self._doubtful, self._resumed = [], [], True
        self._buffer.skip(count)
        self._search_from = self._buffer.start
        if self._loop and self.state is not LockState.SEARCHING and lost is not None:
            self._loop.seek(self._buffer.start)
            self._detector.start(self._buffer.start)
        elif lost is None:
            self._unlock()
        return symbols

    def flush(self) -> list[Symbols]:
        """Say that the stream has ended, and return the whole symbols that are left."""
        return self.interrupt(None)

    def _work(self, ready: list[Symbols], ended: bool) -> None:
        while True:
            if self._loop is None or self.state is LockState.SEARCHING:
                self._buffer.discard(self._search_from)
                waiting = self._buffer.end - self._search_from
                if waiting < (self.waveform.fft_len if ended else self._acquisition.span):
                    return
                self._search()
            elif self._recheck_at:
                if self._buffer.end < self._recheck_at and not ended:
                    return
                suspects = self._check.first_suspects(self._loop, min(self._recheck_at, self._buffer.end), True)
                self._aligner.try_out(suspects, self._check.reference, self._buffer.start, hold=True)
                self._same_frames, self._recheck_at = self._same_frames and not suspects, 0
            elif self._loop.needed <= self._buffer.end:
                self._track(self._loop, ready)
            elif ended and self._detector.missing:
                self._lose(self._loop, ready)
            else:
                if ended:
                    self._held += self._loop.symbols(self._loop.read(self._buffer.end))
                    self._held = self._edges(self._loop).trim_end(self._held)
                    ready += self._release(self._loop)
                return

    def _search(self) -> None:
        start = self._search_from
        stop = min(start + self._acquisition.span, self._buffer.end)
        samples, self._search_span = self._buffer.view(stop), stop - start
        lock = self._acquisition.search(samples if self._listening.all() else samples[self._listening])
        self._search_from += self._acquisition.step
        if lock is None:
            return
        previous = self._loop if self._loop and self._loop.waveform is lock.waveform else None
        stretches = previous.stretches if previous else Stretches(lock.waveform)
        loop = TrackingLoop(lock, stretches, self._buffer, self._listening)
        if not pull_in(loop, start, stop, previous):
            return
        self._aligner, self._check = Aligner(lock.waveform, self._branch), AntennaCheck(self.antennas)
        suspects = self._check.first_suspects(loop, stop, not self._same_frames) if self._checks else []
        latest = stop + round(LARGEST_SKEW_S * lock.waveform.sample_rate)
        self._recheck_at, self._same_frames = latest * (self._check.unheard and not self._same_frames), not suspects
        if suspects:  # The loop has settled between the antennas, so it starts again on those that agree.
            listening = ~np.isin(np.arange(self.antennas), [suspect.antenna for suspect in suspects])
            acquisition, samples = self._acquisition_of(loop), self._buffer.view(stop)[listening]
            found = acquisition.search(samples) or acquisition.search(samples)
            found = found if found and found.waveform is lock.waveform else lock
            loop = TrackingLoop(found, stretches, self._buffer, listening)
            if not pull_in(loop, start, stop, previous):
                return
        self._loop, self._resumed, self._notes, self._age = loop, True, lock.notes, 0
        self._aligner.try_out(suspects, self._check.reference, start, hold=True)
        self._detector.start(loop.position)
        self._search_from = max(start, loop.position) + stretches.length // len(stretches.all)

    @property
    def _checks(self) -> bool:
        return self.aligns and self.antennas > 1

    def _acquisition_of(self, loop: TrackingLoop) -> Acquisition:
        """A second search, which tries the `loop`'s signal first."""
        acquisition = copy(self._acquisition)
        acquisition.restart(loop.lock())
        return acquisition

    def _branch(self, antennas: int, heard: int) -> tuple[Synchroniser, int]:
        """A synchroniser that looks for this one's signal on one of its antennas."""
        assert self._loop
        branch = ContinuousSynchroniser(self.waveform, antennas, self._acquisition_of(self._loop))
        branch.aligns, branch._listening = False, np.arange(antennas) == heard
        return branch, self._search_span

    def _track(self, loop: TrackingLoop, ready: list[Symbols]) -> None:
        reading = loop.read(self._buffer.end)
        measured, before = loop.measure(reading), self.state
        trusted = self._detector.update(loop, measured)
        if self.state is LockState.SEARCHING:
            return self._lose(loop, ready)
        if self.state is LockState.SLIPPED and before is not LockState.SLIPPED:
            assert measured and measured.match
            self._doubtful += loop.symbols(reading) if before is LockState.LOCKED else []
            return self._slip(loop, measured.match.slip, ready)
        due = self._checks and self._age >= self._check.due and not self._aligner.trying
        if due and measured and measured.match and self.state is LockState.LOCKED:
            suspects = self._check.next_suspects(loop, reading, measured, self._age)
            self._aligner.try_out(suspects, self._check.reference, self._buffer.start, self._age <= EARLY_CHECKS[-1])
        self._aligner.feed(self._buffer, loop.needed)
        pieces = loop.symbols(reading)
        self._held += pieces
        sudden = measured and measured.match and measured.match.sudden
        if before is LockState.LOCKED and not self._doubtful:
            self._doubtful = pieces if sudden or self._edges(loop).ends_in(pieces, reading.powers) else []
        if trusted:
            loop.steer(reading, measured)
        else:
            loop.skip()
        if self.state is LockState.LOCKED and self._doubtful is not pieces:
            self._age += 1
            if self._age % REVIEW_INTERVAL == 0:
                keep_in_window(loop)
            self._buffer.discard(loop.position - loop.waveform.fft_len)
            ready += self._release(loop)
            if self._aligner.cleared or self._aligner.foreign:
                self._check.conclude(loop, self._aligner.foreign, self._aligner.cleared, self._age)
                self._aligner.cleared = []

    def _edges(self, loop: TrackingLoop) -> EdgeFinder:
        return EdgeFinder(loop, self._detector.score)

    def _release(self, loop: TrackingLoop) -> list[Symbols]:
        symbols, self._held, self._doubtful = self._held, [], []
        if self._resumed and (symbols := self._edges(loop).trim_start(symbols)):
            symbols[0], self._resumed, self._notes = replace(symbols[0], resumed=True, notes=self._notes), False, ()
        return self._aligner.merge(symbols)

    def _slip(self, loop: TrackingLoop, delay: float, ready: list[Symbols]) -> None:
        """Follow a jump, from where it happened if that was in the doubtful symbols."""
        doubtful, self._held = self._doubtful, self._edges(loop).trim_slip(self._doubtful, delay)
        loop.slip(delay)
        if doubtful:
            start = self._held[-1].end if self._held else doubtful[0].sample
            loop.seek(round(start + delay) - loop.waveform.fft_len // 2)
            ready += self._release(loop)
        self._resumed = True

    def _lose(self, loop: TrackingLoop, ready: list[Symbols]) -> None:
        self._held = self._edges(loop).trim_end(self._doubtful)
        given = round(self._held[-1].end) if self._held else self._buffer.start
        self._search_from = max(self._search_from, self._detector.since, given)
        ready += self._release(loop) + self._aligner.interrupt([], None)
        self._unlock()

    def _unlock(self) -> None:
        self._detector.state = LockState.SEARCHING
        if self._loop is not None:
            self._acquisition.restart(self._loop.lock())
