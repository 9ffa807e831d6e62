"""The channel estimator block."""

from functools import lru_cache, partial
from typing import Any

import numpy as np

from sparsechan.blocks.base import checked_antennas, symbols_in_buffer, vectors
from sparsechan.blocks.batches import Batch, BatchBlock, Tags
from sparsechan.blocks.blas import OneBlasThread
from sparsechan.blocks.cfr import CFR, STOCK_TAPS, CfrWriter, channel_tags
from sparsechan.blocks.pilot_extractor import pilot_width
from sparsechan.blocks.tags import FRAME, make_frame
from sparsechan.estimation.interface import batch_length, whole_batches
from sparsechan.estimation.methods.lookup import Method
from sparsechan.link.stages import Estimation, PerAntenna
from sparsechan.link.stamps import FrameTag
from sparsechan.standards import has_headers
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
        method: Method = "auto",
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
        self._has_headers = has_headers(waveform)
        self._stage = Estimation(
            waveform, self.antennas, report_interval, partial(self.publish, "paths"), method, lookahead,
            decision_directed, **options,
        )  # fmt: skip
        self.size_buffers(buffered := symbols_in_buffer(waveform, self.antennas, self._stage.lookahead(waveform)))
        self._writer = CfrWriter(remember=buffered)
        self._width = lru_cache(maxsize=1)(pilot_width)
        self.add_message_port("paths")

    def set_method(self, method: Method) -> None:
        """Change the method from the next batch on. The new one starts to learn afresh."""
        self._stage.set_method(method)
        self.method = method

    def batch_size(self, offset: int, frame: FrameTag, first: int) -> int:
        return batch_length(first, frame.symbols, self._stage.lookahead(frame.waveform))

    def run_size(self, tags: list[Tags], offset: int, frame: FrameTag, first: int, count: int, most: int) -> int:
        return max(whole_batches(first, most, frame.symbols, self._stage.lookahead(frame.waveform)), count)

    def process(self, batch: Batch, outputs: list[np.ndarray]) -> None:
        symbols: PerAntenna = batch.inputs[: self.antennas]
        replaced = [CFR, STOCK_TAPS] if self.stock_tag else [CFR]
        if not self._has_headers:
            pilots = [own[:, : self._width(batch.waveform)] for own in batch.inputs[self.antennas :]]
            symbols, channels, _ = self._stage.estimate(symbols, batch.frame, batch.first, batch.resumed, pilots)
        elif run := self._stage.estimate_burst(symbols, batch.frame, batch.first):
            symbols, channels, batch.frame = run.symbols.values, run.channels, run.frame
            replaced.append(FRAME)
            value = make_frame(batch.frame, self.waveform)
            for antenna in range(self.antennas):
                self.gateway.add_item_tag(antenna, batch.offset, FRAME, value)
        else:
            channels = []
        for antenna, (own, output) in enumerate(zip(symbols, outputs, strict=True)):
            output[...] = own
            self.forward_tags(batch, antenna, [antenna], without=replaced)
        for antenna, at, key, value in channel_tags(self._writer, channels, batch.frame, batch.first, self.stock_tag):
            self.gateway.add_item_tag(antenna, batch.offset + at, key, value)
