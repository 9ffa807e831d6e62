"""Between a radio's stream and a synchroniser: the radio's clock, gaps, retunes, the front end and resampling."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from sparsechan.arrays import ComplexArray
from sparsechan.checks import quantity
from sparsechan.link.stamps import FrameTag, RadioTime
from sparsechan.standards import standard_named
from sparsechan.sync.antennas.radios import MOST_ANTENNAS, RadioAligner
from sparsechan.sync.bursts.synchroniser import BurstSynchroniser
from sparsechan.sync.continuous import ContinuousSynchroniser
from sparsechan.sync.front_end import FrontEnd
from sparsechan.sync.interface import Note, Symbols, prefix_start
from sparsechan.sync.resampler import DEFAULT_SHARE, Resampler
from sparsechan.waveform import Waveform

SAME_RATE = 1e-6  # A smaller difference is left to the synchroniser, as an error of the sample clock.
LONGEST_BRIDGED_S = 1.0  # Oscillators drift, so after a longer gap the frames must be searched for again.
SILENT_FRAMES = 3  # Without a symbol for this long, the lock is lost.
SILENT_BURSTS_S = 1.0  # Likewise for bursts: ten of Wi-Fi's beacon intervals.
MOST_NOTES = 32  # That the summary keeps. Every note is sent as a message.
LONGEST_CHUNK_S = 0.02  # A loss shows only at the end of a chunk.
CHUNK_SAMPLES = 1 << 16  # Over all antennas. This much stays in the cache on its way through a resampler or a detector.
SHORTEST_CHUNK = 1024  # Samples. With fewer, a large array's time would go on calls.
BURST_CHUNKS = 8  # Bursts are cheap only if hundreds share each call, so a backlog comes in longer chunks.

Samples = ComplexArray | list[ComplexArray]  # [rx][time]


class RadioStream:
    """Feeds the standard's synchroniser at the waveform's rate.

    It calls `deliver` with the symbols that are found and the tag of their frame, then `delivered` once it has
    no more for now, and `report` with each event. Without `front_end`, a radio's faults are left in the samples.
    """

    def __init__(
        self,
        waveform: Waveform,
        antennas: int,
        input_rate: float | None,
        deliver: Callable[[Symbols, FrameTag], None],
        report: Callable[[dict[str, Any]], None],
        delivered: Callable[[], None] = lambda: None,
        front_end: bool = True,
    ) -> None:
        self.waveform, self.antennas, self._deliver, self._report = waveform, antennas, deliver, report
        standard = standard_named(waveform.standard)
        self._synchroniser, self._tuner = standard.synchroniser(waveform, antennas), standard.tuner
        self._delivered, self._corrects = delivered, bool(front_end)
        if isinstance(self._synchroniser, ContinuousSynchroniser):
            self._synchroniser.alignment.enabled &= self._corrects
        elif isinstance(self._synchroniser, BurstSynchroniser) and self._corrects and 1 < antennas <= MOST_ANTENNAS:
            self._synchroniser = RadioAligner(waveform, self._synchroniser, partial(standard.synchroniser, waveform))
        self.frequency: float | None = None
        self.latest: FrameTag | None = None
        self.notes: list[str] = []
        self.locked = False
        self.samples = self.frames = self.locks = self.gaps = self.lost_samples = self.retunes = 0
        self._lost_since_tag = 0
        self._timed = False
        self._input_clock = (0, RadioTime())  # An input sample's number, and its time.
        self._position = 0  # In the synchroniser's samples, lost ones included.
        self._clock = (0, RadioTime())  # Likewise for the synchroniser's samples.
        self._heard_until = 0.0
        self._set_rate(waveform.sample_rate if input_rate is None else input_rate)

    @property
    def now(self) -> RadioTime:
        """The time of the next input sample."""
        sample, time = self._input_clock
        return time.after((self.samples - sample) / self.input_rate)

    @property
    def missing(self) -> int:
        """About how many more input samples it takes to give any symbols, or zero if that is not known."""
        missing = self._synchroniser.missing if isinstance(self._synchroniser, ContinuousSynchroniser) else 0
        return round(missing * self.input_rate / self._output_rate)

    def push(self, samples: Samples) -> None:
        for start in range(0, len(samples[0]), self._chunk):
            chunk = [row[start : start + self._chunk] for row in samples]
            self.samples += len(chunk[0])
            for corrected in self._front_end.push(chunk) if self._front_end else [chunk]:
                self._resample(corrected)
            own = self._synchroniser
            held = own.alignment.branches.held if isinstance(own, ContinuousSynchroniser) else 0
            if self.locked and self._position - self._heard_until > self._patience + held:
                self.locked = False
                self._report({"event": "loss", "time": self.now})

    def flush(self) -> None:
        self._empty(retuned=True)
        self.take(self._synchroniser.flush())

    def skip(self, lost: int | None) -> None:
        """Say that `lost` input samples are missing here, or None if it is not known how many."""
        now = self.now.after((lost or 0) / self.input_rate)
        self._interrupt(now, lost)
        self._count_gap(now, lost)
        self._input_clock = self.samples, now

    def announce(
        self, time: RadioTime | None = None, rate: float | None = None, frequency: float | None = None,
        broken: bool = False,
    ) -> None:  # fmt: skip
        """Take what the radio says of the next sample. `broken` means a gap whose length is not known."""
        new_rate = rate is not None and not math.isclose(rate, self.input_rate, rel_tol=1e-9)
        retuned = frequency is not None and self.frequency is not None and frequency != self.frequency
        lost = round(time.since(self.now) * self.input_rate) if time is not None and self._timed else 0
        unknown = broken or lost < 0
        now = self.now if time is None else time
        if self.samples and (lost or unknown or retuned or new_rate):
            self._interrupt(now, None if unknown or retuned or new_rate else lost)
            if retuned or new_rate:
                self.retunes += 1
                self._report({"event": "retune", "time": now, "frequency_hz": frequency, "sample_rate": rate})
            if lost > 0 or (unknown and not retuned):
                self._count_gap(now, lost if lost > 0 else None)
        elif time is not None and not (self._timed and self.samples):
            self._clock = self._position, time
        if rate is not None and new_rate:
            self._set_rate(rate)
        self.frequency = self.frequency if frequency is None else frequency
        self._input_clock, self._timed = (self.samples, now), self._timed or time is not None

    def take(self, chunks: list[Symbols]) -> None:
        """Deliver symbols that are synchronised already."""
        for symbols in chunks:
            for note in symbols.notes:
                self._note(note)
            self._deliver(symbols, self._stamp(symbols))
        if chunks:
            self._delivered()

    def _note(self, note: Note) -> None:
        if note.text not in self.notes and len(self.notes) < MOST_NOTES:
            self.notes.append(note.text)
        self._report({"event": "note", "time": self.now, "text": note.text, "antenna": note.antenna})

    def _stamp(self, symbols: Symbols) -> FrameTag:
        found, count = symbols.waveform, symbols.values.shape[1]
        end = symbols.first + count
        self._heard_until = symbols.sample + prefix_start(found, end) - prefix_start(found, symbols.first)
        if self.latest and symbols.first and not symbols.resumed:
            return self.latest
        position, time = self._clock
        time = time.after((symbols.sample - position) / self._output_rate)
        self.latest = FrameTag(
            found, end if found.burst else found.symbols, symbols.first, symbols.resumed, time, float(symbols.sample),
            self._lost_since_tag, self.frequency, float(symbols.carrier_offset_hz), float(symbols.clock_offset_ppm),
            symbols.shared_clock, symbols.header, retunes=self.retunes, carrier_phase=symbols.carrier_phase,
        )  # fmt: skip
        self._lost_since_tag = 0
        self.frames += symbols.first == 0
        if not self.locked or (symbols.resumed and not found.burst):
            self.locked, self.locks = True, self.locks + 1
            self._report({"event": "lock", "time": time, "carrier_offset_hz": symbols.carrier_offset_hz})
        return self.latest

    def _set_rate(self, rate: float) -> None:
        waveform, self.input_rate = self.waveform, quantity("the input's sample rate", rate, "Hz")
        occupied = float(waveform.carriers[-1] - waveform.carriers[0] + 1) * waveform.carrier_spacing
        if self._tuner:
            self._synchroniser = self._tuner(waveform, self.antennas, self.input_rate)
            self._synchroniser.interrupt(self._position)  # So that it counts on from the one before.
        elif self.input_rate < occupied * (1 - SAME_RATE):
            raise ValueError(
                f"{waveform.name} is {occupied / 1e6:.4g} MHz wide, which {self.input_rate / 1e6:.6g} MS/s does not "
                f"cover; check the sample rate, or use a waveform that is made for it"
            )
        self._front_end = FrontEnd(waveform, self.antennas, self.input_rate, self._note) if self._corrects else None
        self._resampler, self._output_rate = None, self.input_rate
        if not (self._tuner or math.isclose(self.input_rate, waveform.sample_rate, rel_tol=SAME_RATE)):
            band = 2 * float(abs(waveform.carriers).max() + 1) * waveform.carrier_spacing
            band = max(band, DEFAULT_SHARE * min(self.input_rate, waveform.sample_rate))
            self._resampler = Resampler(self.input_rate, waveform.sample_rate, self.antennas, band)
            self._output_rate = waveform.sample_rate
        self._patience = SILENT_BURSTS_S * self._output_rate if waveform.burst else SILENT_FRAMES * waveform.frame_len
        self._chunk = max(CHUNK_SAMPLES // self.antennas, SHORTEST_CHUNK)
        if waveform.burst:
            self._chunk *= BURST_CHUNKS
        elif not self._resampler:  # Less of a long chunk is copied.
            self._chunk = max(self._chunk, min(2 * waveform.frame_len, round(LONGEST_CHUNK_S * self.input_rate)))

    def _interrupt(self, now: RadioTime, lost: int | None) -> None:
        self._empty(retuned=lost is None)
        position, time = self._clock
        skipped = None
        if lost is not None and lost <= LONGEST_BRIDGED_S * self.input_rate:
            skipped = max(position + round(now.since(time) * self._output_rate) - self._position, 0)
        self.take(self._synchroniser.interrupt(skipped))
        self.locked &= skipped is not None
        self._position += skipped or 0
        self._heard_until += skipped or 0
        self._clock = self._position, now

    def _count_gap(self, now: RadioTime, lost: int | None) -> None:
        self.gaps += 1
        self.lost_samples += lost or 0
        self._lost_since_tag += lost or 0
        self._report({"event": "gap", "time": now, "lost_samples": lost})

    def _resample(self, samples: Sequence[ComplexArray]) -> None:
        self._feed(self._resampler.push(samples) if self._resampler else samples)

    def _empty(self, retuned: bool) -> None:
        for chunk in self._front_end.flush(retuned) if self._front_end else []:
            self._resample(chunk)
        if self._resampler:
            self._feed(self._resampler.flush())

    def _feed(self, samples: ComplexArray | Sequence[ComplexArray]) -> None:
        self._position += len(samples[0])
        self.take(self._synchroniser.push(samples))
