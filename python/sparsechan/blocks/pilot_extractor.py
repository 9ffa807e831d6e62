"""The pilot extractor block."""

import numpy as np

from gnuradio import gr
from sparsechan.blocks.base import checked_antennas, checked_waveform, vectors
from sparsechan.blocks.batches import Batch, BatchBlock
from sparsechan.estimation.pilots import PilotLayout
from sparsechan.waveform import Waveform


def pilot_width(waveform: Waveform) -> int:
    """The length of a pilot vector: the most pilots that any of the waveform's symbols holds."""
    return int(np.count_nonzero(checked_waveform(waveform).pilot_places, axis=(0, 2)).max())


class pilot_extractor(BatchBlock):
    """Turns each antenna's symbols into vectors of their pilots, as least-squares observations: received over sent.

    Transmit antenna 0's come first, by rising subcarrier, then antenna 1's. Zeros fill the rest of `pilot_width`.
    """

    def __init__(self, waveform: Waveform, antennas: int) -> None:
        self.antennas, self.width = checked_antennas(antennas), pilot_width(waveform)
        inputs, outputs = vectors(waveform.fft_len, self.antennas), vectors(self.width, self.antennas)
        super().__init__("pilot_extractor", waveform, inputs, outputs)
        self.gateway.set_tag_propagation_policy(gr.TPP_ONE_TO_ONE)
        self._layout = PilotLayout(waveform)

    def process(self, batch: Batch, outputs: list[np.ndarray]) -> None:
        if batch.waveform is not self._layout.waveform:
            self._layout = PilotLayout(batch.waveform)
        if (width := self._layout.width) > self.width:
            raise ValueError(
                f"the signal has {width} pilots in a symbol, but the ports hold {self.width}; "
                f"give this block the synchroniser's waveform"
            )
        for port, (symbols, pilots) in enumerate(zip(batch.inputs, outputs, strict=True)):
            pilots[:, :width] = self._layout.extract(symbols, batch.first, port)
            if width < self.width:
                pilots[:, width:] = 0
