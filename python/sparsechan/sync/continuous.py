"""The synchroniser for signals that never pause: search, lock, follow, and search again."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.checks import MAX_ANTENNAS, whole_number
from sparsechan.sync.buffer import SampleBuffer, conditioned
from sparsechan.sync.follower import Follower, Reading
from sparsechan.sync.interface import Acquisition, Lock, Symbols
from sparsechan.sync.rehearsal import keep_in_window, rehearse
from sparsechan.sync.stretches import Stretches
from sparsechan.sync.watch import Watch
from sparsechan.waveform import Waveform

__all__ = ["Acquisition", "ContinuousSynchroniser", "Lock"]

PIECE = 1 << 20  # A long push is taken this many samples at a time, in case they must be converted.
REVIEW_INTERVAL = 20  # Stretches between looks at where the paths are in the window.


class ContinuousSynchroniser:
    """Follows the frames that an `acquisition` finds, from the first of the samples in which it found them.

    Symbols whose pilots seem absent are held back. They are given out if the pilots return within a frame; otherwise
    the search starts again from their samples, so a gap that nobody announced costs little more than itself.

    `meanwhile` is called while other cores demodulate a stretch. It gets the symbols that are ready by then, which
    are not returned as well.
    """

    meanwhile: Callable[[list[Symbols]], None] | None = None

    def __init__(self, waveform: Waveform, antennas: int, acquisition: Acquisition) -> None:
        self.waveform, self._acquisition = waveform, acquisition
        self.antennas = whole_number("the number of receive antennas", antennas, 1, MAX_ANTENNAS)
        self._buffer = SampleBuffer(self.antennas)
        self._follower: Follower | None = None  # Outlives its lock, so that the next can start from it.
        self._watch: Watch | None = None  # None while searching.
        self._held: list[Symbols] = []
        self._resumed = True
        self._search_from = self._stretches_done = 0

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
        self._held, self._resumed = [], True
        self._buffer.skip(count)
        self._search_from = self._buffer.start
        if self._follower is not None and self._watch is not None and lost is not None:
            self._follower.seek(self._buffer.start)
            self._watch = Watch(self._follower)
        elif lost is None:
            self._unlock()
        return symbols

    def flush(self) -> list[Symbols]:
        """Say that the stream has ended, and return the whole symbols that are left."""
        return self.interrupt(None)

    def _work(self, ready: list[Symbols], ended: bool) -> None:
        while True:
            if self._follower is None or self._watch is None:
                self._buffer.discard(self._search_from)
                waiting = self._buffer.end - self._search_from
                if waiting < (self.waveform.fft_len if ended else self._acquisition.span):
                    return
                self._search()
            elif self._follower.needed <= self._buffer.end:
                self._follow(self._follower, self._watch, ready)
            elif ended and self._watch.doubted_from is not None:
                self._lose(self._watch.doubted_from)
            else:
                if ended:
                    self._held += self._follower.symbols(self._follower.read(self._buffer.end))
                    ready += self._release()
                return

    def _search(self) -> None:
        start = self._search_from
        stop = min(start + self._acquisition.span, self._buffer.end)
        lock = self._acquisition.search(conditioned(self._buffer.view(stop)))
        self._search_from += self._acquisition.step
        if lock is None:
            return
        previous = self._follower if self._follower and self._follower.waveform is lock.waveform else None
        follower = Follower(lock, previous.stretches if previous else Stretches(lock.waveform), self._buffer)
        if rehearse(follower, start, stop, previous):
            self._follower, self._watch, self._resumed = follower, Watch(follower), True
            self._search_from = max(start, follower.position) + follower.stretches.length // len(follower.stretches.all)

    def _follow(self, follower: Follower, watch: Watch, ready: list[Symbols]) -> None:
        reading = follower.read(self._buffer.end, partial(self._hand_over, ready) if self.meanwhile else None)
        self._held += follower.symbols(reading)
        passed = watch.doubted_from is None and not self._resumed and follower.glance(reading)
        if not (passed or self._confirm(follower, watch, reading)):
            return
        self._stretches_done += 1
        if self._stretches_done % REVIEW_INTERVAL == 0:
            keep_in_window(follower)
        self._buffer.discard(follower.position - follower.waveform.fft_len)
        ready += self._release()

    def _hand_over(self, ready: list[Symbols]) -> None:
        assert self.meanwhile
        self.meanwhile(ready.copy())
        ready.clear()

    def _confirm(self, follower: Follower, watch: Watch, reading: Reading) -> bool:
        """Match a stretch and steer by it. Returns whether the symbols so far may be given out."""
        match = follower.match(reading)
        if match is None or watch.weigh(match):
            follower.steer(reading, match)
        else:
            follower.skip()
        if watch.doubted_from is not None:
            if watch.lost:
                self._lose(watch.doubted_from)
            return False
        # After a search, nothing has confirmed the timing until a stretch has been matched.
        return not (self._resumed and match is None and any(stretch.combs for stretch in follower.stretches.all))

    def _release(self) -> list[Symbols]:
        symbols, self._held = self._held, []
        if symbols and self._resumed:
            symbols[0], self._resumed = replace(symbols[0], resumed=True), False
        return symbols

    def _lose(self, position: int) -> None:
        self._search_from = max(self._search_from, self._buffer.start if self._resumed else position)
        self._held = []
        self._unlock()

    def _unlock(self) -> None:
        self._watch = None
        if self._follower is not None:
            self._acquisition.restart(self._follower.lock())
