"""Antennas with a clock of their own: each gets its own synchroniser, whose symbols take their place in the output."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.sync.antennas.check import (
    LARGEST_SKEW_S,
    SAME_DATA,
    SAME_DELAY,
    Suspect,
    data_coherence,
    own_clock_note,
)
from sparsechan.sync.buffer import SampleBuffer
from sparsechan.sync.interface import Note, Symbols, Synchroniser
from sparsechan.waveform import Waveform

MOST_SUSPECTS = 8  # That are tried at one time, since each costs a search.
LIKELIER_FRAME = 1.3  # By so much more coherence, a further frame is preferred to the nearest.

# Makes a synchroniser for so many antennas that listens to one of them, and says how many samples its search wants.
Factory = Callable[[int, int], tuple[Synchroniser, int]]


class Branch:
    """The synchroniser of one `suspect` antenna. It demodulates the `rows`, since these may share its clock.

    offset  by how many samples it gets the same symbol later than the main synchroniser, once that is known
    taken   the rows whose symbols it supplies
    """

    def __init__(self, suspect: Suspect, rows: list[int], mirrored: bool, factory: Factory, start: int) -> None:
        self.suspect, self.rows, self.mirrored, self.start = suspect, rows, mirrored, start
        self.synchroniser, self.span = factory(len(rows), rows.index(suspect.antenna))
        self.synchroniser.interrupt(start)
        self.chunks: list[Symbols] = []
        self.offset: float | None = None
        self.taken: list[int] = []
        self.cfo_hz = 0.0

    def fill(self, chunk: Symbols, offset: float, rows: list[int]) -> tuple[ComplexArray, int, float]:
        """Return its values[row, symbol, fft_len] of a main `chunk`, how many symbols it has, and the exact offset."""
        waveform, count = chunk.waveform, chunk.values.shape[1]
        values, covered = np.zeros((len(rows), count, waveform.fft_len), np.complex64), 0
        frame_start, places = _frame_start(chunk), [self.rows.index(row) for row in rows]
        for own in self.chunks:
            first, stop = max(own.first, chunk.first), min(own.first + own.values.shape[1], chunk.first + count)
            if first < stop and abs(own.sample - chunk.sample - offset) < waveform.frame_len:
                later = _frame_start(own) - frame_start
                if abs(later - offset) < waveform.fft_len and own.waveform is waveform:
                    taken = own.values[places, first - own.first : stop - own.first]
                    values[:, first - chunk.first : stop - chunk.first] = taken
                    covered, offset = covered + stop - first, later
        return values, covered, offset


class Branches:
    """Tries each suspect with a branch, and merges the symbols of those that prove to have their own clock.

    It is fed as the main synchroniser works, so nothing depends on how the stream is cut.

    foreign  the antennas that a branch supplies
    cleared  suspects that were given back since the caller last emptied this list
    """

    def __init__(self, waveform: Waveform, factory: Factory) -> None:
        self._waveform, self._factory, self._skew = waveform, factory, LARGEST_SKEW_S * waveform.sample_rate
        self._branches: list[Branch] = []
        self._recent: list[Symbols] = []  # The main synchroniser's, with which unmatched branches are compared.
        self._waiting: list[Symbols] = []
        self._notes: list[Note] = []
        self._fed, self._reference, self._holds = 0, 0, False
        self.cleared: list[int] = []

    @property
    def foreign(self) -> list[int]:
        return [row for branch in self._branches for row in branch.taken]

    @property
    def trying(self) -> bool:
        return any(not branch.taken for branch in self._branches)

    @property
    def held(self) -> float:
        """How many samples' worth of symbols wait for a branch."""
        return self._fed - self._waiting[0].sample if self._waiting else 0.0

    def try_out(self, suspects: list[Suspect], reference: int, start: int, hold: bool) -> None:
        """Start branches at that sample. With `hold`, no symbols are given out until they are decided."""
        if not suspects:
            return
        start = max(start, self._fed) if self._branches else start
        self._fed, self._reference, self._holds = start, reference, hold
        rows = [suspect.antenna for suspect in suspects[:MOST_SUSPECTS]]
        for suspect in suspects[:MOST_SUSPECTS]:
            for mirrored in (False,) if suspect.pilots_heard else (False, True):
                self._branches.append(Branch(suspect, rows, mirrored, self._factory, start))
        self.cleared += [suspect.antenna for suspect in suspects[MOST_SUSPECTS:]]

    def feed(self, buffer: SampleBuffer, stop: int) -> None:
        """Give the branches their samples up to before `stop`."""
        if self._branches and stop > self._fed:
            samples = buffer.view(stop)[:, self._fed - buffer.start :]
            for branch in self._branches:
                rows = [samples[row].conj() if branch.mirrored else samples[row] for row in branch.rows]
                branch.chunks += branch.synchroniser.push(rows)  # type: ignore[arg-type]
            self._fed = stop

    def merge(self, chunks: list[Symbols], ended: bool = False) -> list[Symbols]:
        """Take the main synchroniser's next symbols, and return those for which every branch has had its time."""
        if not (self._branches or self._waiting):
            return chunks
        self._waiting += chunks
        self._recent = [chunk for chunk in self._recent if chunk.sample > self._fed - self._search_time()] + chunks
        for branch in [branch for branch in self._branches if branch.offset is None]:
            if branch in self._branches:
                self._decide(branch, ended)
        merged = []
        while self._waiting and (ended or self._is_ready(self._waiting[0])):
            merged.append(self._merged(self._waiting.pop(0)))
        oldest = min([self._fed, *(chunk.sample for chunk in self._waiting[:1] + self._recent[-1:])])
        for branch in self._branches:
            keep = self._fed - 2 * self._search_time() if branch.offset is None else oldest + branch.offset
            branch.chunks = [own for own in branch.chunks if own.sample > keep - self._waveform.frame_len]
        return merged

    def interrupt(self, lost: int | None) -> list[Symbols]:
        """Return the symbols before a gap. After one of unknown length, or a loss, the branches are given up."""
        for branch in self._branches:
            branch.chunks += branch.synchroniser.interrupt(lost)
        merged = self.merge([], ended=True)
        self._fed += lost or 0
        if lost is None:
            self._branches, self._recent = [], []
        return merged

    def _search_time(self) -> float:
        """How long a branch may take to find the signal, and then to cover every skew."""
        return 3 * (self._skew + max([self._waveform.frame_len, *(branch.span for branch in self._branches)]))

    def _is_ready(self, chunk: Symbols) -> bool:
        if self._holds and self.trying:
            return False
        for branch in self._branches:
            if branch.offset is not None:
                due = chunk.end + branch.offset
                arrived = branch.chunks and branch.chunks[-1].end > due - self._waveform.fft_len / 2
                if not arrived and self._fed < due + 2 * (self._waveform.frame_len + branch.span):
                    return False
        return True

    def _merged(self, chunk: Symbols) -> Symbols:
        values = chunk.values.copy()
        for branch in self._branches:
            covered = 0
            if branch.offset is not None:
                values[branch.taken], covered, branch.offset = branch.fill(chunk, branch.offset, branch.taken)
                # One of the two has dropped samples, so which frames belong together must be found again.
                if not covered and branch.chunks and branch.chunks[0].sample < chunk.sample + branch.offset:
                    branch.offset, branch.start = None, self._fed
                    branch.chunks = branch.chunks[-1:]
            if not covered:
                values[branch.taken] = 0
        notes, self._notes = (*chunk.notes, *self._notes), []
        return replace(chunk, values=values, notes=notes, shared_clock=not self.foreign)

    def _decide(self, branch: Branch, ended: bool) -> None:
        """Find which frames belong together, and whether the branch is needed at all."""
        late = ended or self._fed > branch.start + self._search_time()
        own = [chunk for chunk in branch.chunks if chunk.waveform is self._waveform]
        # A chunk is best compared once the branch has symbols for the whole skew on both sides of it.
        chunks = [chunk for chunk in self._recent if own and chunk.sample >= own[0].sample + self._skew]
        if own and ((chunks and own[-1].end >= chunks[0].end + self._skew) or (late and self._recent)):
            self._match(branch, (chunks or self._recent[len(self._recent) // 2 :])[0], own[-1])
        elif late and not branch.taken:
            self._drop(branch)

    def _match(self, branch: Branch, chunk: Symbols, own: Symbols) -> None:
        waveform, suspect, main = self._waveform, branch.suspect, self._recent[-1]
        nearest = math.remainder(_frame_start(own) - _frame_start(main), waveform.frame_len)
        frames = math.ceil(self._skew / waveform.frame_len)
        data = waveform.data[chunk.first : chunk.first + chunk.values.shape[1]]
        offset, best = nearest, 0.0
        for trial in sorted(nearest + waveform.frame_len * np.arange(-frames, frames + 1), key=abs):
            values, covered, _ = branch.fill(chunk, trial, [suspect.antenna])
            coherence = data_coherence(chunk.values[self._reference], values[0], data) if covered else 0.0
            if 1 + LIKELIER_FRAME * max(best - 1, (SAME_DATA - 1) / 4) < coherence < math.inf:
                offset, best = float(trial), coherence
        branch.offset, branch.cfo_hz = offset, own.carrier_offset_hz - main.carrier_offset_hz
        if branch.taken:
            return
        clock_ppm, near = own.clock_offset_ppm - main.clock_offset_ppm, SAME_DELAY * max(waveform.prefixes.min(), 1)
        detuned, drifts = abs(branch.cfo_hz) > suspect.tolerance_hz, abs(clock_ppm) > suspect.tolerance_ppm
        if not (branch.mirrored or abs(offset) > near or detuned or drifts):
            return self._drop(branch, rivals=True)
        faults = offset * (abs(offset) > near) / waveform.sample_rate, branch.cfo_hz * detuned, clock_ppm * drifts
        self._notes.append(own_clock_note(suspect.antenna, self._reference, branch.mirrored, *faults))
        # Antennas of one radio stay in one branch, which keeps their relative phase and delay.
        keeper = next((other for other in self._branches if other.taken and _alike(other, branch, near)), branch)
        keeper.taken.append(suspect.antenna)
        self._branches = [each for each in self._branches if each.suspect != suspect or each is keeper]

    def _drop(self, branch: Branch, rivals: bool = False) -> None:
        antenna = branch.suspect.antenna
        gone = [other for other in self._branches if other.suspect.antenna == antenna] if rivals else [branch]
        self._branches = [other for other in self._branches if other not in gone]
        if all(other.suspect.antenna != antenna for other in self._branches):
            self.cleared.append(antenna)


def _alike(one: Branch, other: Branch, near: float) -> bool:
    if one.offset is None or other.offset is None or one.rows != other.rows or one.mirrored != other.mirrored:
        return False
    return abs(one.offset - other.offset) < near and abs(one.cfo_hz - other.cfo_hz) < other.suspect.tolerance_hz


def _frame_start(chunk: Symbols) -> float:
    return chunk.start_of(-chunk.first)
