"""The soft demapper block."""

import numpy as np
import pmt

from gnuradio import gr
from sparsechan.blocks.base import Block, cell_ports, checked_waveform, samples_in_buffer, symbols_in_buffer
from sparsechan.blocks.tags import END, FRAME, read_frame
from sparsechan.checks import one_of
from sparsechan.equalization.demapper import soft_bits
from sparsechan.link.stamps import FrameTag
from sparsechan.waveform import Waveform
from sparsechan.waveform.constellation import BITS_PER_POINT, bits_per_point


class soft_demapper(Block, gr.basic_block):
    """Turns one stream's cells and noise into the log-likelihood ratios of its data cells' bits, as floats.

    Positive means 1, as GNU Radio's decoders expect. The order is by symbol, by rising carrier, by bit. A symbol's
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
        self._unsent = np.zeros(0, np.float32)

    def set_constellation(self, constellation: str | None) -> None:
        if constellation is None and self.waveform.constellation is None:
            names = ", ".join(BITS_PER_POINT)
            raise ValueError(f"{self.waveform.name} names no constellation; set `constellation` to one of {names}")
        self.constellation = None if constellation is None else one_of("constellation", constellation, BITS_PER_POINT)

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        return [0 if len(self._unsent) else 1] * ninputs

    def general_work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        if not len(self._unsent):
            self.gateway.consume_each(self._demap(*input_items))
        count = min(len(self._unsent), len(output_items[0]))
        output_items[0][:count], self._unsent = self._unsent[:count], self._unsent[count:]
        return count

    def _demap(self, cells: np.ndarray, noise: np.ndarray) -> int:
        """Prepare the bits up to the frame's end, and return how many symbols that took."""
        start, count = self.gateway.nitems_read(0), min(len(cells), len(noise))
        self._place %= self._frame.symbols
        for tag in self.gateway.get_tags_in_range(0, start, start + count, FRAME):
            if tag.offset == start:
                self._frame = read_frame(tag.value, self.waveform)
                self._place = self._frame.first
            else:
                count = min(count, tag.offset - start)
        waveform, count = self._frame.waveform, min(count, self._frame.symbols - self._place)
        constellation = self.constellation or waveform.constellation or self.waveform.constellation or ""
        data = waveform.data[waveform.rows(self._place + np.arange(count))]
        self._unsent = soft_bits(cells[:count][data], noise[:count][data], constellation)
        for tag in self.gateway.get_tags_in_range(0, start, start + count):
            if not pmt.eq(tag.key, END):
                bits_before = np.count_nonzero(data[: tag.offset - start]) * bits_per_point(constellation)
                self.gateway.add_item_tag(0, self.gateway.nitems_written(0) + bits_before, tag.key, tag.value)
        self._place += count
        return count
