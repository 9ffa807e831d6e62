"""The synchroniser for signals that never pause: search, pull in, track, and search again."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.checks import MAX_ANTENNAS, whole_number
from sparsechan.sync.antennas.alignment import Alignment
from sparsechan.sync.buffer import SampleBuffer, chunks_of
from sparsechan.sync.edges import EdgeFinder
from sparsechan.sync.interface import Acquisition, Note, Symbols, Synchroniser
from sparsechan.sync.lock_detector import LockDetector, LockState
from sparsechan.sync.pull_in import keep_in_window, pull_in
from sparsechan.sync.stretches import Stretches
from sparsechan.sync.tracking_loop import TrackingLoop
from sparsechan.waveform import Waveform

CHUNK = 1 << 20  # A long push is taken this many samples at a time, in case they must be converted.
REVIEW_INTERVAL = 20  # Stretches between checks of the paths' place in the window.


class ContinuousSynchroniser:
    """Follows the frames that an `acquisition` finds, from the first of the samples in which it found them.

    Symbols whose pilots seem absent are held back. They are given out if the pilots return within a frame; otherwise
    the search starts again from their samples, so a gap that nobody announced costs little more than itself.

    Its `alignment` sees to antennas that do not share the others' clock.
    """

    def __init__(self, waveform: Waveform, antennas: int, acquisition: Acquisition) -> None:
        self.waveform, self._acquisition = waveform, acquisition
        self.antennas = whole_number("the number of receive antennas", antennas, 1, MAX_ANTENNAS)
        self._buffer = SampleBuffer(self.antennas)
        self._loop: TrackingLoop | None = None  # Outlives its lock, so that the next can start from it.
        self._detector = LockDetector()
        self._held: list[Symbols] = []
        self._at_edge: list[Symbols] = []  # The first of those, if the signal may end or slip within them.
        self._resumed = True
        self._notes: tuple[Note, ...] = ()
        self._search_from = self._age = 0  # The lock's age is in stretches.
        self._listening = np.ones(self.antennas, bool)
        self.alignment, self._search_span = Alignment(waveform, self._buffer, self._branch), 0

    @property
    def state(self) -> LockState:
        return self._detector.state

    @property
    def missing(self) -> int:
        """How many samples the stretch that is being tracked still lacks; zero in a search."""
        if self._loop is None or self.state is LockState.SEARCHING:
            return 0
        return max(self._loop.needed, self.alignment.recheck_at) - self._buffer.end

    def push(self, samples: ComplexArray | Sequence[ComplexArray]) -> list[Symbols]:
        """Take the next `samples[rx, time]`, or a list of its rows, and return the symbols that they complete."""
        symbols: list[Symbols] = []
        for rows in chunks_of(samples, self.antennas, CHUNK):
            self._buffer.borrow(rows)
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
        symbols += self.alignment.interrupt(lost)
        self._held, self._at_edge, self._resumed = [], [], True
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
            elif self.alignment.recheck_at:
                if self._buffer.end < self.alignment.recheck_at and not ended:
                    return
                self.alignment.recheck(self._loop)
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
        if (listening := self.alignment.check_lock(loop, stop)) is not None:
            # The loop has settled between the antennas, so it starts again on those that agree.
            acquisition, samples = self._acquisition_of(loop), self._buffer.view(stop)[listening]
            found = acquisition.search(samples) or acquisition.search(samples)  # A quick search, then a full one.
            found = found if found and found.waveform is lock.waveform else lock
            loop = TrackingLoop(found, stretches, self._buffer, listening)
            if not pull_in(loop, start, stop, previous):
                return
        self._loop, self._resumed, self._notes, self._age = loop, True, lock.notes, 0
        self.alignment.start(start)
        self._detector.start(loop.position)
        self._search_from = max(start, loop.position) + stretches.length // len(stretches.all)

    def _acquisition_of(self, loop: TrackingLoop) -> Acquisition:
        """A second search, which tries the `loop`'s signal first."""
        acquisition = copy(self._acquisition)
        acquisition.restart(loop.lock())
        return acquisition

    def _branch(self, antennas: int, heard: int) -> tuple[Synchroniser, int]:
        """A synchroniser that looks for this one's signal on one of its antennas."""
        assert self._loop
        branch = ContinuousSynchroniser(self.waveform, antennas, self._acquisition_of(self._loop))
        branch.alignment.enabled, branch._listening = False, np.arange(antennas) == heard
        return branch, self._search_span

    def _track(self, loop: TrackingLoop, ready: list[Symbols]) -> None:
        reading = loop.read(self._buffer.end)
        measured, before = loop.measure(reading), self.state
        trusted = self._detector.update(loop, measured)
        if self.state is LockState.SEARCHING:
            return self._lose(loop, ready)
        if self.state is LockState.SLIPPED and before is not LockState.SLIPPED:
            assert measured and measured.match
            self._at_edge += loop.symbols(reading) if before is LockState.LOCKED else []
            return self._slip(loop, measured.match.slip, ready)
        self.alignment.follow(loop, reading, measured if self.state is LockState.LOCKED else None, self._age)
        chunks = loop.symbols(reading)
        self._held += chunks
        sudden = measured and measured.match and measured.match.sudden
        if before is LockState.LOCKED and not self._at_edge:
            self._at_edge = chunks if sudden or self._edges(loop).ends_in(chunks, reading.powers) else []
        if trusted:
            loop.steer(reading, measured)
        else:
            loop.skip()
        if self.state is LockState.LOCKED and self._at_edge is not chunks:
            self._age += 1
            if self._age % REVIEW_INTERVAL == 0:
                keep_in_window(loop)
            self._buffer.discard(loop.position - loop.waveform.fft_len)
            ready += self._release(loop)
            self.alignment.conclude(loop, self._age)

    def _edges(self, loop: TrackingLoop) -> EdgeFinder:
        return EdgeFinder(loop, self._detector.score)

    def _release(self, loop: TrackingLoop) -> list[Symbols]:
        symbols, self._held, self._at_edge = self._held, [], []
        if self._resumed and (symbols := self._edges(loop).trim_start(symbols)):
            symbols[0], self._resumed, self._notes = replace(symbols[0], resumed=True, notes=self._notes), False, ()
        return self.alignment.branches.merge(symbols)

    def _slip(self, loop: TrackingLoop, delay: float, ready: list[Symbols]) -> None:
        """Follow a jump, from where it happened if that was in the symbols at the edge."""
        at_edge, self._held = self._at_edge, self._edges(loop).trim_slip(self._at_edge, delay)
        loop.slip(delay)
        if at_edge:
            start = self._held[-1].end if self._held else at_edge[0].sample
            loop.seek(round(start + delay) - loop.waveform.fft_len // 2)
            ready += self._release(loop)
        self._resumed = True

    def _lose(self, loop: TrackingLoop, ready: list[Symbols]) -> None:
        self._held = self._edges(loop).trim_end(self._at_edge)
        given = round(self._held[-1].end) if self._held else self._buffer.start
        self._search_from = max(self._search_from, self._detector.since, given)
        ready += self._release(loop) + self.alignment.branches.interrupt(None)
        self._unlock()

    def _unlock(self) -> None:
        self._detector.stop()
        if self._loop is not None:
            self._acquisition.restart(self._loop.lock())
