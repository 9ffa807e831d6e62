"""The equalizer block."""

from functools import partial

import numpy as np

from sparsechan.blocks.base import cell_ports, checked_waveform
from sparsechan.blocks.batches import Batch, ChannelBlock, Tags
from sparsechan.blocks.cfr import CFR, STOCK_TAPS
from sparsechan.equalization.alamouti import stream_count
from sparsechan.estimation.results import ChannelBatch
from sparsechan.link.detection import Equalization
from sparsechan.link.stamps import FrameTag
from sparsechan.waveform import Waveform


class equalizer(ChannelBlock):
    """Takes each antenna's symbols with `cfr` tags, and gives each stream's resource elements, then their noise.

    The noise outputs are optional. Elements that hold no data are zero in both. The methods are auto, mrc, irc, zf,
    mmse and alamouti. The port `evm` reports once in `report_interval` seconds, if the constellation is known.
    """

    def __init__(self, waveform: Waveform, antennas: int, method: str = "auto", report_interval: float = 0.1) -> None:
        self.streams = stream_count(checked_waveform(waveform))
        outputs = cell_ports(waveform, self.streams)
        super().__init__("equalizer", waveform, antennas, outputs, fewest_outputs=self.streams)
        self.method = method
        self._stage = Equalization(waveform, self.antennas, report_interval, partial(self.publish, "evm"), method)
        self._in_batches = True
        self._rest_of_run: list[ChannelBatch] = []
        self.add_message_port("evm")

    def set_method(self, method: str) -> None:
        """Change the method from the next batch on."""
        self._stage.set_method(method)
        self.method = method

    def batch_size(self, offset: int, frame: FrameTag, first: int) -> int | None:
        # Interference is learned batch by batch. Where no tag sets the batches, the buffers must not set them either:
        # `auto` then learns none, and `irc` takes one symbol at a time.
        size = super().batch_size(offset, frame, first)
        self._in_batches = size is not None
        return 1 if size is None and self.method == "irc" else size

    def run_size(self, tags: list[Tags], offset: int, frame: FrameTag, first: int, count: int, most: int) -> int:
        if self.ends_together(offset + count):
            self._rest_of_run = self.later_batches(tags, offset + count, offset + most)
        return count + sum(channel.symbols for channel in self._rest_of_run)

    def process(self, batch: Batch, outputs: list[np.ndarray]) -> None:
        cells, noise = outputs[: self.streams], outputs[self.streams :]
        noise += [np.empty(cells[0].shape, np.float32) for _ in range(self.streams - len(noise))]
        if batch.channel is None:
            data = batch.waveform.data[batch.waveform.rows(batch.first + np.arange(batch.count))]
            for own_cells, own_noise in zip(cells, noise, strict=True):
                own_cells[...], own_noise[...] = 0, np.where(data, np.inf, 0)
        else:
            channels, self._rest_of_run = [batch.channel, *self._rest_of_run], []
            frame, first = batch.frame, batch.first
            equalized = self._stage.equalize(batch.inputs, channels, frame, first, (cells, noise), self._in_batches)
            self._stage.measure(*equalized, channels, frame, first)
        self.forward_tags(batch, 0, range(len(outputs)), without=(CFR, STOCK_TAPS))
