"""The frame decoder block."""

from functools import partial

import numpy as np

from sparsechan.blocks.batches import Batch, cell_reader
from sparsechan.link.detection import Decoding
from sparsechan.link.stamps import FrameTag
from sparsechan.waveform import Waveform


class frame_decoder(cell_reader):
    """Decodes what the standard protects with a checksum, such as LTE's MIB, from the equalizer's outputs.

    Each frame is a PDU on the message port `frames`, whether or not its `crc_ok` is true. A waveform without a
    checksum gives none.
    """

    def __init__(self, waveform: Waveform) -> None:
        super().__init__("frame_decoder", waveform)
        self._stage = Decoding(partial(self.publish, "frames"))
        self.add_message_port("frames")

    def batch_size(self, offset: int, frame: FrameTag, first: int) -> int | None:
        return frame.symbols - first if frame.waveform.burst else None

    def take(self, batch: Batch) -> None:
        cells, noise = batch.inputs[: self.streams], batch.inputs[self.streams :]
        self._stage.count(self._stage.decode(_joined(cells), _joined(noise), batch.frame, batch.first), batch.frame)


def _joined(streams: list[np.ndarray]) -> np.ndarray:
    return streams[0][None] if len(streams) == 1 else np.array(streams)
