"""`ofdm_rx`: the replacement for `digital.ofdm_rx`."""

from collections import deque
from typing import Any

import numpy as np
import pmt

from gnuradio import blocks, digital, gr
from sparsechan.arrays import ComplexArray
from sparsechan.blocks.base import Group, checked_antennas, samples_in_buffer
from sparsechan.blocks.chunks import Converter
from sparsechan.blocks.values import symbol
from sparsechan.coding.crc import CRC32_BYTES
from sparsechan.estimation.methods.lookup import Method
from sparsechan.link.bursts import HeaderEstimator
from sparsechan.link.feedback import Burst
from sparsechan.standards.gr_ofdm.format import StockFormat
from sparsechan.standards.gr_ofdm.layout import gr_ofdm
from sparsechan.standards.gr_ofdm.packets import PAYLOAD_SEED, SCRAMBLER_LENGTH, SCRAMBLER_TAPS, packet_format
from sparsechan.waveform import Waveform

CARRIER_OFFSET = symbol("ofdm_sync_carr_offset")


class ofdm_rx(Group):
    """Receives the packets of `digital.ofdm_tx` on `antennas` inputs, and puts out their bytes as a tagged stream.

    The arguments before `antennas` are those of `digital.ofdm_rx`, with the same order and defaults. Each packet's
    first byte is tagged with its length, its number and `ofdm_sync_carr_offset`, and with the first input's own tags
    from the samples of that packet. `method` names the estimator, and `waveform` describes the link.
    """

    def __init__(
        self,
        fft_len: int = 64,
        cp_len: int = 16,
        frame_length_tag_key: str = "frame_length",
        packet_length_tag_key: str = "packet_length",
        packet_num_tag_key: str = "packet_num",
        occupied_carriers: Any = None,
        pilot_carriers: Any = None,
        pilot_symbols: Any = None,
        bps_header: int = 1,
        bps_payload: int = 1,
        sync_word1: Any = None,
        sync_word2: Any = None,
        debug_log: bool = False,
        scramble_bits: bool = False,
        antennas: int = 1,
        method: Method = "auto",
    ) -> None:
        self.waveform = gr_ofdm(
            fft_len=fft_len, cp_len=cp_len, occupied_carriers=occupied_carriers, pilot_carriers=pilot_carriers,
            pilot_symbols=pilot_symbols, sync_word1=sync_word1, sync_word2=sync_word2, bps_header=bps_header,
            bps_payload=bps_payload, scramble_bits=scramble_bits,
        )  # fmt: skip
        if not (isinstance(packet_length_tag_key, str) and packet_length_tag_key):
            raise ValueError(f"packet_length_tag_key must be a name, not {packet_length_tag_key!r}")
        antennas = checked_antennas(antennas)
        super().__init__("ofdm_rx", [np.complex64] * antennas, [np.uint8])
        # Bit by bit, because the stock repacker carries the spare bits of an 8-PSK packet over into the next one.
        soft = _payload_bits(self.waveform, antennas, method, packet_length_tag_key, packet_num_tag_key)
        decisions, packed = digital.binary_slicer_fb(), blocks.repack_bits_bb(1, 8, packet_length_tag_key, True)
        descrambler = digital.additive_scrambler_bb(
            SCRAMBLER_TAPS, PAYLOAD_SEED, SCRAMBLER_LENGTH, 0, 8, packet_length_tag_key
        )
        checked = digital.crc32_bb(True, packet_length_tag_key)
        self.join(self, soft, antennas)
        self.connect(soft, decisions, packed, *([descrambler] if scramble_bits else []), checked, self)
        if debug_log:
            for stage, block in (("demod", decisions), ("pack", packed), ("crc", checked)):
                self.connect(block, blocks.file_sink(gr.sizeof_char, f"post-payload-{stage}.dat"))


class _payload_bits(Converter):
    """IQ in; out, the soft bits of each packet whose header passed, as a tagged stream."""

    def __init__(self, waveform: Waveform, antennas: int, method: Method, length_key: str, number_key: str) -> None:
        super().__init__("ofdm_payload_bits", [np.complex64] * antennas, [np.float32])
        self._waveform, self._synchroniser = waveform, StockFormat.synchroniser(waveform, antennas)
        self._estimator = HeaderEstimator(waveform, antennas, method)
        self._length_key, self._number_key = symbol(length_key), symbol(number_key) if number_key else None
        self._input_tags: deque[Any] = deque()
        self.size_buffers(samples_in_buffer(antennas) // 2)

    def convert(self, inputs: list[ComplexArray], offset: int) -> int:
        tags = self.gateway.get_tags_in_range(0, offset, offset + len(inputs[0]))
        self._input_tags.extend(sorted(tags, key=lambda tag: tag.offset))
        for burst in self._estimator.detect(self._estimator.estimate(self._synchroniser.push(inputs)), paths=False):
            if burst.frames[0].payload:
                self._queue(burst)
        self._take_tags(self._synchroniser.horizon - self._waveform.fft_len)
        return len(inputs[0])

    def _queue(self, burst: Burst) -> None:
        waveform, fields, start = self._waveform, burst.frames[0].fields, int(burst.synchronised.sample)
        cells = burst.attempt.cells[:, burst.span]
        bits = packet_format(waveform).soft_bits(cells, fields["length"] + CRC32_BYTES)
        # The stock receiver removes up to one subcarrier of CFO first, and tags the even number that is left.
        carriers = 2 * round(burst.figures.carrier_offset_hz / waveform.carrier_spacing / 2)
        tags = [(self._length_key, pmt.from_long(len(bits))), (CARRIER_OFFSET, pmt.from_long(carriers))]
        if self._number_key is not None:
            tags.append((self._number_key, pmt.from_long(fields["packet_num"])))
        # A transmitter's tag is on its burst's first sample, which a channel's delay puts before the first path.
        start -= waveform.fft_len
        self._take_tags(start)
        passing = self._take_tags(start + cells.shape[1] * (waveform.fft_len + int(waveform.prefixes[0])))
        ours = {str(key) for key, _ in tags} if passing else ()
        tags += [(tag.key, tag.value) for tag in passing if str(tag.key) not in ours]
        self.put(bits, [(0, *tag) for tag in tags])

    def _take_tags(self, before: int) -> list[Any]:
        taken = []
        while self._input_tags and self._input_tags[0].offset < before:
            taken.append(self._input_tags.popleft())
        return taken
