"""Following the bursts in a stream, each of which tells its own length."""

from collections import deque
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.checks import MAX_ANTENNAS, whole_number
from sparsechan.sync.burst_capture import Capture, Geometry
from sparsechan.sync.burst_detector import Detector
from sparsechan.waveform import Waveform

Result = TypeVar("Result")

MAX_AMPLITUDE = 1e12  # Beyond this a sample is a fault, and its square would overflow single precision.
PIECE = 1 << 15  # Samples at a time, so that the work stays in the cache.


@dataclass(frozen=True)
class Outcome(Generic[Result]):
    """What was read from a burst, how many symbols it is on the air, and whether a checksum proves it real."""

    result: Result
    symbols: int
    proven: bool


# A reading yields how many of the burst's symbols it needs, and is resumed with whether they have come or never will.
Reading = Generator[int, bool, Outcome[Result] | None]


@dataclass(eq=False)
class _Open(Generic[Result]):
    capture: Capture
    reading: Reading[Result]
    due: int = 0


class BurstStream(Generic[Result]):
    """Starts `read` on each burst, and resumes it as soon as the samples that it asks for are in.

    The search goes on meanwhile, so a false or cut-off burst that claims to be long holds up no other. Everything
    happens in the order of the samples at which it becomes possible, and so not in an order that depends on how the
    stream is cut. Of overlapping bursts, one that is proven wins, and else the one whose training matched best.
    With `patient`, a burst waits until any that overlaps its training has been seen.
    """

    def __init__(
        self,
        waveform: Waveform,
        antennas: int,
        read: Callable[[Capture], Reading[Result]],
        settling: int = 0,
        patient: bool = False,
    ) -> None:
        self.antennas = whole_number("the number of receive antennas", antennas, 1, MAX_ANTENNAS)
        self._detector, self._geometry = Detector(waveform, self.antennas), Geometry(waveform, settling)
        self._read, training = read, self._detector.training
        self._patience = training.length + self._detector.after if patient else 0
        self._history = self._detector.before + training.guard
        self._restart(0)

    @property
    def horizon(self) -> int:
        """No burst that is still to come starts before this sample."""
        return min([self._next_place - self._detector.before, *(each.capture.sighting.start for each in self._open)])

    def push(self, samples: ComplexArray) -> list[Result]:
        """Take the next `samples[rx, time]`, and return what was read from the bursts that they complete."""
        if np.ndim(samples) != 2 or len(samples) != self.antennas:
            raise ValueError(f"samples must have the shape [{self.antennas}, time], not {np.shape(samples)}")
        samples, results = np.asarray(samples), []
        for start in range(0, samples.shape[1], PIECE):
            self._append(samples[:, start : start + PIECE])
            results += self._advance(self._end)
        return results

    def interrupt(self, lost: int | None) -> list[Result]:
        """Say that `lost` samples are missing here, or None if their number is unknown."""
        end = self._end
        self._append(np.zeros((self.antennas, self._detector.after + self._patience), np.complex64))
        # The last symbol of a burst that came late may lack its tail, and still be read.
        results = self._advance(end + self._detector.training.guard)
        while self._open:
            results += self._resume(self._open[0], arrived=False)
        self._restart(end + (lost or 0))
        return results

    def flush(self) -> list[Result]:
        """Say that the stream has ended."""
        return self.interrupt(None)

    def _restart(self, sample: int) -> None:
        # Silence before the stream lets a burst be found whose first samples are missing.
        silence = self._history + self._detector.before
        self._buffer = np.zeros((self.antennas, silence + PIECE), np.complex64)
        self._origin, self._end = sample - silence, sample
        self._next_place = sample - self._detector.before
        self._open: list[_Open[Result]] = []
        self._last_end, self._last_score = self._origin, 0.0

    def _append(self, samples: ComplexArray) -> None:
        count = samples.shape[1]
        if self._end - self._origin + count > self._buffer.shape[1]:
            oldest = self.horizon - self._detector.training.guard
            kept = self._samples(oldest, self._end)
            self._buffer = np.empty((self.antennas, 2 * kept.shape[1] + max(count, PIECE)), np.complex64)
            self._buffer[:, : kept.shape[1]], self._origin = kept, oldest
        fresh = self._samples(self._end, self._end + count)
        fresh[:] = samples
        parts = fresh.view(np.float32)
        if not -MAX_AMPLITUDE < parts.min() <= parts.max() < MAX_AMPLITUDE:
            fresh[~(np.maximum(abs(fresh.real), abs(fresh.imag)) < MAX_AMPLITUDE)] = 0
        self._end += count

    def _samples(self, start: int, stop: int) -> ComplexArray:
        return self._buffer[:, start - self._origin : stop - self._origin]

    def _advance(self, real_end: int) -> list[Result]:
        """Do all that the samples allow. Symbols must end by `real_end`, after which there is only padding."""
        detector, triggers, results = self._detector, self._triggers(), []
        while True:
            ready = [(self._turn(each), at) for at, each in enumerate(self._open) if each.due <= real_end]
            turn, first = min(ready, default=(np.inf, 0))
            if triggers and triggers[0][0] + detector.after < turn:
                self._examine(*triggers.popleft())
            elif turn <= self._end:
                results += self._resume(self._open[first], arrived=True)
            else:
                return results

    def _turn(self, burst: _Open[Result]) -> int:
        return max(burst.due, burst.capture.sighting.start + self._patience)

    def _triggers(self) -> deque[tuple[int, float]]:
        detector, first = self._detector, self._next_place
        places = (self._end - detector.after - first) // detector.hop + 1
        if places <= 0:
            return deque()
        self._next_place += places * detector.hop
        found = detector.triggers(self._samples(first - detector.before, self._end), places)
        return deque((first + place, offset) for place, offset in found)

    def _examine(self, place: int, offset: float) -> None:
        detector = self._detector
        sighting = detector.match(self._samples(place - detector.before, place + detector.after), place, offset)
        if sighting is None:
            return
        twins = [each for each in self._open if sighting.start - each.capture.sighting.start < detector.before]
        if all(each.capture.sighting.score < sighting.score for each in twins):
            capture = Capture(self._geometry, sighting, self._samples)
            reading = self._read(capture)
            self._open = [each for each in self._open if each not in twins]
            self._open.append(_Open(capture, reading, capture.end(next(reading))))

    def _resume(self, burst: _Open[Result], arrived: bool) -> list[Result]:
        try:
            burst.due = burst.capture.end(burst.reading.send(arrived))
            return []
        except StopIteration as stop:
            self._open.remove(burst)
            return [] if stop.value is None else self._settle(burst.capture, stop.value, arrived)

    def _settle(self, capture: Capture, outcome: Outcome[Result], whole: bool) -> list[Result]:
        """Report a burst unless it loses to another, and cut off the open ones that started before it."""
        sighting, end = capture.sighting, capture.end(outcome.symbols) - self._detector.training.guard
        if not outcome.proven:
            # One that starts later is a rival only within the training: after that it may be a new frame.
            limit = min(end, sighting.start + self._detector.training.length)
            rivals = [each.capture.sighting.score for each in self._open if each.capture.sighting.start < limit]
            if max([*rivals, self._last_score * (sighting.start < self._last_end)]) >= sighting.score:
                return []
        results = []
        while self._open and self._open[0].capture.sighting.start < sighting.start:
            results += self._resume(self._open[0], arrived=False)
        if outcome.proven:
            self._open = [each for each in self._open if each.capture.sighting.start >= end]
        if whole:
            self._last_end, self._last_score = end, sighting.score
        return [*results, outcome.result]
