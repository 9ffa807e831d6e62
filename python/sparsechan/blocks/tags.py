"""The tags that say where in the signal a symbol is. The `cfr` tag has its own module."""

import json
from functools import lru_cache
from typing import Any

import pmt

from sparsechan.blocks.values import check_version, entry, read_time, scalar, symbol, to_pmt
from sparsechan.checks import whole_number
from sparsechan.link.stamps import FrameTag, RadioTime
from sparsechan.standards import load_waveform
from sparsechan.waveform import Waveform

FRAME, END, BREAK = symbol("frame"), symbol("stream_end"), symbol("stream_break")
RX_TIME, RX_RATE, RX_FREQ = symbol("rx_time"), symbol("rx_rate"), symbol("rx_freq")
VERSION = 1
MAX_FRAME_SYMBOLS = 2**31


def check_width(found: Waveform, configured: Waveform) -> None:
    """Refuse a signal whose symbols do not fit the ports."""
    if found.fft_len != configured.fft_len:
        settings = ", ".join(f"{key}={value!r}" for key, value in found.parameters.items())
        raise ValueError(
            f"the signal has an FFT of {found.fft_len}, but the ports are {configured.fft_len} wide; "
            f"make the waveform with {settings}"
        )


def make_frame(frame: FrameTag, configured: Waveform) -> Any:
    """Return the value of a `frame` tag. It names the waveform only if that is not the `configured` one."""
    found = frame.waveform
    name = None if found.parameters == configured.parameters else json.dumps([found.standard, found.parameters])
    return to_pmt({**vars(frame), "waveform": name, "version": VERSION})


@lru_cache(maxsize=32)  # Each block of a chain meets the same tag, which never changes.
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
        RadioTime() if time is None else read_time(time),
        scalar(value, "sample", 0.0),
        scalar(value, "lost", 0),
        scalar(value, "frequency_hz"),
        scalar(value, "carrier_offset_hz", 0.0),
        scalar(value, "clock_offset_ppm", 0.0),
        scalar(value, "shared_clock", True),
        None if (header := entry(value, "header")) is None else bytes(pmt.u8vector_elements(header)),
        None if (sender := entry(value, "sender")) is None else pmt.symbol_to_string(sender),
        scalar(value, "power_db"),
        scalar(value, "snr_db"),
        scalar(value, "retunes", 0),
        scalar(value, "carrier_phase"),
    )


@lru_cache(maxsize=64)
def _waveform_named(name: str) -> Waveform:
    standard, parameters = json.loads(name)
    return load_waveform(standard, **parameters)
