"""Following paths in a thread of its own, beside the receiver."""

import queue
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sparsechan.analysis.paths.antenna_array import AntennaArray
from sparsechan.analysis.paths.following import LIMITS, Following, Update
from sparsechan.analysis.paths.sampling import Sampler, Window
from sparsechan.channel import ChannelBatch
from sparsechan.checks import quantity
from sparsechan.link.stamps import FrameTag
from sparsechan.link.summary import rounded
from sparsechan.link.tallies import decibels

WAITING_WINDOWS = 8


class Follower:
    """Takes a receiver's estimates, and calls each of its `listeners` with each update, from its own thread.

    When that thread falls behind, windows are skipped, unless the follower is to `wait` for it. The other arguments
    are those of the block `path_tracker`.
    """

    def __init__(
        self, antennas: int, array: Any = None, calibration: Any = None, frequency: float | str | None = None,
        interval: float | str = 0.1, max_paths: int = LIMITS.paths, max_doppler: float | str | None = None,
        wait: bool = False,
    ) -> None:  # fmt: skip
        self.array = AntennaArray(array, calibration, antennas)
        self._sampler, self._wait = Sampler(interval, max_doppler), wait
        self._following = Following(self.array, quantity("frequency", frequency or 0, "Hz") or None, max_paths)
        self.listeners: list[Callable[[Update], None]] = []
        self.latest: Update | None = None
        self.updates = self.skipped = 0
        self.array_notes: dict[str, None] = {}  # In order. It is replaced and never changed, for other threads' sake.
        self._windows: queue.Queue[Window | None] = queue.Queue(WAITING_WINDOWS)
        self._thread: threading.Thread | None = None
        self._error: Exception | None = None

    def take(self, frame: FrameTag, first: int, channels: Sequence[ChannelBatch], resumed: bool) -> None:
        """As `Sampler.take`. It raises what the thread has raised."""
        if self._error:
            raise self._error
        for window in self._sampler.take(frame, first, channels, resumed):
            self._put(window, self._wait)

    def catch_up(self) -> None:
        """Wait until every whole window so far has been delivered."""
        self._windows.join()

    def close(self) -> None:
        """Finish the last window and the thread. `take` starts another."""
        for window in self._sampler.flush():
            self._put(window, wait=True)
        if self._thread:
            self._windows.put(None)
            self._thread.join()
            self._thread = None
        if self._error:
            raise self._error

    @property
    def notes(self) -> list[str]:
        skipped = f"{self.skipped} updates of the paths were skipped to keep up; use a longer interval between them"
        short = self._sampler.has_taken and not self.updates and self._thread is None
        none = "no lock lasted long enough for an update of the paths"
        return [*self.array_notes, *[skipped] * bool(self.skipped), *[none] * short]

    def summary(self) -> dict[str, Any]:
        """The latest update, fit for JSON."""
        rows = []
        if self.latest and len(tracks := self.latest.tracks):
            columns = {
                "id": tracks.id.tolist(),
                "direct": tracks.direct.tolist(),
                "power_db": decibels(tracks.power / tracks.power.max()),
                "excess_delay_s": tracks.excess_delay,
                "relative_doppler_hz": tracks.relative_doppler,
                "azimuth_deg": np.degrees(tracks.azimuth),
                "elevation_deg": np.degrees(tracks.elevation),
            }
            rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        sender = {"sender": str(tracks.sender[0])} if rows and tracks.sender[0] else {}
        return {"updates": self.updates, "skipped": self.skipped, **sender, "latest": rounded(rows)}

    def _put(self, window: Window, wait: bool) -> None:
        if self._thread is None:
            self._thread = threading.Thread(target=self._work, name="sparsechan paths", daemon=True)
            self._thread.start()
        try:
            self._windows.put(window, block=wait)
        except queue.Full:
            self.skipped += 1

    def _work(self) -> None:
        while (window := self._windows.get()) is not None:
            try:
                if not self._error:
                    self._deliver(self._following.update(window))
            except Exception as error:  # The windows must still be taken, or whoever waits for room would hang.
                self._error = error
            self._windows.task_done()
        self._windows.task_done()

    def _deliver(self, update: Update) -> None:
        self.latest, self.updates = update, self.updates + 1
        self.array_notes = self.array_notes | dict.fromkeys(update.tracks.notes)
        for listener in self.listeners:
            listener(update)
