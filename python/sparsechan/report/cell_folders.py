"""The folder that `cells --out` writes: a channel file and a report for each cell."""

import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sparsechan.channel import ChannelBatch
from sparsechan.link.recorder import Recorder
from sparsechan.link.stamps import FrameTag
from sparsechan.recording.channel_layout import FILE_NAME
from sparsechan.report import REPORT_NAME, described, write_report
from sparsechan.waveform import Waveform


class CellFolders:
    """Call it with a cell's number for that cell's Keeper, which overwrites. `interval` is the recorder's."""

    def __init__(self, folder: Path, waveform: Waveform, recording: Any, interval: float) -> None:
        self._folder, self._waveform, self._recording, self._interval = folder, waveform, recording, interval
        self._taken: dict[Path, _CellFolder] = {}
        self._lock = threading.Lock()

    def __call__(self, cell_id: int) -> "_CellFolder":
        with self._lock:
            path, number = self._folder / f"cell-{cell_id}", 1
            while path in self._taken and not self._taken[path].discarded:  # The same number after a retune.
                number += 1
                path = self._folder / f"cell-{cell_id}-{number}"
            self._taken[path] = _CellFolder(path, self._waveform, self._recording, self._interval)
            return self._taken[path]


class _CellFolder:
    def __init__(self, folder: Path, waveform: Waveform, recording: Any, interval: float) -> None:
        folder.mkdir(exist_ok=True)
        (folder / REPORT_NAME).unlink(missing_ok=True)  # It must not outlive the file that it describes.
        self._folder, self._source, self._waveform, self.discarded = folder, described(recording), waveform, False
        settings = {"recording": self._source}
        self._recorder = Recorder(recording.antennas, folder / FILE_NAME, interval, True, settings)
        self._recorder.expect(recording)

    def add(self, frame: FrameTag, first: int, resumed: bool, channels: Sequence[ChannelBatch]) -> None:
        self._waveform = frame.waveform
        for channel in channels:
            if self._recorder.is_due(frame, first, channel.symbols, resumed):
                self._recorder.add(frame, first, channel)
            first, resumed = first + channel.symbols, False

    def finish(self, summary: dict[str, Any], identity: dict[str, Any]) -> None:
        if identity:
            self._recorder.writer.identify(self._waveform, identity)
        self._recorder.writer.close(summary)
        write_report(self._folder, summary, self._source, np.zeros(0, np.complex64))

    def discard(self) -> None:
        self._recorder.writer.close()
        (self._folder / FILE_NAME).unlink()
        self.discarded = True
