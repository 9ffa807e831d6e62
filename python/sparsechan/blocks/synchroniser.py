"""The synchroniser block."""

from functools import partial

import numpy as np

from sparsechan.blocks.base import Group, checked_antennas, checked_waveform, symbols_in_buffer, vectors
from sparsechan.blocks.chunks import Chunk
from sparsechan.blocks.relay import RelaySink, RelaySource
from sparsechan.blocks.tags import check_width, make_frame
from sparsechan.link.stamps import FrameTag
from sparsechan.link.stream import RadioStream
from sparsechan.sync.interface import Symbols
from sparsechan.waveform import Waveform


class synchroniser(Group):
    """Finds the frames in each antenna's samples, and gives their symbols as vectors of `fft_len`, with `frame` tags.

    It resamples if `input_rate`, or an `rx_rate` tag, is not the waveform's rate. `rx_time` and `rx_freq` tags tell it
    the time, and of gaps and retunes. Locks, losses, gaps and retunes are reported on the message port `sync`.
    Without `front_end`, a radio's tones, IQ imbalance and misaligned antennas are left as they are.
    """

    def __init__(
        self, waveform: Waveform, antennas: int, input_rate: float | None = None, front_end: bool = True
    ) -> None:
        self.waveform, self.antennas = checked_waveform(waveform), checked_antennas(antennas)
        ports = vectors(waveform.fft_len, self.antennas)
        super().__init__("synchroniser", [np.complex64] * self.antennas, ports)
        self._source = RelaySource("synchroniser_source", ports, symbols_in_buffer(waveform, self.antennas))
        report = partial(self._source.put_message, "sync")
        stream = RadioStream(waveform, self.antennas, input_rate, self._send, report, front_end=front_end)
        self._source.add_message_port("sync")
        self.pass_messages(self._source, "sync")
        self.join(self, RelaySink("synchroniser", stream, self._source), self.antennas)
        self.join(self._source, self, self.antennas)

    def _send(self, symbols: Symbols, frame: FrameTag) -> None:
        check_width(symbols.waveform, self.waveform)
        chunk = Chunk.of(symbols.values)
        if symbols.first == frame.first:
            chunk.start_frame(make_frame(frame, self.waveform))
        self._source.put(chunk)
