"""Read a channel file."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from sparsechan.checks import whole_number
from sparsechan.recording import channel_layout as layout
from sparsechan.recording.hdf5 import own_datasets, reading
from sparsechan.waveform import Waveform
from sparsechan.waveform.description import check_grid_size


@dataclass(frozen=True, repr=False)
class Channels:
    """Records from a channel file, each of one symbol. Units are seconds and hertz; what is not known is NaN.

    response[record, rx, tx, carrier], error_variance  on the used carriers
    carrier_frequencies[carrier]                       counted from the signal's centre
    noise_variance[record, rx], signal_power           of a received cell
    path_delays[record, path], path_powers             the strongest paths by rising delay, and then NaN
    profile_powers[record, bin], profile_delays[bin]   the delay profile
    delay_spread[record], doppler_spread               root mean square
    frequency[record], carrier_offset, clock_offset    the tuning, and the offsets removed (the clock's in ppm)
    time[record], epoch   when the symbol's prefix starts: `time` after the whole second `epoch` of the radio's clock
    symbol[record]        its place in its frame
    resumed[record]       whether the receiver locked anew since the record before, so that phases do not follow on
    waveform, settings    what was received, and how
    summary               what `replay --json` prints, or None for a live or a killed run
    records, parts        how many records this part of the file holds in all, and how many parts there are
    """

    response: ComplexArray
    error_variance: FloatArray
    carrier_frequencies: FloatArray
    noise_variance: FloatArray
    signal_power: FloatArray
    path_delays: FloatArray
    path_powers: FloatArray
    profile_powers: FloatArray
    profile_delays: FloatArray
    delay_spread: FloatArray
    doppler_spread: FloatArray
    frequency: FloatArray
    carrier_offset: FloatArray
    clock_offset: FloatArray
    time: FloatArray
    epoch: int
    symbol: IntArray
    resumed: BoolArray
    waveform: Waveform
    settings: dict[str, Any]
    summary: dict[str, Any] | None
    records: int
    parts: int

    @property
    def snr_db(self) -> FloatArray:
        """[record, rx]"""
        with np.errstate(divide="ignore", invalid="ignore"):
            return 10 * np.log10(self.signal_power / self.noise_variance)

    def __repr__(self) -> str:
        return f"<Channels of {self.waveform.name!r}: response[record, rx, tx, carrier] is {self.response.shape}>"


def read_channels(path: str | os.PathLike[str], records: slice = slice(None), part: int = 0) -> Channels:
    """Read a channel file, or the one in a folder that `--out` wrote.

    `records` picks some of a long file, such as `slice(0, None, 10)`. A file has a further `part` for each
    further signal that the receiver found, such as another LTE cell after a retune.
    """
    if not isinstance(records, slice) or (records.step or 1) < 1:
        raise ValueError(f"records must be a rising slice, such as slice(0, 100), not {records!r}")
    found = Path(path).expanduser()
    found = found / layout.FILE_NAME if found.is_dir() else found
    try:
        with found.open("rb") as file, reading(file) as content:
            return _read(content, records, part)
    except ValueError as error:
        raise ValueError(f"{found}: {error}") from None


def _read(content: Any, records: slice, part: int) -> Channels:
    if str(content.attrs.get("format")) != layout.FORMAT:
        raise ValueError("this is not a channel file")
    if (version := content.attrs["version"]) > layout.VERSION:
        raise ValueError(f"its version is {version}, but this release reads up to {layout.VERSION}; upgrade")
    if "time" not in content:
        raise ValueError("it holds no estimates, as no signal was found")
    parts = 1 + len(content.get("parts", ()))
    group = content[layout.part_name(whole_number("part", part, 0, parts - 1))]
    datasets = own_datasets(group)
    count = len(datasets["time"])
    columns = {name: datasets[name][slice(*records.indices(count))] for name in layout.COLUMNS}
    columns |= {name: datasets[name][()] for name in ("carrier_frequencies", "profile_delays")}
    columns["resumed"] = columns["resumed"].astype(bool)
    return Channels(
        **columns,
        epoch=int(content.attrs["epoch"]),
        waveform=_waveform(group["waveform"]),
        settings=json.loads(content.attrs["settings"]),
        summary=json.loads(content.attrs.get("summary", "null")),
        records=count,
        parts=parts,
    )


def _waveform(group: Any) -> Waveform:
    settings, arrays = json.loads(group.attrs["settings"]), own_datasets(group)
    check_grid_size(*arrays["pilots"].shape)
    stored = {name: arrays[name][()] for name in layout.WAVEFORM_ARRAYS}
    stored |= {name: settings[name] for name in layout.LATER_SETTINGS if name in settings}
    return Waveform(**stored, **{name: settings[name] for name in layout.WAVEFORM_SETTINGS})
