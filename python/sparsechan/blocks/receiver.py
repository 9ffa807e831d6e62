"""The whole receiver as one hierarchical block.

Python blocks in separate threads spend more time handing over the GIL than they gain, so here all stages run in one
thread. The outputs, tags and messages are those of the separate blocks.
"""

import itertools
from functools import partial
from typing import Any

import numpy as np

from gnuradio import blocks
from sparsechan.blocks.base import Group, cell_ports, checked_antennas, checked_waveform, symbols_in_buffer, vectors
from sparsechan.blocks.cfr import CfrWriter, channel_tags
from sparsechan.blocks.front_end import FrontEnd
from sparsechan.blocks.relay import Intake, Outlet, Piece
from sparsechan.blocks.summary import summarise
from sparsechan.blocks.tags import FrameTag, make_frame
from sparsechan.blocks.tallies import ChannelTally, EvmTally, FrameTally
from sparsechan.equalization.alamouti import stream_count
from sparsechan.equalization.equalizer import Equalizer
from sparsechan.estimation.grid import make_estimator
from sparsechan.standards import standard_named
from sparsechan.standards.bursts import BurstStandard
from sparsechan.standards.chain import Reception
from sparsechan.standards.receiver import OverlappedReceiver
from sparsechan.waveform import Waveform

MESSAGE_PORTS = ("sync", "paths", "evm", "frames")


class receiver(Group):
    """Synchronises, estimates, equalizes and decodes. The arguments are those of the separate blocks.

    It takes each antenna's samples, and gives each stream's cells, then their noise, then each antenna's symbols with
    `cfr` tags. Any output may be left open. The message ports are `sync`, `paths`, `evm` and `frames`.
    """

    # A flowgraph that knows that it leaves these outputs open may clear them before it starts, to save their copies.
    gives_cells = gives_symbols = True

    def __init__(
        self,
        waveform: Waveform,
        antennas: int,
        input_rate: float | None = None,
        method: str = "auto",
        lookahead: int | None = None,
        decision_directed: bool = False,
        equalizer: str = "auto",
        stock_tag: bool = False,
        report_interval: float = 0.1,
        **options: Any,
    ) -> None:
        self.waveform, self.antennas = checked_waveform(waveform), checked_antennas(antennas)
        self.streams, self.method, self.equalizer = stream_count(waveform), method, equalizer
        ports = cell_ports(waveform, self.streams) + vectors(waveform.fft_len, self.antennas)
        super().__init__("receiver", [np.complex64] * self.antennas, ports)
        self._options, self._stock_tag, self._writer = {method: options}, bool(stock_tag), CfrWriter(remember=True)
        self._whole_bursts = isinstance(standard_named(waveform.standard), BurstStandard)
        if self._whole_bursts and lookahead is not None:
            raise ValueError(f"{waveform.name} is estimated a whole burst at a time, so leave `lookahead` out")
        tracking = {"lookahead": lookahead, "decision_directed": decision_directed}
        self._tracking: dict[str, Any] = {} if self._whole_bursts else tracking
        self._check(method, equalizer)
        self._chain = OverlappedReceiver(waveform, self.antennas, method, equalizer, **self._tracking, **options)

        self._outlet = Outlet("receiver_outlet", ports, symbols_in_buffer(waveform, len(ports)))
        sync, paths, evm, frames = (partial(self._outlet.put_message, port) for port in MESSAGE_PORTS)
        self._front_end = FrontEnd(
            waveform, self.antennas, input_rate, self._chain, self._take, sync, self._chain.drain
        )
        self._channel = ChannelTally(self.antennas, report_interval, paths)
        self._evm, self._frames = EvmTally(report_interval, evm), FrameTally(frames)
        self._intake = Intake("receiver", self._front_end, self._outlet)

        self.join(self, self._intake, self.antennas)
        self.join(self._outlet, self, len(ports))
        first = 0
        for item, alike in itertools.groupby(ports):  # So that any output may be left open.
            count = len(list(alike))
            self.join(self._outlet, blocks.null_sink(np.dtype(item).itemsize), count, first)
            first += count
        for port in MESSAGE_PORTS:
            self._outlet.add_message_port(port)
            self.pass_messages(self._outlet, port)

    def set_method(self, method: str) -> None:
        """Change the estimation method. The new one starts to learn afresh."""
        self._check(method, self.equalizer)
        with self._intake.turn:
            self._chain.set_method(method, **self._options.get(method, {}))
        self.method = method

    def set_equalizer(self, equalizer: str) -> None:
        """Change the equalizer's method."""
        self._check(self.method, equalizer)
        with self._intake.turn:
            self._chain.set_equalizer(equalizer)
        self.equalizer = equalizer

    def summary(self, recent: bool = False) -> dict[str, Any]:
        """Return what was received so far, fit for JSON. SNR and EVM are means, or with `recent` the latest values."""
        summary = summarise(self._front_end, self._channel, self._evm, self._frames, recent)
        return {**summary, "method": self.method, "equalizer": self.equalizer}

    def _check(self, method: str, equalizer: str) -> None:
        """The chain makes its stages once it has found the signal, which is too late to refuse a setting."""
        Equalizer(self.waveform, self.antennas, equalizer)
        if not self._whole_bursts:
            make_estimator(self.waveform, self.antennas, method, **self._tracking, **self._options.get(method, {}))

    def _take(self, batch: Reception) -> None:
        symbols, tag = batch.symbols, self._front_end.stamp(batch.symbols)
        frame = self._front_end.latest
        assert frame is not None
        time = frame.time_of(symbols.first)
        self._channel.add(batch.channel.statistics, batch.channel.symbols, time)
        for decoded in batch.frames:
            self._frames.add(decoded, frame.time_of(0))
            if symbols.waveform.constellation is None:
                self._evm.add_measured(decoded.fields.get("evm"), time)
        # A short burst's middle symbol may be its header, which has a constellation of its own.
        if not self._whole_bursts or batch.channel.symbols > 2 * (symbols.waveform.training_symbols + 1):
            self._evm.add(batch.cells, batch.noise, symbols.waveform, time)
        if self.gives_cells or self.gives_symbols:
            self._outlet.put(self._piece(batch, frame, tag is not None))

    def _piece(self, batch: Reception, frame: FrameTag, starts_frame: bool) -> Piece:
        symbols, cell_count = batch.symbols, 2 * self.streams
        piece = Piece(batch.channel.symbols)
        if self.gives_cells:
            piece.items.update(enumerate([*batch.cells, *batch.noise]))
        if self.gives_symbols:
            piece.items.update(enumerate(symbols.values, cell_count))
            tags = channel_tags(self._writer, batch.channel, frame, symbols.first, self._stock_tag)
            piece.tags = [(cell_count + antenna, *rest) for antenna, *rest in tags]  # type: ignore[misc]
        if starts_frame:
            piece.start_frame(make_frame(frame, self.waveform))
        return piece
