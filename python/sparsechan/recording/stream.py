"""A recording, and the reader that streams it."""

import functools
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.checks import whole_number
from sparsechan.kernel.unpack import unpack
from sparsechan.recording.quality import BlankWatch
from sparsechan.recording.track import Gap, Track

# Samples read at a time, over a file's antennas. Smaller pieces would suit the cache better, but each hands the GIL
# back and forth, which stalls a receiver beside it.
PIECE_SAMPLES = 1 << 19
MIXER_TABLE = 4096


@dataclass(frozen=True)
class Run:
    """Consecutive samples: from `first` in the files, and from `position` when lost samples count too."""

    first: int
    count: int
    position: int
    gap: Gap | None


@dataclass
class Recording:
    """The samples of one or more antennas, as `open_recording` found them. It holds no file open.

    sample_rate, frequency  in hertz; the frequency is the signal's centre, or None if unknown
    start_time   of the first sample given, in seconds since 1970 or on the radio's clock, or None if unknown
    notes        assumptions and warnings; a reader adds those on blank samples when it is closed
    """

    name: str
    description: str
    sample_rate: float
    frequency: float | None
    start_time: float | None
    offset: float
    swap_iq: bool
    tracks: list[Track] = field(repr=False)
    runs: list[Run] = field(repr=False)
    notes: list[str]

    @property
    def antennas(self) -> int:
        return sum(track.antennas for track in self.tracks)

    @property
    def samples(self) -> int:
        """How many each antenna gives, not counting lost ones."""
        return sum(run.count for run in self.runs)

    @property
    def start(self) -> float:
        """How far into the files the first sample is, in seconds."""
        return self.runs[0].position / self.sample_rate

    def reader(self) -> "Reader":
        """Open the files, to read into buffers of your own."""
        return Reader(self)

    def chunks(self, size: int = 1 << 16) -> Iterator[ComplexArray | Gap]:
        """Give new complex64 arrays [antenna, up to `size`], and a Gap wherever the samples do not follow on."""
        size = whole_number("the size of a chunk", size, 1, 1 << 40)
        with closing(self.reader()) as reader:
            while True:
                samples = np.empty((self.antennas, min(size, self.samples)), np.complex64)
                result = reader.read(list(samples))
                if isinstance(result, Gap):
                    yield result
                elif result:
                    yield samples[:, :result]
                else:
                    return

    def note(self, antenna: int, text: str) -> None:
        """Add a note about one antenna, once."""
        line = f"antenna {antenna}: {text}" if self.antennas > 1 else text
        if line not in self.notes:
            self.notes.append(line)

    def likely_causes(self) -> str:
        """Say what to check about the files when no signal is found in them."""
        return (
            f"check the sample rate ({self.sample_rate / 1e6:.9g} MS/s, --rate), the datatype "
            f"({self.tracks[0].datatype}, --datatype), whether the signal is off centre (--offset) or has I and Q "
            f"swapped (--swap-iq), and whether {self.samples / self.sample_rate * 1e3:.4g} ms holds a whole frame"
        )


class Reader:
    """Streams a recording once, from its start. Close it afterwards."""

    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        self._runs = iter(recording.runs)
        self._run: Run | None = next(self._runs)
        self._done = self._total = 0
        self._watches = [BlankWatch() for _ in range(recording.antennas)]
        self._piece = max(MIXER_TABLE, PIECE_SAMPLES // max(track.antennas for track in recording.tracks))
        with ExitStack() as stack:
            self._reads = [stack.enter_context(track.open()) for track in recording.tracks]
            self._files = stack.pop_all()

    def read(self, outputs: Sequence[ComplexArray]) -> int | Gap:
        """Fill one contiguous complex64 array for each antenna, as far as the next gap. Every sample is finite.

        Returns how many samples each got, which is 0 at the end, or else the Gap that comes next.
        """
        if self._run and self._done == self._run.count:
            self._run, self._done = next(self._runs, None), 0
            if self._run and self._run.gap:
                return self._run.gap
        if self._run is None:
            return 0
        count = min(self._run.count - self._done, *map(len, outputs))
        for at in range(0, count, self._piece):
            pieces = [output[at : min(at + self._piece, count)] for output in outputs]
            self._fill(pieces, self._run.first + self._done + at, self._run.position + self._done + at)
        self._done += count
        self._total += count
        return count

    def close(self) -> None:
        self._files.close()
        for antenna, watch in enumerate(self._watches):
            for warning in watch.warnings(self._recording.sample_rate, self._total):
                self._recording.note(antenna, warning)

    def _fill(self, pieces: list[ComplexArray], first: int, position: int) -> None:
        recording, count = self._recording, len(pieces[0])
        suspect: list[bool] = []
        for track, read in zip(recording.tracks, self._reads, strict=True):
            stored = read(first, count)[..., :: -1 if recording.swap_iq else 1]
            own = pieces[len(suspect) : len(suspect) + track.antennas]
            suspect += unpack(stored, own, track.datatype.zero, 1 / track.datatype.full_scale).tolist()
        for piece, watch, doubtful in zip(pieces, self._watches, suspect, strict=True):
            if doubtful or watch.in_run(position):
                watch.inspect(piece, position)
        if recording.offset:
            tone = _tone(-recording.offset / recording.sample_rate, position, count)
            for piece in pieces:
                with np.errstate(over="ignore", invalid="ignore"):
                    piece *= tone


@functools.lru_cache(maxsize=4)
def _tone_table(turns: float) -> ComplexArray:
    return np.exp(2j * np.pi * turns * np.arange(MIXER_TABLE)).astype(np.complex64)


def _tone(turns: float, position: int, count: int) -> ComplexArray:
    """Return exp(2πj · turns · n) from n = `position`, by a table that keeps it the same however a stream is cut."""
    block, skip = divmod(position, MIXER_TABLE)
    blocks = block + np.arange((skip + count - 1) // MIXER_TABLE + 1, dtype=float)
    coarse = np.exp(2j * np.pi * (turns * MIXER_TABLE % 1 * blocks % 1)).astype(np.complex64)
    return np.outer(coarse, _tone_table(turns)).ravel()[skip : skip + count]
