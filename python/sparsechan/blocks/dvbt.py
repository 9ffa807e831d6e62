"""DVB-T: from the equalizer's cells, through the stock decoders, to the transport stream."""

import math
from collections import deque
from typing import Any

import numpy as np
import pmt

from gnuradio import gr
from sparsechan.blocks.base import Block, Group, cell_ports, checked_waveform, symbols_in_buffer
from sparsechan.blocks.dvbt_stock import inner_decoder, outer_decoder
from sparsechan.blocks.tags import FRAME, read_frame
from sparsechan.blocks.values import symbol
from sparsechan.checks import one_of
from sparsechan.standards.dvbt.inner import InnerDecoder, bits_per_symbol
from sparsechan.standards.dvbt.layout import FRAME_SYMBOLS, payload_columns
from sparsechan.standards.dvbt.payload import PACKET_BITS, Payload, PayloadAligner
from sparsechan.waveform import Waveform

SYMBOL_INDEX, SUPERFRAME_START = symbol("symbol_index"), symbol("superframe_start")
SOFT_BUFFER_BYTES = 1 << 19
SYMBOL_CELLS_AT_A_TIME = 1 << 16  # So that their soft bits stay in the cache.


class _PayloadBlock(Block, gr.basic_block):
    """Takes the equalizer's cells and noise. `convert` makes the output for each piece of payload.

    The output always stays in step with the packets, since the stock decoders do not start afresh reliably: after a
    gap, filler completes the unfinished packet.
    """

    def __init__(self, name: str, waveform: Waveform, output: Any) -> None:
        super().__init__(name, cell_ports(waveform, 1), [output])
        self.waveform, self._aligner, self._place = waveform, PayloadAligner(waveform), 0
        self._queue: deque[np.ndarray] = deque()
        self._queued = 0
        self.size_buffers(symbols_in_buffer(waveform, 2))

    def convert(self, payload: Payload) -> np.ndarray:
        raise NotImplementedError

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        return [0 if self._queue else 1] * ninputs

    def general_work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        out, start, taken, done = output_items[0], self.gateway.nitems_read(0), 0, 0
        waiting = min(map(len, input_items))
        while done < len(out) and (self._queue or taken < waiting):
            if not self._queue:
                taken += self._take([port[taken:waiting] for port in input_items], start + taken)
                continue
            piece = self._queue.popleft()
            count = min(len(piece), len(out) - done)
            out[done : done + count] = piece[:count]
            done += count
            if count < len(piece):
                self._queue.appendleft(piece[count:])
        self.gateway.consume_each(taken)
        return done

    def _take(self, inputs: list[np.ndarray], offset: int) -> int:
        """Convert the first few symbols, up to the next `frame` tag at most, and count them."""
        count, resumed = min(len(inputs[0]), SYMBOL_CELLS_AT_A_TIME // self.waveform.fft_len), False
        for tag in self.gateway.get_tags_in_range(0, offset, offset + count, FRAME):
            if tag.offset > offset:
                count = min(count, tag.offset - offset)
            else:
                frame = read_frame(tag.value, self.waveform)
                self._place, resumed = frame.first, frame.resumed
        count = min(count, FRAME_SYMBOLS - self._place)
        for payload in self._aligner.push(inputs[0][:count], inputs[1][:count], self._place, resumed):
            self._queue.append(self.convert(payload))
            self._queued += len(self._queue[-1])
        self._place = (self._place + count) % FRAME_SYMBOLS
        return count


class dvbt_payload(_PayloadBlock):
    """Gives each symbol's payload cells with gr-dtv's tags, as `dtv.dvbt_demod_reference_signals` does."""

    def __init__(self, waveform: Waveform) -> None:
        self._columns = payload_columns(_checked(waveform).fft_len)
        super().__init__("dvbt_payload", waveform, (np.complex64, self._columns.shape[1:]))

    def convert(self, payload: Payload) -> np.ndarray:
        places = payload.first + np.arange(len(payload.cells))
        cells = np.take_along_axis(payload.cells, self._columns[places % len(self._columns)], axis=1)
        if payload.starts:
            self._check_coding(payload)
            bits = bits_per_symbol(self.waveform.fft_len, payload.constellation, payload.code_rate)
            filler = -self._queued % (PACKET_BITS // math.gcd(PACKET_BITS, bits))
            cells, places = np.pad(cells, ((filler, 0), (0, 0))), np.pad(places, (filler, 0))
        if not self._queued:
            self.gateway.add_item_tag(0, 0, SUPERFRAME_START, pmt.from_long(0xAA))
        for offset, place in enumerate(places.tolist(), self._queued):
            self.gateway.add_item_tag(0, offset, SYMBOL_INDEX, pmt.from_long(place))
        return cells

    def _check_coding(self, payload: Payload) -> None:
        for key in ("constellation", "code_rate"):
            if (chosen := self.waveform.parameters[key]) not in (None, sent := getattr(payload, key)):
                raise ValueError(f"the signal's {key} is {sent}, not {chosen}; set that here and in gr-dtv's blocks")


class _SoftDecoder(_PayloadBlock):
    """Gives the bytes that the outer decoder takes. The TPS sets the coding."""

    def __init__(self, waveform: Waveform) -> None:
        super().__init__("dvbt_inner_decoder", _checked(waveform), np.uint8)
        self.gateway.set_min_output_buffer(0, SOFT_BUFFER_BYTES)
        self.gateway.set_max_noutput_items(SOFT_BUFFER_BYTES)

    def convert(self, payload: Payload) -> np.ndarray:
        if payload.starts:
            self._inner = InnerDecoder(self.waveform.fft_len, payload.constellation, payload.code_rate)
        decoded = self._inner.push(payload.cells, payload.noise, payload.first)
        return np.pad(decoded, (-self._queued % (PACKET_BITS // 8), 0)) if payload.starts else decoded


class dvbt_decoder(Group):
    """The equalizer's cells and noise in, the transport stream's bytes out.

    With `decisions="soft"`, the Viterbi decoder weighs each bit by its subcarrier's quality, and the TPS sets the
    coding. With "hard", all decoding is gr-dtv's, and the waveform must name the constellation and the code rate.
    """

    def __init__(self, waveform: Waveform, decisions: str = "soft") -> None:
        if one_of("kind of decisions", decisions, ("soft", "hard")) == "soft":
            inner = [_SoftDecoder(waveform)]
        else:
            inner = [dvbt_payload(waveform), *inner_decoder(waveform)]
        super().__init__("dvbt_decoder", cell_ports(waveform, 1), [np.uint8])
        self.join(self, inner[0], 2)
        self.connect(*inner, *outer_decoder(), self)


def _checked(waveform: Waveform) -> Waveform:
    if checked_waveform(waveform).standard != "dvbt":
        raise ValueError(f"this block takes the preset dvbt, not {waveform.name}")
    return waveform
