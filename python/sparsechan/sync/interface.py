"""What every synchroniser takes and gives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple, Protocol

from sparsechan.arrays import ComplexArray
from sparsechan.waveform import Waveform

DEFAULT_MAX_CFO_HZ = 200e3  # A cheap crystal is 55 ppm off, which is this much at 3.6 GHz.
DEFAULT_MAX_CFO_SHARE = 0.25  # Of the sample rate. With a larger CFO, little of the signal would be left in the band.


@lru_cache(maxsize=1024)
def prefix_start(waveform: Waveform, place: int) -> int:
    """The sample of a frame at which the prefix of the symbol at `place` starts."""
    return int(waveform.symbol_starts(place) - waveform.prefixes[waveform.rows(place)])


class Note(NamedTuple):
    """Something unusual that was found or done, for the user to read, and the antenna that it is about."""

    text: str
    antenna: int | None = None


@dataclass  # Never changed, but not frozen: that would cost each burst a microsecond.
class Symbols:
    """Consecutive symbols of one frame.

    values[rx, symbol, fft_len]  complex64, after a unitary FFT, with DC at fft_len // 2
    waveform           as found: it fills in what the synchroniser's own waveform left open
    first              the place of the first of them in its frame
    sample             the input sample at which its prefix starts, counting lost samples whose number is known
    carrier_offset_hz  the offset that was removed; positive when the signal is above the tuned frequency
    clock_offset_ppm   positive when the receiver's sample clock is fast
    resumed            true after each acquisition: these symbols do not follow on from the ones before
    notes              what the user should know of how they were found
    shared_clock       false if an antenna was synchronised by itself, so that phases between antennas mean nothing
    header             what a burst's header says, in its standard's own form
    carrier_phase      the turns that removing the offset has taken from the first of them, unless this is a burst
    """

    values: ComplexArray
    waveform: Waveform
    first: int
    sample: float
    carrier_offset_hz: float
    clock_offset_ppm: float
    resumed: bool
    notes: tuple[Note, ...] = ()
    shared_clock: bool = True
    header: bytes | None = None
    carrier_phase: float | None = None

    @property
    def end(self) -> float:
        """The input sample after the last of them."""
        return self.start_of(self.values.shape[1])

    def start_of(self, index: int) -> float:
        """The input sample at which the prefix of `values[:, index]` starts."""
        later = prefix_start(self.waveform, self.first + index) - prefix_start(self.waveform, self.first)
        return self.sample + later * (1 + self.clock_offset_ppm / 1e6)

    def part(self, start: int, stop: int) -> "Symbols":
        """Those from `start` to before `stop`."""
        if stop - start == self.values.shape[1]:
            return self
        values, sample, resumed = self.values[:, start:stop], self.start_of(start), self.resumed and not start
        turns = self.carrier_offset_hz * (sample - self.sample) / self.waveform.sample_rate
        phase = None if self.carrier_phase is None else (self.carrier_phase + turns) % 1
        first = self.first + start
        return replace(self, values=values, first=first, sample=sample, resumed=resumed, carrier_phase=phase)


class Synchroniser(Protocol):
    """Finds frames in a stream at the waveform's sample rate. What it gives never depends on how the stream is cut."""

    def push(self, samples: ComplexArray | Sequence[ComplexArray]) -> list[Symbols]:
        """Take the next `samples[rx, time]`, and return the symbols that they complete."""

    def interrupt(self, lost: int | None) -> list[Symbols]:
        """Say that `lost` samples are missing here, or None after a retune or a gap of unknown length."""

    def flush(self) -> list[Symbols]:
        """Say that the stream has ended, and return the whole symbols that are left."""


@dataclass(frozen=True)
class Lock:
    """A signal as found in some samples.

    waveform           the same object each time that the same signal is found
    frame_start        the index in those samples of any frame's first sample, good to half a prefix; may be negative
    carrier_offset_hz  good to a quarter turn in the time between the pilots on one subcarrier
    """

    waveform: Waveform
    frame_start: float
    carrier_offset_hz: float
    clock_offset_ppm: float = 0.0
    notes: tuple[Note, ...] = ()


class Acquisition(Protocol):
    """Finds a signal that never pauses, for `ContinuousSynchroniser`.

    span  how many samples the next attempt wants
    step  by how many samples to move on after the last one, if it failed
    """

    @property
    def span(self) -> int: ...

    @property
    def step(self) -> int: ...

    def search(self, samples: ComplexArray) -> Lock | None:
        """Look in `samples[rx, time]`, which are as received, and fewer than `span` at a stream's end."""

    def restart(self, previous: Lock) -> None:
        """Say that the `previous` lock is lost. The same signal is the likeliest to come back."""
