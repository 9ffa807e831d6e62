"""Read a channel file."""

import json
import os
import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from sparsechan.checks import whole_number
from sparsechan.recording import channel_layout as layout
from sparsechan.recording.channel_snapshots import DelayDopplerMap, ImpulseResponse, Snapshots
from sparsechan.recording.channel_tracks import Tracks
from sparsechan.recording.hdf5 import own_datasets, reading
from sparsechan.waveform import Waveform
from sparsechan.waveform.description import check_grid_size

LISTED_SENDERS = 8
SPREADS_TO_EDGE = 1.4  # The classical Doppler spectrum ends this many times its rms width from the middle.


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
    carrier_phase[record] the turns that removing the carrier offset has taken from it
    shared_clock[record]  false where an antenna had to be synchronised by itself
    sender[record]        who sent the burst, where the standard says; else ""
    tracks                the paths that were followed during these records, if any
    identity              what the transmitter broadcasts about itself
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
    carrier_phase: FloatArray
    shared_clock: BoolArray
    sender: np.ndarray
    tracks: Tracks
    identity: dict[str, Any]

    @property
    def snr_db(self) -> FloatArray:
        """[record, rx]"""
        with np.errstate(divide="ignore", invalid="ignore"):
            return 10 * np.log10(self.signal_power / self.noise_variance)

    @property
    def timing(self) -> FloatArray:
        """[record]: how far the synchroniser has moved delay zero since the first of these, on the receiver's clock."""
        return self._snapshots().timing()

    def impulse_response(self, oversampling: int = 4, window: Any = "hann") -> ImpulseResponse:
        """Return values[record, rx, tx, delay], and the delays. They count from the synchroniser's timing.

        There are `oversampling` delays in 1 / bandwidth. `window` is any of SciPy's, or None.
        """
        return self._snapshots().impulse_response(oversampling, window)

    def delay_doppler_map(self, oversampling: int = 4, window: Any = "hann") -> DelayDopplerMap:
        """Return power[doppler, delay], the delays and the Doppler shifts, which count from the mean `carrier_offset`.

        It is the mean over all links, and over stretches of up to 256 records within a lock.
        """
        found = self._snapshots().delay_doppler_map(oversampling, window)
        if note := self._aliasing():
            warnings.warn(note, stacklevel=2)
        return found

    def _aliasing(self) -> str:
        """What to say if the records are too far apart for the Doppler spread that the receiver measured."""
        spreads = self.doppler_spread[np.isfinite(self.doppler_spread)]
        if not len(spreads) or len(self.time) < 2:
            return ""
        interval, reach = np.median(np.diff(self.time)), SPREADS_TO_EDGE * np.median(spreads)
        if 2 * reach * interval <= 1:
            return ""
        return (
            f"records {interval * 1e3:.3g} ms apart show Doppler shifts within ±{0.5 / interval:.3g} Hz, but the "
            f"channel's reach about ±{reach:.3g} Hz and so are aliased; record with a shorter interval"
        )

    def _snapshots(self) -> Snapshots:
        columns = self.response, self.time, self.symbol, self.resumed, self.carrier_offset, self.clock_offset
        return Snapshots(self.waveform, self.waveform.carriers, *columns, self.carrier_phase)

    def __repr__(self) -> str:
        return f"<Channels of {self.waveform.name!r}: response[record, rx, tx, carrier] is {self.response.shape}>"


def read_channels(
    path: str | os.PathLike[str], records: slice = slice(None), part: int | None = None, sender: str | None = None
) -> Channels:
    """Read a channel file, or the one in a folder that `--out` wrote.

    `records` picks some of a long file, such as `slice(0, None, 10)`. A file has a further `part` for each
    further signal that the receiver found, such as another LTE cell after a retune. With a `sender`, only its
    records count. By default the part is the first, or the one with the most of that sender's records.
    """
    if not isinstance(records, slice) or (records.step or 1) < 1:
        raise ValueError(f"records must be a rising slice, such as slice(0, 100), not {records!r}")
    found = Path(path).expanduser()
    found = found / layout.FILE_NAME if found.is_dir() else found
    try:
        with found.open("rb") as file, reading(file) as content:
            return _read(content, records, part, sender)
    except ValueError as error:
        raise ValueError(f"{found}: {error}") from None


def busiest_sender(path: Path) -> tuple[int, str | None]:
    """The part and the named sender that have the most records together; or the first part, and None."""
    with path.open("rb") as file, reading(file) as content:
        parts = range(1 + len(content.get("parts", ())))
        counts = Counter((part, name) for part in parts for name in _senders(content[layout.part_name(part)]) if name)
    return next(((part, name.decode("utf-8", "replace")) for (part, name), _ in counts.most_common(1)), (0, None))


def _read(content: Any, records: slice, part: int | None, sender: str | None) -> Channels:
    if str(content.attrs.get("format")) != layout.FORMAT:
        raise ValueError("this is not a channel file")
    if (version := content.attrs["version"]) > layout.VERSION:
        raise ValueError(f"its version is {version}, but this release reads up to {layout.VERSION}; upgrade")
    if "time" not in content:
        raise ValueError("it holds no estimates, as no signal was found")
    parts = 1 + len(content.get("parts", ()))
    if part is None:
        part = 0 if sender is None else _busiest_part(content, parts, sender)
    group = content[layout.part_name(whole_number("part", part, 0, parts - 1))]
    datasets = own_datasets(group)
    count = len(datasets["time"])
    for name, value in layout.LATER_COLUMNS.items():
        datasets.setdefault(name, np.full(count, value, layout.COLUMNS[name][0]))
    rows: Any = slice(*records.indices(count))
    if sender is not None:
        sent = _sent_by(sender, _senders(group))
        if not len(sent):
            raise _unknown_sender(sender, _senders(group))
        rows = sent[records]
    columns = {name: datasets[name][rows] for name in layout.COLUMNS}
    columns |= {name: datasets[name][()] for name in ("carrier_frequencies", "profile_delays")}
    places = np.arange(count)[rows]
    if len(places):  # A lock between two chosen records counts too.
        locks = np.cumsum(datasets["resumed"][places[0] : places[-1] + 1])[places - places[0]]
        columns["resumed"] = np.diff(locks, prepend=0)
    columns |= {name: columns[name].astype(bool) for name in ("resumed", "shared_clock")}
    columns["sender"] = np.char.decode(columns["sender"], "utf-8", "replace").astype(str)
    tracks = _tracks(group, None if records.indices(count)[:2] == (0, count) else columns["time"])
    return Channels(
        **columns,
        epoch=int(content.attrs["epoch"]),
        waveform=_waveform(group["waveform"]),
        settings=json.loads(content.attrs["settings"]),
        summary=json.loads(content.attrs.get("summary", "null")),
        records=count if sender is None else len(sent),
        parts=parts,
        tracks=tracks if sender is None else tracks[np.isin(tracks.sender, columns["sender"])],
        identity=json.loads(group.attrs.get("identity", "{}")),
    )


def _senders(group: Any) -> np.ndarray:
    datasets = own_datasets(group)
    return datasets["sender"][: len(datasets["time"])] if {"sender", "time"} <= datasets.keys() else np.zeros(0, "S1")


def _sent_by(sender: str, senders: np.ndarray) -> IntArray:
    return np.flatnonzero([name.lower() == str(sender).lower().encode() for name in senders])


def _busiest_part(content: Any, parts: int, sender: str) -> int:
    senders = [_senders(content[layout.part_name(part)]) for part in range(parts)]
    counts = [len(_sent_by(sender, own)) for own in senders]
    if not any(counts):
        raise _unknown_sender(sender, np.concatenate(senders))
    return int(np.argmax(counts))


def _unknown_sender(sender: str, senders: np.ndarray) -> ValueError:
    known = [name.decode("utf-8", "replace") for name in np.unique(senders) if name]
    listed = ", ".join(known[:LISTED_SENDERS] + ["..."] * (len(known) > LISTED_SENDERS)) or "none"
    return ValueError(f"no record is from {sender!r}; the senders that it names are {listed}")


def _tracks(group: Any, during: FloatArray | None) -> Tracks:
    if "tracks" not in group:
        return Tracks.joined([])
    datasets = own_datasets(group["tracks"])
    times = datasets["time"][()]
    rows = np.arange(len(times))
    if during is not None:
        rows = rows[(times >= during.min(initial=np.inf)) & (times <= during.max(initial=-np.inf))]
    span = slice(rows[0], rows[-1] + 1) if len(rows) else slice(0, 0)
    columns = {name: datasets[name][span][rows - span.start] for name in layout.TRACK_COLUMNS}
    return Tracks.joined([Tracks(**columns, notes=tuple(json.loads(group["tracks"].attrs.get("notes", "[]"))))])


def _waveform(group: Any) -> Waveform:
    settings, arrays = json.loads(group.attrs["settings"]), own_datasets(group)
    check_grid_size(*arrays["pilots"].shape)
    stored = {name: arrays[name][()] for name in layout.WAVEFORM_ARRAYS}
    stored |= {name: settings[name] for name in layout.LATER_SETTINGS if name in settings}
    return Waveform(**stored, **{name: settings[name] for name in layout.WAVEFORM_SETTINGS})
