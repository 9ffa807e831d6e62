"""The Qt sink."""

from typing import Any

import numpy as np
from PyQt5 import QtWidgets

from sparsechan.analysis.paths.sampling import MAP_SNAPSHOTS, Sampler
from sparsechan.blocks.batches import Batch, channel_reader
from sparsechan.blocks.display.history import Glimpse, row_at
from sparsechan.blocks.display.window import PAGES, ChannelWindow
from sparsechan.blocks.path_tracker import TRACKS, read_tracks
from sparsechan.blocks.values import symbol
from sparsechan.checks import one_of, real_number
from sparsechan.waveform import Waveform

MAP_INTERVAL_S = 0.25


class channel_sink(channel_reader):
    """Show each antenna's response, the delay profile with its paths, a waterfall and the SNR, from `cfr` tags.

    The waterfall and the SNR go back `history` seconds of signal. The plots are redrawn every `update_period` seconds,
    or less often if that would slow the receiver. Put `widget` in a Qt layout.

    The `page` "paths" has the impulse response over time, the delay-Doppler map, and the directions that a
    `path_tracker` sends to the message port `tracks`.
    """

    def __init__(
        self, waveform: Waveform, antennas: int, history: float = 5.0, update_period: float = 0.1, page: str = PAGES[0]
    ) -> None:
        if QtWidgets.QApplication.instance() is None:
            raise ValueError("channel_sink needs a QApplication; in Companion, set Generate Options to QT GUI")
        super().__init__("channel_sink", waveform, antennas)
        page = one_of("page", page, PAGES)
        self.widget = ChannelWindow(waveform, antennas, _history(history), _update_period(update_period), page)
        self._sampler: Sampler | None = None
        self.gateway.message_port_register_in(symbol(TRACKS))
        self.set_msg_handler(symbol(TRACKS), self.take_tracks)
        self._row: int | None = None
        self._locks = 0

    def set_history_seconds(self, history: float) -> None:
        """Change `history`. The plainer name is GNU Radio's own, for something else."""
        self.widget.span = _history(history)

    def set_update_period(self, update_period: float) -> None:
        self.widget.update_period = _update_period(update_period)

    def take_tracks(self, message: Any) -> None:
        if tracks := self.guarded(read_tracks, message):
            self.widget.updates.append(tracks)

    def take(self, batch: Batch) -> None:
        self._sample(batch)
        self._locks += batch.resumed
        time = float(batch.time)
        row = row_at(time, self.widget.span)
        # Most batches fall in a row that is already filled, and their tags are never even decoded.
        if row == self._row or (channel := batch.channel) is None:
            return
        self._row = row
        response = np.matmul(channel.weights[:, :, :1], channel.rows)[:, :, 0]
        frame = batch.frame
        self.widget.inbox.append(
            Glimpse(
                time,
                batch.waveform,
                response,
                channel.statistics,
                frame.frequency_hz,
                frame.carrier_offset_hz,
                self._locks,
            )
        )

    def _sample(self, batch: Batch) -> None:
        """Gather snapshots for the delay-Doppler map, but only while it is shown."""
        if not self.widget.shows_paths or batch.waveform.burst or batch.channel is None:
            self._sampler = None
            return
        self._sampler = self._sampler or Sampler(MAP_INTERVAL_S, most=MAP_SNAPSHOTS)
        for window in self._sampler.take(batch.frame, batch.first, [batch.channel], batch.resumed):
            self.widget.snapshots = window.snapshots


def _history(seconds: float) -> float:
    return real_number("history", seconds, 0.01, 86400)


def _update_period(seconds: float) -> float:
    return real_number("update_period", seconds, 0.01, 60)
