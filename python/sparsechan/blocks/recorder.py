"""The channel recorder block."""

import os
from collections.abc import Mapping
from typing import Any

from sparsechan.analysis.paths.follower import Follower
from sparsechan.analysis.paths.following import Update
from sparsechan.blocks.batches import Batch, channel_reader
from sparsechan.blocks.path_tracker import NoteLogger
from sparsechan.link.recorder import Recorder
from sparsechan.waveform import Waveform


class channel_recorder(channel_reader):
    """Writes the channel estimates on each antenna's tagged symbols to an HDF5 file; `read_channels` reads it.

    interval  the signal time between records, in seconds; 0 keeps to about 10 MB for each second of signal.
              The first symbol after each new lock, and so of each burst, is always recorded.
    force     overwrite the file if it exists
    settings  anything fit for JSON that should be kept with the estimates
    array, calibration  as for `path_tracker`. With an array, or "none", the file also gets the tracks of the paths.
    """

    def __init__(
        self,
        waveform: Waveform,
        antennas: int,
        path: str | os.PathLike[str],
        interval: float | str = 0.0,
        force: bool = False,
        settings: Mapping[str, Any] | None = None,
        array: Any = None,
        calibration: Any = None,
    ) -> None:
        super().__init__("channel_recorder", waveform, antennas)
        follows = array is not None and not (isinstance(array, str) and not array)
        if calibration and not follows:
            raise ValueError("a calibration is for following paths, so it needs an array")
        self._follower = Follower(self.antennas, array, calibration) if follows else None
        self.recorder = Recorder(self.antennas, path, interval, force, settings)
        if self._follower:
            self._follower.listeners += [self.keep_tracks, NoteLogger(self)]

    def take(self, batch: Batch) -> None:
        if self._follower and batch.channel is not None:
            self._follower.take(batch.frame, batch.first, [batch.channel], batch.resumed)
        if self.recorder.is_due(batch.frame, batch.first, batch.count, batch.resumed) and batch.channel is not None:
            self.recorder.add(batch.frame, batch.first, batch.channel)

    def finish(self) -> None:
        try:
            if self._follower:
                self._follower.close()
        finally:
            self.recorder.writer.close()

    def keep_tracks(self, update: Update) -> None:
        self.recorder.writer.add_tracks(update.waveform, update.tracks, update.epoch)
