"""The channel estimator block."""

from functools import partial
from typing import Any

import numpy as np

from sparsechan.blocks.base import checked_antennas, symbols_in_buffer, vectors
from sparsechan.blocks.batches import Batch, BatchBlock
from sparsechan.blocks.blas import OneBlasThread
from sparsechan.blocks.cfr import CFR, STOCK_TAPS, CfrWriter, channel_tags
from sparsechan.blocks.pilot_extractor import pilot_width
from sparsechan.blocks.tags import FrameTag
from sparsechan.blocks.tallies import ChannelTally
from sparsechan.estimation.grid import make_estimator
from sparsechan.estimation.interface import StreamEstimator, batch_length
from sparsechan.waveform import Waveform


class channel_estimator(OneBlasThread, BatchBlock):
    """Takes each antenna's symbols and then each one's pilots, and gives the symbols again with `cfr` tags.

    `method`, `lookahead`, `decision_directed` and `options` are as in `estimate_grid`. With `stock_tag` it also writes
    `ofdm_sync_chan_taps`. The message port `paths` reports once in `report_interval` seconds of signal.
    """

    def __init__(
        self,
        waveform: Waveform,
        antennas: int,
        method: str = "auto",
        lookahead: int | None = None,
        decision_directed: bool = False,
        stock_tag: bool = False,
        report_interval: float = 0.1,
        **options: Any,
    ) -> None:
        self.antennas, width = checked_antennas(antennas), pilot_width(waveform)
        symbols = vectors(waveform.fft_len, self.antennas)
        super().__init__("channel_estimator", waveform, symbols + vectors(width, self.antennas), symbols)
        self.method, self.stock_tag, self.tagged_ports = method, bool(stock_tag), self.antennas
        self._make = partial(make_estimator, lookahead=lookahead, decision_directed=decision_directed)
        self._options = {method: options}
        self._estimator = self._make(waveform, self.antennas, method, **options)
        self._made_for, self._width = (waveform, method), width
        self._last_used: StreamEstimator | None = None
        self.size_buffers(symbols_in_buffer(waveform, self.antennas, self._estimator.lookahead))
        self._writer = CfrWriter(remember=True)
        self._tally = ChannelTally(self.antennas, report_interval, partial(self.publish, "paths"))
        self.add_message_port("paths")

    def set_method(self, method: str) -> None:
        """Change the method from the next batch on. The new one starts to learn afresh."""
        self._make(self._made_for[0], self.antennas, method, **self._options.get(method, {}))
        self.method = method

    def batch_size(self, offset: int, frame: FrameTag, first: int) -> int:
        waveform, method = frame.waveform, self.method
        if (waveform, method) != self._made_for:
            self._estimator = self._make(waveform, self.antennas, method, **self._options.get(method, {}))
            self._made_for, self._width = (waveform, method), pilot_width(waveform)
        return batch_length(first, frame.symbols, self._estimator.lookahead)

    def process(self, batch: Batch, outputs: list[np.ndarray]) -> None:
        symbols, pilots = batch.inputs[: self.antennas], batch.inputs[self.antennas :]
        if batch.resumed and self._estimator is self._last_used:
            self._estimator.interrupt()
        self._last_used = self._estimator
        channels = self._estimator.update([own[:, : self._width] for own in pilots], symbols, batch.first)  # type: ignore[arg-type]
        for antenna, (own, output) in enumerate(zip(symbols, outputs, strict=True)):
            output[...] = own
            self.forward_tags(batch, antenna, [antenna], without=(CFR, STOCK_TAPS) if self.stock_tag else (CFR,))
        offset, first = batch.offset, batch.first
        for channel in channels:
            for antenna, symbol, key, value in channel_tags(self._writer, channel, batch.frame, first, self.stock_tag):
                self.gateway.add_item_tag(antenna, offset + symbol, key, value)
            self._tally.add(channel.statistics, channel.symbols, batch.frame.time_of(first))
            offset, first = offset + channel.symbols, first + channel.symbols
