"""The block that follows paths, and its messages."""

from typing import Any

import numpy as np
import pmt

from sparsechan.analysis.paths.follower import Follower
from sparsechan.analysis.paths.following import LIMITS, Update
from sparsechan.blocks.base import Block
from sparsechan.blocks.batches import Batch, channel_reader
from sparsechan.blocks.memory import from_vector
from sparsechan.blocks.tags import END
from sparsechan.blocks.values import check_version, entry, read_time
from sparsechan.link.stamps import RadioTime
from sparsechan.recording.channel_layout import TRACK_COLUMNS
from sparsechan.recording.channel_tracks import Tracks
from sparsechan.waveform import Waveform

TRACKS, VERSION = "tracks", 1
_VECTORS = [name for name in TRACK_COLUMNS if name not in ("time", "sender")]


class path_tracker(channel_reader):
    """Follows each path's delay, Doppler shift and direction in the antennas' tagged symbols, and publishes `tracks`.

    array        the antennas' positions: a shape such as "line:6.25cm", a file, or [rx, 2 or 3] in metres
    calibration  a file from `sparsechan calibrate`
    frequency    the centre frequency, where the stream has no `rx_freq`
    interval     the signal time between updates, in seconds
    max_doppler  the largest Doppler shift to tell apart; by default 250 Hz, or more if the channel is faster
    wait         hold up the stream rather than skip updates, as suits a recording
    """

    def __init__(
        self, waveform: Waveform, antennas: int, array: Any = None, calibration: Any = None,
        frequency: float | str | None = None, interval: float | str = 0.1, max_paths: int = LIMITS.paths,
        max_doppler: float | str | None = None, wait: bool = False,
    ) -> None:  # fmt: skip
        super().__init__("path_tracker", waveform, antennas)
        self._follower = Follower(self.antennas, array, calibration, frequency, interval, max_paths, max_doppler, wait)
        self._follower.listeners += [NoteLogger(self), self._announce]
        self._wait = bool(wait)
        self.add_message_port(TRACKS)

    def summary(self) -> dict[str, Any]:
        """Return `tracks` as in `replay --json`, with the `notes`."""
        return self._follower.summary() | {"notes": self._follower.notes}

    def take(self, batch: Batch) -> None:
        if batch.channel is not None:
            self._follower.take(batch.frame, batch.first, [batch.channel], batch.resumed)
        if self._wait:
            self._follower.catch_up()
        if any(key is END for _, key, _ in batch.tags[0]):  # By `finish`, the listeners have been told to end.
            self._follower.close()

    def finish(self) -> None:
        self._follower.close()

    def _announce(self, update: Update) -> None:
        self.publish(TRACKS, make_tracks(update) | {"skipped": self._follower.skipped})


class NoteLogger:
    """Puts each note of the updates in a block's log, once."""

    def __init__(self, block: Block) -> None:
        self._block, self._logged = block, set[str]()

    def __call__(self, update: Update) -> None:
        for note in update.tracks.notes:
            if note not in self._logged:
                self._logged.add(note)
                self._block.log("warn", note)


def make_tracks(update: Update) -> dict[str, Any]:
    tracks = update.tracks
    return {
        "version": VERSION,
        "time": RadioTime(update.epoch).after(update.time),
        "sender": "".join(tracks.sender[:1]) or None,
        "notes": "\n".join(tracks.notes) or None,
        **{name: getattr(tracks, name) for name in (*_VECTORS, "excess_delay", "relative_doppler")},
    }


def read_tracks(message: Any) -> Tracks:
    """The paths in a `tracks` message."""
    check_version(message, TRACKS, VERSION)
    if missing := [name for name in (*_VECTORS, "time") if entry(message, name) is None]:
        raise ValueError(f"a `tracks` message has no `{missing[0]}`; connect the port to a Path Tracker's")
    columns = {name: from_vector(entry(message, name)).astype(TRACK_COLUMNS[name][0]) for name in _VECTORS}
    texts = entry(message, "sender"), entry(message, "notes")
    sender, notes = ("" if text is None else pmt.symbol_to_string(text) for text in texts)
    count = len(columns["id"])
    times, senders = np.full(count, float(read_time(entry(message, "time")))), np.full(count, sender)
    return Tracks.joined([Tracks(time=times, sender=senders, notes=tuple(notes.splitlines()), **columns)])
