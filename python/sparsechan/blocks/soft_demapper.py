"""The soft demapper block."""

import numpy as np
import pmt

from sparsechan.blocks.base import cell_ports, checked_waveform, samples_in_buffer, symbols_in_buffer
from sparsechan.blocks.chunks import Converter
from sparsechan.blocks.tags import END, read_frame
from sparsechan.checks import one_of
from sparsechan.equalization.demapper import soft_bits
from sparsechan.link.stamps import FrameTag
from sparsechan.waveform import Waveform
from sparsechan.waveform.constellation import BITS_PER_POINT, bits_per_point


class soft_demapper(Converter):
    """Turns one stream's resource elements and noise into the log-likelihood ratios of its data bits, as floats.

    Positive means 1, as GNU Radio's decoders expect. The order is by symbol, by rising subcarrier, by bit. A symbol's
    tags move to its first bit. `constellation` is bpsk, qpsk, 16qam, 64qam or 256qam; by default, the waveform's.
    """

    def __init__(self, waveform: Waveform, constellation: str | None = None) -> None:
        self.waveform = checked_waveform(waveform)
        super().__init__("soft_demapper", cell_ports(waveform, 1), [np.float32])
        self.set_constellation(constellation)
        self.size_buffers(symbols_in_buffer(waveform, 2))
        self.gateway.set_min_output_buffer(0, samples_in_buffer(1))
        self.gateway.set_max_noutput_items(samples_in_buffer(1))
        self._frame, self._place = FrameTag(waveform, waveform.symbols), 0

    def set_constellation(self, constellation: str | None) -> None:
        if constellation is None and self.waveform.constellation is None:
            names = ", ".join(BITS_PER_POINT)
            raise ValueError(f"{self.waveform.name} names no constellation; set `constellation` to one of {names}")
        self.constellation = None if constellation is None else one_of("constellation", constellation, BITS_PER_POINT)

    def convert(self, inputs: list[np.ndarray], offset: int) -> int:
        """Up to the frame's end."""
        (cells, noise), (tagged, count) = inputs, self.frame_tag(offset, len(inputs[0]))
        self._place %= self._frame.symbols
        if tagged is not None:
            self._frame = read_frame(tagged, self.waveform)
            self._place = self._frame.first
        waveform, count = self._frame.waveform, min(count, self._frame.symbols - self._place)
        constellation = self.constellation or waveform.constellation or self.waveform.constellation or ""
        data = waveform.data[waveform.rows(self._place + np.arange(count))]
        tags = [
            (np.count_nonzero(data[: tag.offset - offset]) * bits_per_point(constellation), tag.key, tag.value)
            for tag in self.gateway.get_tags_in_range(0, offset, offset + count)
            if not pmt.eq(tag.key, END)
        ]
        self.put(soft_bits(cells[:count][data], noise[:count][data], constellation), tags)
        self._place += count
        return count
