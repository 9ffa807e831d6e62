"""Stream channel estimates to an HDF5 file."""

import errno
import json
import os
import shutil
import time
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sparsechan.arrays import FloatArray
from sparsechan.estimation.results import ChannelBatch, ChannelStatistics
from sparsechan.recording import channel_layout as layout
from sparsechan.recording.channel_tracks import Tracks
from sparsechan.version import __version__
from sparsechan.waveform import Waveform

FLUSH_INTERVAL_S, FLUSH_BYTES = 1.0, 8 << 20
CHUNK_BYTES, MOST_CHUNK_ROWS, TRACK_CHUNK_ROWS = 1 << 18, 64, 512
# HDF5 cannot recover from a write that fails, so the writer stops while there is still this much room.
SPARE_BYTES = 4 << 20


class ChannelWriter:
    """Gathers records, and writes them in one short burst each second. Between bursts, the file on disk is whole.

    The file is in HDF5's oldest format, which has no "in use" mark for a killed writer to leave behind.
    """

    def __init__(self, path: str | os.PathLike[str], settings: Mapping[str, Any], force: bool = False) -> None:
        self.path = Path(path).expanduser().absolute()
        if not self.path.parent.is_dir():
            raise ValueError(f"the folder {self.path.parent} does not exist; make it, or choose another place")
        if self.path.is_dir():
            raise ValueError(f"{self.path} is a folder; give the name of a file, such as channel.h5")
        if os.path.lexists(self.path) and not force:
            raise ValueError(f"{self.path} exists; choose another name, or set force to overwrite it")
        self._check_room(0)
        self.path.unlink(missing_ok=True)
        self._file: Any = None
        with h5py.File(self.path, "x", libver="earliest", locking=False) as file:
            file.attrs.update(format=layout.FORMAT, version=layout.VERSION, software=f"gr-sparsechan {__version__}")
            file.attrs["settings"] = layout.to_json(dict(settings))
        self._parts: dict[str, str] = {}
        self._group, self._epoch = "/", 0
        self._waveform: Waveform | None = None
        self._waiting: dict[str, list[dict[str, np.ndarray]]] = {}  # For each part.
        self._waiting_bytes, self._flushed_at = 0, -np.inf
        self._tracks: deque[tuple[Waveform, Tracks, int]] = deque()
        self._identities: dict[str, str] = {}
        self._statistics: tuple[ChannelStatistics | None, dict[str, Any]] = (None, {})

    def append(
        self, waveform: Waveform, channel: ChannelBatch, chosen: Sequence[int], epoch: int, **values: Any
    ) -> None:
        """Add a record for each of the `chosen` symbols of a batch. `values` fill the columns that it does not.

        Their `time` counts from the whole second `epoch`, which keeps nanoseconds that seconds since 1970 would lose.
        """
        if not len(chosen):
            return
        if waveform is not self._waveform:
            self._change_part(waveform, len(channel.rows), epoch)
        scale, columns = channel.error_scale[:, :, chosen], waveform.columns
        values |= self._statistics_columns(channel.statistics, waveform)
        if waveform.beams is not None:
            values["sender"] = [f"beam {beam}" for beam in waveform.beams[waveform.rows(values["symbol"])]]
        values["time"] = np.asarray(values["time"]) + (epoch - self._epoch)
        # A product for each symbol, since one for all would round differently as their number changes.
        values["response"] = [(channel.weights[:, :, [at]] @ channel.rows)[:, :, 0, columns] for at in chosen]
        values["error_variance"] = np.moveaxis(scale, 2, 0)[..., None] * channel.error_profile[..., columns]
        if channel.statistics is None:
            values["noise_variance"] = channel.noise_variance[:, columns].mean(axis=1)
        shapes = layout.row_shapes(waveform, len(channel.rows))
        rows = {name: np.empty((len(chosen), *shapes[name]), kind) for name, (kind, _, _) in layout.COLUMNS.items()}
        with np.errstate(over="ignore"):
            for name, own in rows.items():
                own[...] = values.get(name, layout.LATER_COLUMNS.get(name, np.nan))
        self._waiting.setdefault(self._group, []).append(rows)
        self._waiting_bytes += sum(own.nbytes for own in rows.values())
        if self._waiting_bytes >= FLUSH_BYTES or time.monotonic() - self._flushed_at >= FLUSH_INTERVAL_S:
            self.flush()

    def add_tracks(self, waveform: Waveform, tracks: Tracks, epoch: int) -> None:
        """Add an update of the paths, whose `time` counts from `epoch`. Any thread may call this."""
        self._tracks.append((waveform, tracks, epoch))

    def identify(self, waveform: Waveform, identity: Mapping[str, Any]) -> None:
        """Keep what that signal's transmitter says of itself. Any thread may call this."""
        self._identities[_part_key(waveform)] = layout.to_json(dict(identity))

    def flush(self) -> None:
        waiting, self._waiting, self._waiting_bytes, self._flushed_at = self._waiting, {}, 0, time.monotonic()
        for part, rows in waiting.items():
            columns = {name: np.concatenate([each[name] for each in rows]) for name in layout.COLUMNS}
            self._extend(self._opened()[part], columns)
        updates: dict[str, list[Tracks]] = {}
        while self._tracks and (name := self._parts.get(_part_key(self._tracks[0][0]))):
            _, tracks, epoch = self._tracks.popleft()
            updates.setdefault(name, []).append(replace(tracks, time=tracks.time + (epoch - self._epoch)))
        for name, parts in updates.items():
            group, tracks = self._opened()[name]["tracks"], Tracks.joined(parts)
            known = json.loads(group.attrs.get("notes", "[]"))
            if new := [note for note in tracks.notes if note not in known]:
                group.attrs["notes"] = layout.to_json(known + new)
            self._extend(group, {column: getattr(tracks, column) for column in layout.TRACK_COLUMNS})
        for key in self._parts.keys() & list(self._identities):
            attributes, identity = self._opened()[self._parts[key]].attrs, self._identities.pop(key)
            if attributes.get("identity") != identity:
                attributes["identity"] = identity
                self._file.flush()

    def _extend(self, group: Any, columns: Mapping[str, np.ndarray]) -> None:
        self._check_room(sum(rows.nbytes for rows in columns.values()))
        done = len(group["time"])
        for name in sorted(columns, key="time".__eq__):
            if name == "time":  # Its length is the number of whole rows, so all else must be on disk first.
                self._file.flush()
            rows, dataset = columns[name], group[name]
            dataset.resize(done + len(rows), axis=0)
            dataset[done:] = rows.astype(dataset.dtype, copy=False)
        self._file.flush()

    def close(self, summary: Mapping[str, Any] | None = None) -> None:
        """Write what is waiting, and the receiver's `summary` if there is one. Appending opens the file again."""
        try:
            self.flush()
            if summary is not None:
                self._opened().attrs["summary"] = layout.to_json(summary)
        finally:
            if self._file:
                self._file.close()

    def _opened(self) -> Any:
        if not self._file:
            self._file = h5py.File(self.path, "r+", libver="earliest", locking=False, rdcc_nbytes=0)
        return self._file

    def _check_room(self, size: int) -> None:
        if shutil.disk_usage(self.path.parent).free < size + SPARE_BYTES:
            raise OSError(errno.ENOSPC, "the disk is full; the records written so far are kept", str(self.path))

    def _change_part(self, waveform: Waveform, antennas: int, epoch: int) -> None:
        """Go to the group for this waveform. There is more than one only if the receiver finds another signal."""
        key = _part_key(waveform)
        if key not in self._parts:
            self._check_room(waveform.pilots.nbytes)
            file, name = self._opened(), layout.part_name(len(self._parts))
            if not self._parts:
                file.attrs["epoch"] = self._epoch = epoch
            _create_part(file.require_group(name), waveform, antennas)
            file.flush()
            self._parts[key] = name
        self._group, self._waveform, self._statistics = self._parts[key], waveform, (None, {})

    def _statistics_columns(self, statistics: ChannelStatistics | None, waveform: Waveform) -> dict[str, Any]:
        if statistics is None:
            return {}
        if statistics is not self._statistics[0]:
            kept = np.sort(np.argsort(-statistics.powers, kind="stable")[: layout.MAX_PATHS])
            paths = np.full((2, layout.MAX_PATHS), np.nan)
            paths[:, : len(kept)] = statistics.delays[kept], statistics.powers[kept]
            names = ("noise_variance", "signal_power", "delay_spread", "doppler_spread")
            columns = {name: getattr(statistics, name) for name in names}
            columns |= {"path_delays": paths[0], "path_powers": paths[1]}
            self._statistics = statistics, columns | {"profile_powers": _rebinned(statistics, _bin_edges(waveform))}
        return self._statistics[1]


@lru_cache(maxsize=64)
def _part_key(waveform: Waveform) -> str:
    """Bursts may each have settings of their own, and share a part as long as their responses have one shape."""
    shape, shared = (waveform.transmitters, waveform.carriers), waveform.burst and waveform.beams is None
    return layout.to_json([waveform.standard, shape if shared else waveform.parameters])


def _bin_edges(waveform: Waveform) -> FloatArray:
    return np.linspace(waveform.delay_window.start, waveform.delay_window.stop, layout.PROFILE_BINS + 1)


def _rebinned(statistics: ChannelStatistics, edges: FloatArray) -> FloatArray:
    """Share each of the profile's bins among the file's, which are the same for every method."""
    delays = np.asarray(statistics.profile_delays, float)
    if len(delays) < 2:
        return np.full(len(edges) - 1, np.nan)
    own_edges = np.concatenate([delays[:1], (delays[1:] + delays[:-1]) / 2, delays[-1:]])
    own_edges[[0, -1]] = 2 * delays[[0, -1]] - own_edges[[1, -2]]
    return np.diff(np.interp(edges, own_edges, np.cumsum(np.append(0.0, statistics.profile_powers))))


def _create_part(group: Any, waveform: Waveform, antennas: int) -> None:
    described = group.create_group("waveform")
    names = *layout.WAVEFORM_SETTINGS, *layout.LATER_SETTINGS
    described.attrs["settings"] = layout.to_json({name: getattr(waveform, name) for name in names})
    for name in layout.WAVEFORM_ARRAYS:
        array = getattr(waveform, name)
        described.create_dataset(name, data=array.view("u1") if array.dtype == bool else array, compression="gzip")
    edges = _bin_edges(waveform)
    axes = {"carrier_frequencies": (waveform.carriers * waveform.carrier_spacing, "Hz")}
    for name, (values, unit) in (axes | {"profile_delays": ((edges[1:] + edges[:-1]) / 2, "s")}).items():
        group.create_dataset(name, data=values).attrs["unit"] = unit
    for name, shape in layout.row_shapes(waveform, antennas).items():
        kind, further_axes, unit = layout.COLUMNS[name]
        rows = min(max(CHUNK_BYTES // np.dtype((kind, shape)).itemsize, 1), MOST_CHUNK_ROWS)
        dataset = group.create_dataset(name, (0, *shape), kind, maxshape=(None, *shape), chunks=(rows, *shape))
        dataset.attrs.update(axes=", ".join(("record", *further_axes)), unit=unit)
    tracks = group.create_group("tracks")
    for name, (kind, unit) in layout.TRACK_COLUMNS.items():
        tracks.create_dataset(name, (0,), kind, maxshape=(None,), chunks=(TRACK_CHUNK_ROWS,)).attrs["unit"] = unit
