"""DVB-T: from the equalizer's cells, through the stock decoders, to the transport stream."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pmt

from sparsechan.blocks.base import Group, cell_ports, checked_waveform, symbols_in_buffer
from sparsechan.blocks.chunks import Converter
from sparsechan.blocks.dvbt_stock import inner_decoder, outer_decoder
from sparsechan.blocks.tags import read_frame
from sparsechan.blocks.values import symbol
from sparsechan.checks import one_of
from sparsechan.standards.dvbt.inner import InnerDecoder, bits_per_symbol
from sparsechan.standards.dvbt.layout import FRAME_SYMBOLS, payload_columns
from sparsechan.standards.dvbt.payload import PACKET_BITS, Payload, PayloadAligner
from sparsechan.waveform import Waveform

SYMBOL_INDEX, SUPERFRAME_START = symbol("symbol_index"), symbol("superframe_start")
SOFT_BUFFER_BYTES = 1 << 19
SYMBOL_CELLS_AT_A_TIME = 1 << 16  # So that their soft bits stay in the cache.


class _PayloadBlock(Converter):
    """Takes the equalizer's cells and noise. `take` puts out what comes of each chunk of payload.

    The output always stays in step with the packets, since the stock decoders do not start afresh reliably: after a
    gap, filler completes the unfinished packet.
    """

    def __init__(self, name: str, waveform: Waveform, output: Any) -> None:
        super().__init__(name, cell_ports(waveform, 1), [output])
        self.waveform, self._aligner, self._place = waveform, PayloadAligner(waveform), 0
        self._made = 0
        self.size_buffers(symbols_in_buffer(waveform, 2))

    def take(self, payload: Payload) -> None:
        raise NotImplementedError

    def put(self, items: np.ndarray, tags: Sequence[tuple[int, Any, Any]] = ()) -> None:
        super().put(items, tags)
        self._made += len(items)

    def convert(self, inputs: list[np.ndarray], offset: int) -> int:
        tagged, count = self.frame_tag(offset, min(len(inputs[0]), SYMBOL_CELLS_AT_A_TIME // self.waveform.fft_len))
        resumed = False
        if tagged is not None:
            frame = read_frame(tagged, self.waveform)
            self._place, resumed = frame.first, frame.resumed
        count = min(count, FRAME_SYMBOLS - self._place)
        for payload in self._aligner.push(inputs[0][:count], inputs[1][:count], self._place, resumed):
            self.take(payload)
        self._place = (self._place + count) % FRAME_SYMBOLS
        return count


class dvbt_payload(_PayloadBlock):
    """Gives each symbol's payload cells with gr-dtv's tags, as `dtv.dvbt_demod_reference_signals` does."""

    def __init__(self, waveform: Waveform) -> None:
        self._columns = payload_columns(_checked(waveform).fft_len)
        super().__init__("dvbt_payload", waveform, (np.complex64, self._columns.shape[1:]))

    def take(self, payload: Payload) -> None:
        places = payload.first + np.arange(len(payload.cells))
        cells = np.take_along_axis(payload.cells, self._columns[places % len(self._columns)], axis=1)
        if payload.starts:
            self._check_coding(payload)
            bits = bits_per_symbol(self.waveform.fft_len, payload.constellation, payload.code_rate)
            filler = -self._made % (PACKET_BITS // math.gcd(PACKET_BITS, bits))
            cells, places = np.pad(cells, ((filler, 0), (0, 0))), np.pad(places, (filler, 0))
        tags = [] if self._made else [(0, SUPERFRAME_START, pmt.from_long(0xAA))]
        self.put(cells, tags + [(item, SYMBOL_INDEX, pmt.from_long(at)) for item, at in enumerate(places.tolist())])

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

    def take(self, payload: Payload) -> None:
        if payload.starts:
            self._inner = InnerDecoder(self.waveform.fft_len, payload.constellation, payload.code_rate)
        decoded = self._inner.push(payload.cells, payload.noise, payload.first)
        self.put(np.pad(decoded, (-self._made % (PACKET_BITS // 8), 0)) if payload.starts else decoded)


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
