"""Bursts on antennas that may not share a clock: each radio gets its own synchroniser, and their bursts are merged."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.sync.antennas.check import LARGEST_SKEW_S, own_clock_note
from sparsechan.sync.antennas.radio_survey import LARGEST_DRIFT, SAME_DATA, Radio, RadioSurvey, likeness
from sparsechan.sync.bursts.synchroniser import BurstSynchroniser
from sparsechan.sync.interface import Note, Symbols, Synchroniser
from sparsechan.waveform import Waveform

MOST_ANTENNAS = 16  # A larger array is one radio, and a window of its samples would fill the memory.
WINDOW_SKEWS, WINDOW_FRAMES = 3, 4  # A window holds a burst on the earliest antenna and on the latest.
REST_S = 1.0  # After a check that found all well.
LONGEST_REST = 64  # Windows. After a survey the rest is one, and doubles each time, since an antenna may be dead.
SILENT_WINDOWS = 8  # Antennas far apart in CFO hide each other's bursts, so every so many without any are surveyed.


class _Branch:
    """One radio's synchroniser, and its bursts that wait for the others'."""

    def __init__(self, radio: Radio, synchroniser: BurstSynchroniser, start: int) -> None:
        self.radio, self.synchroniser, self.offset, self.paired_at = radio, synchroniser, radio.offset, float(start)
        self.bursts: deque[Symbols] = deque()
        synchroniser.interrupt(start - synchroniser.position)

    def push(self, samples: Sequence[ComplexArray]) -> None:
        rows = [samples[antenna] for antenna in self.radio.antennas]
        self.bursts += self.synchroniser.push([row.conj() for row in rows] if self.radio.mirrored else rows)


class RadioAligner:
    """A synchroniser for bursts that `make` finds, given a number of antennas. It checks a window now and then.

    If the first burst of a window is the same on all antennas, the check ends there. If not, the whole window is
    surveyed, and received again if the radios prove to be others than was thought. Only the first such window holds
    its bursts back.
    """

    def __init__(self, waveform: Waveform, joint: BurstSynchroniser, make: Callable[[int], Synchroniser]) -> None:
        self._waveform, self._antennas = waveform, joint.antennas
        self._make = cast(Callable[[int], BurstSynchroniser], make)
        skew = LARGEST_SKEW_S * waveform.sample_rate
        self._window = round(max(WINDOW_SKEWS * skew, skew + WINDOW_FRAMES * waveform.frame_len))
        self._branches = [_Branch(Radio(list(range(self._antennas))), joint, 0)]
        self._position = self._silent = 0
        self._holds, self._rest = True, 1
        self._latest = self._repeated_until = -np.inf  # Starts of the last bursts given: so far, and by a survey.
        self._notes: list[Note] = []
        self._open(0)

    @cached_property
    def _survey(self) -> RadioSurvey:
        return RadioSurvey(self._waveform, self._make(1))

    def push(self, samples: ComplexArray | Sequence[ComplexArray]) -> list[Symbols]:
        """Take the next `samples[rx, time]`, and return the bursts that they complete."""
        bursts, done = [], 0
        while done < len(samples[0]):
            checking = self._position >= self._due
            count = min(len(samples[0]) - done, self._due + checking * self._window - self._position)
            rows = [row[done : done + count] for row in samples]
            done, self._position = done + count, self._position + count
            if checking:
                self._kept.append(np.array(rows, np.complex64))
            for branch in self._branches:
                branch.push(rows)
            bursts += self._check(self._merged(ended=False))
            if self._position == self._due + self._window:
                self._latest = bursts[-1].sample if bursts else self._latest
                bursts += self._close()
        self._latest = bursts[-1].sample if bursts else self._latest
        return bursts

    def interrupt(self, lost: int | None) -> list[Symbols]:
        """Say that `lost` samples are missing here, or None if their number is unknown."""
        bursts = self._close() if self._kept else []
        for branch in self._branches:
            branch.bursts += branch.synchroniser.interrupt(lost)
        bursts += self._merged(ended=True)
        self._position += lost or 0
        self._open(self._position if lost is None else max(self._due, self._position))
        return bursts

    def flush(self) -> list[Symbols]:
        """Say that the stream has ended."""
        return self.interrupt(None)

    def _open(self, start: int) -> None:
        """Set the next window."""
        self._due, self._heard = start, 0
        self._kept: list[ComplexArray] = []
        self._held: list[Symbols] = []

    def _check(self, bursts: list[Symbols]) -> list[Symbols]:
        """Test the window's first burst, and return those that are not held back."""
        early = [burst for burst in bursts if burst.sample < self._due - self._waveform.fft_len]
        late = bursts[len(early) :]
        if late and not self._heard and self._is_aligned(late[0]):
            self._holds, self._rest = False, 1
            self._open(self._due + self._window + round(REST_S * self._waveform.sample_rate))
            return bursts
        self._heard += len(late)
        self._held += late * self._holds
        return early if self._holds else bursts

    def _is_aligned(self, burst: Symbols) -> bool:
        if len(self._branches) > 1:
            return bool(burst.values.any(axis=(1, 2)).all())
        start, ends = burst.sample - self._waveform.fft_len - self._due, np.cumsum([len(own[0]) for own in self._kept])
        first = int(np.searchsorted(ends, start))
        zero = self._due + int(ends[first]) - len(self._kept[first][0])
        span = slice(max(round(start) + self._due - zero, 0), int(burst.end - self._survey.near) - zero)
        # The burst may have been given before its last few samples came, so these count as silence.
        samples = np.pad(np.hstack(self._kept[first:])[:, span], ((0, 0), (0, self._waveform.fft_len)))
        return self._survey.agree(list(samples))

    def _close(self) -> list[Symbols]:
        """End the window with a survey, and return the bursts that waited for that."""
        start, bursts, heard, radios = self._due, self._held, self._heard, []
        if heard or self._silent % SILENT_WINDOWS == 0:
            samples = list(np.hstack(self._kept))
            radios = self._survey.radios(samples, heard if len(self._branches) == 1 else 0)
        if len(radios) > 1 or (radios and len(self._branches) > 1):
            self._tell(radios)
            self._repeated_until = self._latest + self._waveform.fft_len
            radios = radios if len(radios) > 1 else [Radio(list(range(self._antennas)))]
            self._branches = [_Branch(radio, self._make(len(radio.antennas)), start) for radio in radios]
            for branch in self._branches:
                branch.push(samples)
            bursts = self._merged(ended=False)
        heard += len(radios)
        self._silent, self._holds = (0, False) if heard else (self._silent + 1, self._holds)
        self._open(self._position + self._rest * self._window * bool(heard))
        self._rest = min(2 * self._rest, LONGEST_REST) if heard else self._rest
        return bursts

    def _tell(self, radios: list[Radio]) -> None:
        known = [(sorted(branch.radio.antennas), branch.radio.mirrored) for branch in self._branches]
        for radio in radios[1:]:
            late_s = radio.offset / self._waveform.sample_rate
            for antenna in radio.antennas if (radio.antennas, radio.mirrored) not in known else ():
                self._notes.append(own_clock_note(antenna, radios[0].antennas[0], radio.mirrored, late_s, radio.cfo_hz))

    def _merged(self, ended: bool) -> list[Symbols]:
        """Join the earliest bursts, as long as no branch can still find one that belongs to them."""
        branches, merged = self._branches, []
        if len(branches) == 1:
            merged, branches[0].bursts = list(branches[0].bursts), deque()
        while waiting := [branch for branch in branches if branch.bursts]:
            first = min(waiting, key=lambda branch: branch.bursts[0].sample - branch.offset)
            time = first.bursts[0].sample - first.offset
            reach = 2 * self._survey.near + LARGEST_DRIFT * max(abs(time - branch.paired_at) for branch in branches)
            empty = [branch for branch in branches if not branch.bursts]
            if not ended and any(branch.synchroniser.horizon - branch.offset <= time + reach for branch in empty):
                break
            near = [branch for branch in waiting if branch.bursts[0].sample - branch.offset <= time + reach]
            merged.append(self._joined(first, near))
        merged = [burst for burst in merged if burst.sample > self._repeated_until]
        if merged and self._notes:
            merged[0], self._notes = replace(merged[0], notes=(*merged[0].notes, *self._notes)), []
        return merged

    def _joined(self, first: _Branch, near: list[_Branch]) -> Symbols:
        """One burst of the next that are `near` the `first` branch's. Antennas that lack it get zeros."""
        # Where a radio could not read the header, it has only the start of the burst, which is of no more use.
        start = first.bursts[0].sample - first.offset
        same = [own for own in near if own.bursts[0].sample - own.offset - start <= 2 * self._survey.near]
        lead = max(same, key=lambda branch: branch.bursts[0].values.shape[1])
        burst, time = lead.bursts[0], lead.bursts[0].sample - lead.offset
        values = np.zeros((self._antennas, *burst.values.shape[1:]), np.complex64)
        paired = [own for own in near if own is lead or likeness(burst, own.bursts[0]) > SAME_DATA * (own not in same)]
        if self._branches[0] in paired:
            time = self._branches[0].bursts[0].sample
        for branch in near:
            if branch in paired:
                values[branch.radio.antennas] = branch.bursts[0].values
                if len(paired) > 1:
                    branch.offset, branch.paired_at = branch.bursts[0].sample - time, time
            if branch in paired or branch in same:
                branch.bursts.popleft()
        cfo_hz = burst.carrier_offset_hz - lead.radio.cfo_hz
        return replace(burst, values=values, sample=time, carrier_offset_hz=cfo_hz, shared_clock=False)
