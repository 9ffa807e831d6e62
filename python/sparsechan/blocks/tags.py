"""The tags that say where in the signal a symbol is. The `cfr` tag has its own module."""

import json
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import pmt

from sparsechan.blocks.values import RadioTime, check_version, entry, scalar, symbol, to_pmt
from sparsechan.checks import whole_number
from sparsechan.standards import load_waveform
from sparsechan.waveform import Waveform

FRAME, END, BREAK = symbol("frame"), symbol("stream_end"), symbol("stream_break")
RX_TIME, RX_RATE, RX_FREQ = symbol("rx_time"), symbol("rx_rate"), symbol("rx_freq")
VERSION = 1
MAX_FRAME_SYMBOLS = 2**31


@dataclass(frozen=True)
class FrameTag:
    """What the synchroniser says of a frame's first symbol, or of the first after an acquisition.

    waveform      as found
    symbols       the frame's length
    first         the tagged symbol's place in the frame
    resumed       whether it does not follow on from the symbol before
    time, sample  where its prefix starts: on the radio's clock, and in samples at the waveform's rate
    lost          how many input samples are known to be missing since the tag before
    frequency_hz  what the radio is tuned to, if it says
    """

    waveform: Waveform
    symbols: int
    first: int = 0
    resumed: bool = False
    time: RadioTime = RadioTime()  # noqa: RUF009
    sample: float = 0.0
    lost: int = 0
    frequency_hz: float | None = None
    carrier_offset_hz: float = 0.0
    clock_offset_ppm: float = 0.0

    def time_of(self, place: int) -> RadioTime:
        """When the prefix starts of the symbol at that place in the frame."""
        return self.time.after(self._samples_to(place) / self.waveform.sample_rate)

    def following(self) -> "FrameTag":
        """The frame after this one, for a stream that does not tag it."""
        time, sample = self.time_of(self.symbols), self.sample + self._samples_to(self.symbols)
        return replace(self, first=0, resumed=False, lost=0, time=time, sample=sample)

    def _samples_to(self, place: int) -> int:
        return prefix_start(self.waveform, place) - prefix_start(self.waveform, self.first)


@lru_cache(maxsize=1024)
def prefix_start(waveform: Waveform, place: int) -> int:
    """The sample of a frame at which the prefix of the symbol at `place` starts."""
    return int(waveform.symbol_starts(place) - waveform.prefixes[waveform.rows(place)])


def make_frame(frame: FrameTag, configured: Waveform) -> Any:
    """Return the value of a `frame` tag. It names the waveform only if that is not the `configured` one."""
    found = frame.waveform
    name = None if found.parameters == configured.parameters else json.dumps([found.standard, found.parameters])
    return to_pmt({**vars(frame), "waveform": name, "version": VERSION})


def read_frame(value: Any, configured: Waveform) -> FrameTag:
    """Read a `frame` tag. Every entry may be missing."""
    check_version(value, "frame", VERSION)
    name, time = entry(value, "waveform"), entry(value, "time")
    waveform = configured if name is None else _waveform_named(pmt.symbol_to_string(name))
    if waveform.fft_len != configured.fft_len:
        raise ValueError(
            f"the stream holds {waveform!r}, but this block has {configured!r}; give all blocks the same waveform"
        )
    longest = MAX_FRAME_SYMBOLS if waveform.burst else waveform.symbols
    symbols = whole_number("`symbols` of a `frame` tag", scalar(value, "symbols", waveform.symbols), 1, longest)
    return FrameTag(
        waveform,
        symbols,
        whole_number("`first` of a `frame` tag", scalar(value, "first", 0), 0, symbols - 1),
        scalar(value, "resumed", False),
        RadioTime() if time is None else RadioTime.from_pmt(time),
        scalar(value, "sample", 0.0),
        scalar(value, "lost", 0),
        scalar(value, "frequency_hz"),
        scalar(value, "carrier_offset_hz", 0.0),
        scalar(value, "clock_offset_ppm", 0.0),
    )


@lru_cache(maxsize=8)
def _waveform_named(name: str) -> Waveform:
    standard, parameters = json.loads(name)
    return load_waveform(standard, **parameters)
