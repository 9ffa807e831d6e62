"""The receiver's insides for standards whose bursts say their own length, where all stages form one loop."""

from functools import partial

import numpy as np

from gnuradio import blocks
from sparsechan.blocks.base import Group, cell_ports, symbols_in_buffer, vectors
from sparsechan.blocks.cfr import CFR, STOCK_TAPS, CfrWriter, stock_taps
from sparsechan.blocks.front_end import FrontEnd
from sparsechan.blocks.relay import Intake, Outlet, Piece
from sparsechan.blocks.tags import FRAME, make_frame
from sparsechan.blocks.tallies import ChannelTally, EvmTally, FrameTally
from sparsechan.standards.bursts import Burst, BurstReceiver


class BurstChain:
    """Puts its blocks in `group`, and has them give the same outputs, tags and messages as the separate stages."""

    def __init__(
        self, group: Group, finder: BurstReceiver, input_rate: float | None, stock_tag: bool, report_interval: float
    ) -> None:
        self._finder, self._stock_tag = finder, stock_tag
        waveform, antennas = finder.waveform, finder.antennas
        ports = cell_ports(waveform, 1) + vectors(waveform.fft_len, antennas)
        self._outlet = Outlet("receiver_outlet", ports, symbols_in_buffer(waveform, len(ports)))
        intake, post = Intake("receiver", antennas, self._outlet), self._outlet.put_message
        self.front_end = FrontEnd(waveform, antennas, input_rate, finder, self._send, partial(post, "sync"))
        intake.front_end, self._writer = self.front_end, CfrWriter(remember=True)
        self.channel = ChannelTally(antennas, report_interval, partial(post, "paths"))
        self.evm = EvmTally(report_interval, partial(post, "evm"))
        self.frames = FrameTally(partial(post, "frames"))
        for port in ("sync", "paths", "evm", "frames"):
            self._outlet.add_message_port(port)
            group.pass_messages(self._outlet, port)
        group.join(group, intake, antennas)
        group.join(self._outlet, group, len(ports))
        # So that any of the group's outputs may be left open.
        for port, item in enumerate(ports):
            group.connect((self._outlet, port), blocks.null_sink(np.dtype(item).itemsize))
        self.set_method, self.set_equalizer = finder.set_method, finder.set_equalizer

    def _send(self, burst: Burst) -> None:
        waveform, channel = self._finder.waveform, burst.channel
        frame = self.front_end.stamp(burst.symbols)
        assert frame is not None
        piece, value = Piece([burst.cells[0], burst.noise[0], *burst.symbols.values]), make_frame(frame, waveform)
        piece.tags = [(port, 0, FRAME, value) for port in range(len(piece.items))]
        piece.tags += [
            (2 + antenna, 0, CFR, cfr) for antenna, cfr in enumerate(self._writer.write(channel, frame.time))
        ]
        if self._stock_tag:
            taps = stock_taps(channel, waveform.training_symbols)
            piece.tags += [(2 + antenna, symbol, STOCK_TAPS, value) for antenna, symbol, value in taps]
        self._outlet.put(piece)
        self.channel.add(channel.statistics, channel.symbols, frame.time)
        self.frames.add(burst.frame, frame.time)
        if "evm" in burst.frame.fields:
            self.evm.add_measured(burst.frame.fields["evm"], frame.time)
        elif channel.symbols > 2 * (waveform.training_symbols + 1):  # The middle symbol is then past the header.
            self.evm.add(burst.cells, burst.noise, waveform, frame.time)  # type: ignore[arg-type]
