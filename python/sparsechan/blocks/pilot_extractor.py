"""The pilot extractor block."""

from functools import lru_cache

import numpy as np

from gnuradio import gr
from sparsechan.blocks.base import checked_antennas, checked_waveform, vectors
from sparsechan.blocks.batches import Batch, BatchBlock
from sparsechan.estimation.pilots import PilotLayout
from sparsechan.standards import has_headers
from sparsechan.waveform import Waveform

KEPT_LAYOUTS = 32  # Each burst's header may name another waveform.


def pilot_width(waveform: Waveform) -> int:
    """The length of a pilot vector: the most pilots that any of the waveform's symbols holds."""
    return int(np.count_nonzero(checked_waveform(waveform).pilot_places, axis=(0, 2)).max())


class pilot_extractor(BatchBlock):
    """Turns each antenna's symbols into vectors of their pilots, as least-squares observations: received over sent.

    Transmit antenna 0's come first, by rising subcarrier, then antenna 1's. Zeros fill the rest of `pilot_width`.
    A burst whose header names a waveform with more pilots gives the first; its estimator reads the symbols themselves.
    """

    def __init__(self, waveform: Waveform, antennas: int) -> None:
        self.antennas, self.width = checked_antennas(antennas), pilot_width(waveform)
        inputs, outputs = vectors(waveform.fft_len, self.antennas), vectors(self.width, self.antennas)
        super().__init__("pilot_extractor", waveform, inputs, outputs)
        self.gateway.set_tag_propagation_policy(gr.TPP_ONE_TO_ONE)
        self._layout, self._cuts = lru_cache(maxsize=KEPT_LAYOUTS)(PilotLayout), has_headers(waveform)

    def process(self, batch: Batch, outputs: list[np.ndarray]) -> None:
        layout = self._layout(batch.waveform)
        if (width := layout.width) > self.width and not self._cuts:
            raise ValueError(
                f"the signal has {width} pilots in a symbol, but the ports hold {self.width}; "
                f"give this block the synchroniser's waveform"
            )
        for port, (symbols, pilots) in enumerate(zip(batch.inputs, outputs, strict=True)):
            pilots[:, :width] = layout.extract(symbols, batch.first, port)[:, : self.width]
            if width < self.width:
                pilots[:, width:] = 0
