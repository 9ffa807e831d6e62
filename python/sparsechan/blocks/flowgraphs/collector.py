"""A replay that keeps all its results in memory, which suits short recordings only."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.blocks.batches import Batch, cell_reader, channel_reader
from sparsechan.blocks.flowgraphs.replay import Replay
from sparsechan.recording import Recording
from sparsechan.waveform import Waveform


@dataclass(frozen=True)
class Collected:
    """The prefixes' times[symbol], response[rx, tx, symbol, fft_len] and cells[stream, symbol, fft_len]."""

    summary: dict[str, Any]
    times: FloatArray
    response: ComplexArray
    cells: ComplexArray


def collect(recording: Recording, waveform: Waveform, **options: Any) -> Collected:
    """Replay with the receiver's `options`. The arrays are empty if nothing is found."""
    replay = Replay(recording, waveform, **options)
    channel, cells = _ChannelCollector(replay.waveform, recording.antennas), _CellCollector(replay.waveform)
    replay.tap_channel(channel)
    replay.tap_cells(cells)
    summary = replay.run()
    if not summary["found"]:
        return Collected(summary, np.zeros(0), np.zeros((0, 0, 0, 0)), np.zeros((0, 0, 0)))
    return Collected(summary, np.array(channel.times), np.concatenate(channel.responses, 2), np.hstack(cells.cells))


class _ChannelCollector(channel_reader):
    def __init__(self, waveform: Waveform, antennas: int) -> None:
        super().__init__("channel_collector", waveform, antennas)
        self.times: list[float] = []
        self.responses: list[ComplexArray] = []

    def take(self, batch: Batch) -> None:
        assert batch.channel is not None
        self.times += [float(batch.frame.time_of(batch.first + symbol)) for symbol in range(batch.count)]
        self.responses.append(batch.channel.response())


class _CellCollector(cell_reader):
    def __init__(self, waveform: Waveform) -> None:
        super().__init__("cell_collector", waveform)
        self.cells: list[ComplexArray] = []

    def take(self, batch: Batch) -> None:
        self.cells.append(np.array(batch.inputs[: self.streams]))
