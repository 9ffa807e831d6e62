"""The channel estimator block."""

from functools import lru_cache, partial
from typing import Any

import numpy as np

from sparsechan.blocks.base import checked_antennas, symbols_in_buffer, vectors
from sparsechan.blocks.batches import Batch, BatchBlock, Tags
from sparsechan.blocks.blas import OneBlasThread
from sparsechan.blocks.cfr import CFR, STOCK_TAPS, CfrWriter, channel_tags
from sparsechan.blocks.pilot_extractor import KEPT_LAYOUTS, pilot_width
from sparsechan.blocks.tags import FRAME, make_frame
from sparsechan.estimation.interface import batch_length, whole_batches
from sparsechan.estimation.methods.lookup import Method
from sparsechan.link.estimation import make_estimation
from sparsechan.link.run import Run
from sparsechan.link.stamps import FrameTag
from sparsechan.sync.interface import Symbols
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
        self._stage = make_estimation(
            waveform, self.antennas, report_interval, partial(self.publish, "paths"), method, lookahead,
            decision_directed, **options,
        )  # fmt: skip
        self.size_buffers(buffered := symbols_in_buffer(waveform, self.antennas, self._stage.lookahead(waveform)))
        self._writer = CfrWriter(remember=buffered)
        self._width = lru_cache(maxsize=KEPT_LAYOUTS)(pilot_width)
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
        frame, width = batch.frame, self._width(batch.waveform)
        values: Any = batch.inputs[: self.antennas]  # Each antenna's stay in their own buffer.
        place = batch.waveform, batch.first, frame.sample, frame.carrier_offset_hz, 0.0, batch.resumed
        run = Run(Symbols(values, *place, header=frame.header), frame)
        run.pilots = [own[:, :width] for own in batch.inputs[self.antennas :]]
        if feedback := self._stage.estimate([run]):
            feedback(None, True)
        replaced = [CFR, STOCK_TAPS] if self.stock_tag else [CFR]
        if run.frame is not frame:
            replaced.append(FRAME)
            batch.frame, value = run.frame, make_frame(run.frame, self.waveform)
            for antenna in range(self.antennas):
                self.gateway.add_item_tag(antenna, batch.offset, FRAME, value)
        for antenna, (own, output) in enumerate(zip(run.symbols.values, outputs, strict=True)):
            output[...] = own
            self.forward_tags(batch, antenna, [antenna], without=replaced)
        for antenna, at, key, value in channel_tags(self._writer, run.channels, run.frame, batch.first, self.stock_tag):
            self.gateway.add_item_tag(antenna, batch.offset + at, key, value)
