"""The Qt sink."""

import numpy as np
from PyQt5 import QtWidgets

from sparsechan.blocks.batches import Batch, channel_reader
from sparsechan.blocks.display.history import Glimpse, row_at
from sparsechan.blocks.display.window import ChannelWindow
from sparsechan.checks import real_number
from sparsechan.waveform import Waveform


class channel_sink(channel_reader):
    """Show each antenna's response, the delay profile with its paths, a waterfall and the SNR, from `cfr` tags.

    The waterfall and the SNR go back `history` seconds of signal. The plots are redrawn every `update_period` seconds,
    or less often if that would slow the receiver. Put `widget` in a Qt layout.
    """

    def __init__(self, waveform: Waveform, antennas: int, history: float = 5.0, update_period: float = 0.1) -> None:
        if QtWidgets.QApplication.instance() is None:
            raise ValueError("channel_sink needs a QApplication; in Companion, set Generate Options to QT GUI")
        super().__init__("channel_sink", waveform, antennas)
        self.widget = ChannelWindow(waveform, antennas, _history(history), _update_period(update_period))
        self._row: int | None = None
        self._locks = 0

    def set_history_seconds(self, history: float) -> None:
        """Change `history`. The plainer name is GNU Radio's own, for something else."""
        self.widget.span = _history(history)

    def set_update_period(self, update_period: float) -> None:
        self.widget.update_period = _update_period(update_period)

    def take(self, batch: Batch) -> None:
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


def _history(seconds: float) -> float:
    return real_number("history", seconds, 0.01, 86400)


def _update_period(seconds: float) -> float:
    return real_number("update_period", seconds, 0.01, 60)
