"""The frame decoder block."""

from functools import partial

import numpy as np

from sparsechan.blocks.batches import Batch, cell_reader
from sparsechan.blocks.tallies import FrameTally
from sparsechan.standards import standard_named
from sparsechan.standards.interface import FrameDecoder
from sparsechan.waveform import Waveform


class frame_decoder(cell_reader):
    """Decodes what the standard protects with a checksum, such as LTE's MIB, from the equalizer's cells and noise.

    Each frame is a PDU on the message port `frames`, whether or not its `crc_ok` is true. A waveform without a
    checksum gives none.
    """

    def __init__(self, waveform: Waveform) -> None:
        super().__init__("frame_decoder", waveform)
        self._make = standard_named(waveform.standard).decoder
        self._decoder: FrameDecoder | None = None
        self._made_for: Waveform | None = None
        self._tally = FrameTally(partial(self.publish, "frames"))
        self.add_message_port("frames")

    def take(self, batch: Batch) -> None:
        if self._make is None:
            return
        if self._decoder is None or batch.waveform is not self._made_for or batch.resumed:
            self._decoder, self._made_for = self._make(batch.waveform), batch.waveform
        cells, noise = batch.inputs[: self.streams], batch.inputs[self.streams :]
        for frame in self._decoder.push(_joined(cells), _joined(noise), batch.first):
            self._tally.add(frame, batch.frame.time_of(0))


def _joined(streams: list[np.ndarray]) -> np.ndarray:
    return streams[0][None] if len(streams) == 1 else np.array(streams)
