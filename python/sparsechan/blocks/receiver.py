"""The whole receiver as one hierarchical block. Its outputs, tags and messages are those of the separate blocks."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from gnuradio import blocks
from sparsechan.blocks.base import Group, cell_ports, checked_antennas, checked_waveform, symbols_in_buffer, vectors
from sparsechan.blocks.cfr import CfrWriter, channel_tags
from sparsechan.blocks.chunks import Chunk
from sparsechan.blocks.relay import Gate, RelaySink, RelaySource
from sparsechan.blocks.tags import check_width, make_frame
from sparsechan.channel import ChannelBatch
from sparsechan.equalization.alamouti import stream_count
from sparsechan.estimation.methods.lookup import Method
from sparsechan.link.chain import TOPICS, Chain
from sparsechan.link.detection import for_ports
from sparsechan.link.run import Run
from sparsechan.link.stamps import FrameTag
from sparsechan.link.tallies import TimedFrame
from sparsechan.waveform import Waveform

ChannelTap = Callable[[FrameTag, int, list[ChannelBatch], bool], object]  # Also the first symbol, and `resumed`.


class receiver(Group):
    """Synchronises, estimates, equalizes and decodes. The arguments are those of the separate blocks.

    It takes each antenna's samples, and gives each stream's resource elements, then their noise, then each antenna's
    symbols with `cfr` tags. Any output may be left open. The message ports are `sync`, `paths`, `evm` and `frames`.
    """

    # A flowgraph that knows that it leaves these outputs open may clear them before it starts, to save their work.
    gives_cells = gives_symbols = True

    def __init__(
        self,
        waveform: Waveform,
        antennas: int,
        input_rate: float | None = None,
        method: Method = "auto",
        lookahead: int | None = None,
        decision_directed: bool = False,
        equalizer: str = "auto",
        stock_tag: bool = False,
        report_interval: float = 0.1,
        front_end: bool = True,
        **options: Any,
    ) -> None:
        self.waveform, self.antennas = checked_waveform(waveform), checked_antennas(antennas)
        self.streams, self.method, self.equalizer = stream_count(waveform), method, equalizer
        ports = cell_ports(waveform, self.streams) + vectors(waveform.fft_len, self.antennas)
        super().__init__("receiver", [np.complex64] * self.antennas, ports)
        buffered = symbols_in_buffer(waveform, len(ports))
        self._stock_tag, self._writer = bool(stock_tag), CfrWriter(remember=2 * buffered)
        self._source = RelaySource("receiver_source", ports, buffered)
        self._chain = Chain(
            waveform, self.antennas, self._send, self._source.put_message, input_rate=input_rate, method=method,
            equalizer=equalizer, report_interval=report_interval, lookahead=lookahead,
            decision_directed=decision_directed, front_end=front_end, **options,
        )  # fmt: skip
        self._channel_taps: list[ChannelTap] = []
        self._chain.wants_runs = lambda: bool(self._channel_taps) or any(self._wanted())
        self._chain.wants_cells = lambda: self._wanted()[0]

        self.join(self, RelaySink("receiver", self._chain.stream, self._source, self._chain), self.antennas)
        # Each burst has tags of its own, which cost more than the gates' copies.
        self._gates = [Gate(item, buffered) for item in ports] if waveform.burst else []
        for port, gate in enumerate(self._gates):
            self.connect((self._source, port), gate, (self, port))
        if not self._gates:
            self.join(self._source, self, len(ports))
            first = 0
            for item, alike in itertools.groupby(ports):  # So that any output may be left open.
                count = len(list(alike))
                self.join(self._source, blocks.null_sink(np.dtype(item).itemsize), count, first)
                first += count
        for topic in TOPICS:
            self._source.add_message_port(topic)
            self.pass_messages(self._source, topic)

    def set_method(self, method: Method) -> None:
        """Change the estimation method. The new one starts to learn afresh."""
        self._chain.set_method(method)
        self.method = method

    def set_equalizer(self, equalizer: str) -> None:
        """Change the equalizer's method."""
        self._chain.set_equalizer(equalizer)
        self.equalizer = equalizer

    def summary(self, recent: bool = False) -> dict[str, Any]:
        """Return what was received so far, fit for JSON. SNR and EVM are means, or with `recent` the latest values."""
        return self._chain.summary(recent)

    def _tap_frames(self, take: Callable[[list[TimedFrame]], None]) -> None:
        self._source.taps["frames"] = take

    def _tap_channels(self, take: ChannelTap) -> None:
        """Have `take` called with each run's estimates, which spares the symbols' copies and their tags."""
        self._channel_taps.append(take)

    def _wanted(self) -> tuple[bool, bool]:
        """Whether to give the elements, and whether the symbols."""
        taken = [gate.is_connected for gate in self._gates] or [True] * (2 * self.streams + 1)
        cells, symbols = taken[: 2 * self.streams], taken[2 * self.streams :]
        return self.gives_cells and any(cells), self.gives_symbols and any(symbols)

    def _send(self, run: Run) -> None:
        symbols, cell_count = run.symbols, 2 * self.streams
        check_width(symbols.waveform, self.waveform)
        for take in self._channel_taps:
            take(run.frame, symbols.first, run.channels, symbols.resumed)
        gives_cells, gives_symbols = self._wanted()
        if not (gives_cells or gives_symbols):
            return
        chunk = Chunk(symbols.values.shape[1])
        if gives_cells:
            chunk.items.update(enumerate(for_ports(run.cells, self.streams) + for_ports(run.noise, self.streams)))
        if gives_symbols:
            chunk.items.update(enumerate(symbols.values, cell_count))
            tags = channel_tags(self._writer, run.channels, run.frame, symbols.first, self._stock_tag)
            chunk.tags = [(cell_count + antenna, *rest) for antenna, *rest in tags]  # type: ignore[misc]
        if symbols.first == run.frame.first:
            chunk.start_frame(make_frame(run.frame, self.waveform))
        self._source.put(chunk)
