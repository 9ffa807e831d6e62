"""The layout of a channel file, which docs/recordings.md describes. Later versions may only add to it."""

import json
from typing import Any

import numpy as np

from sparsechan.waveform import Waveform

FORMAT, VERSION = "sparsechan-channels", 2
FILE_NAME = "channel.h5"
MAX_PATHS, PROFILE_BINS = 32, 256

# Each has one row for each record: its type, its further axes and its unit. `time` is last, as it is written last.
COLUMNS = {
    "response": ("c8", ("rx", "tx", "carrier"), ""),
    "error_variance": ("f4", ("rx", "tx", "carrier"), ""),
    "noise_variance": ("f4", ("rx",), ""),
    "signal_power": ("f4", ("rx",), ""),
    "path_delays": ("f4", ("path",), "s"),
    "path_powers": ("f4", ("path",), ""),
    "profile_powers": ("f4", ("bin",), ""),
    "delay_spread": ("f4", (), "s"),
    "doppler_spread": ("f4", (), "Hz"),
    "frequency": ("f8", (), "Hz"),
    "carrier_offset": ("f8", (), "Hz"),
    "clock_offset": ("f4", (), "ppm"),
    "symbol": ("i4", (), ""),
    "resumed": ("u1", (), ""),
    "carrier_phase": ("f4", (), "turns"),
    "shared_clock": ("u1", (), ""),
    "sender": ("S32", (), ""),
    "time": ("f8", (), "s"),
}
# What those that version 1 lacks hold if nothing is said. The others then hold NaN.
LATER_COLUMNS = {"carrier_phase": np.nan, "shared_clock": 1, "sender": b""}

# The group `tracks` has a row for each path in each update: its type and its unit.
TRACK_COLUMNS = {
    "id": ("i8", ""),
    "delay": ("f8", "s"),
    "doppler": ("f8", "Hz"),
    "azimuth": ("f4", "rad"),
    "elevation": ("f4", "rad"),
    "power": ("f4", ""),
    "delay_error": ("f4", "s"),
    "doppler_error": ("f4", "Hz"),
    "azimuth_error": ("f4", "rad"),
    "elevation_error": ("f4", "rad"),
    "direct": ("u1", ""),
    "sender": ("S32", ""),
    "time": ("f8", "s"),
}

WAVEFORM_ARRAYS = ("pilots", "prefixes", "carriers", "data")
WAVEFORM_SETTINGS = (
    "name", "standard", "parameters", "sample_rate", "training_symbols", "delay_window", "constellation", "diversity",
    "burst", "lookahead",
)  # fmt: skip
LATER_SETTINGS = ("silences", "beams", "precoding_block", "optional_pilots")  # Earlier files lack these.


def part_name(part: int) -> str:
    return f"parts/{part}" if part else "/"


def row_shapes(waveform: Waveform, antennas: int) -> dict[str, tuple[int, ...]]:
    lengths = {"rx": antennas, "tx": waveform.transmitters, "carrier": len(waveform.carriers)}
    lengths |= {"path": MAX_PATHS, "bin": PROFILE_BINS}
    return {name: tuple(lengths[axis] for axis in axes) for name, (_, axes, _) in COLUMNS.items()}


def record_bytes(waveform: Waveform, antennas: int) -> int:
    shapes = row_shapes(waveform, antennas)
    return sum(np.dtype((kind, shapes[name])).itemsize for name, (kind, _, _) in COLUMNS.items())


def to_json(content: Any) -> str:
    return json.dumps(content, default=lambda value: value.tolist() if hasattr(value, "tolist") else str(value))
