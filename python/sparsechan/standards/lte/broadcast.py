"""The master information block (MIB) on the broadcast channel (TS 36.211, 6.6; TS 36.212, 5.3.1; TS 36.331)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.coding.convolutional import ConvolutionalCode
from sparsechan.coding.crc import crc16
from sparsechan.coding.interleavers import sub_block_interleaver
from sparsechan.coding.scrambling import gold, qpsk
from sparsechan.standards.interface import Frame
from sparsechan.standards.lte.cell import BANDWIDTHS, CENTRAL_PRB, Cell, central_carriers
from sparsechan.waveform import Waveform

CODE = ConvolutionalCode(outputs=3)
CRC_MASKS = {1: 0x0000, 2: 0xFFFF, 4: 0x5555}  # By the number of ports.
WORD_BITS = 40
CODED_BITS = CODE.outputs * WORD_BITS
PERIOD = 4  # Frames that send the same MIB, each with its own scrambling.
PHICH_RESOURCES = ("1/6", "1/2", "1", "2")
# Words that may be tried against the checksum. They must also state the known bandwidth, one of eight, so noise passes
# this list as seldom as it would four words of any bandwidth.
LIST_LENGTH = 32


@dataclass(frozen=True)
class Mib:
    """The three bytes of a MIB, and the frame's place in their period."""

    payload: bytes
    place: int

    @classmethod
    def of(cls, prb: int, frame_number: int) -> "Mib":
        value = BANDWIDTHS.index(prb) << 21 | PHICH_RESOURCES.index("1") << 18 | (frame_number // PERIOD % 256) << 10
        return cls(value.to_bytes(3, "big"), frame_number % PERIOD)

    @property
    def prb(self) -> int:
        return BANDWIDTHS[self.payload[0] >> 5]

    @property
    def blank(self) -> bool:
        """Test models send only zeros, which say nothing of the ports and would read as six resource blocks."""
        return not any(self.payload)

    def fields(self) -> dict[str, Any]:
        value = int.from_bytes(self.payload, "big")
        return {
            "frame_number": (value >> 10 & 255) * PERIOD + self.place,
            "prb": self.prb,
            "phich_duration": "extended" if value >> 20 & 1 else "normal",
            "phich_resource": PHICH_RESOURCES[value >> 18 & 3],
        }


class BroadcastChannel:
    """The coding of one cell's MIB. `rows[cell]` and `carriers[cell]` say where its cells are in a frame."""

    def __init__(self, cell: Cell) -> None:
        self._mask, self._prb = CRC_MASKS[cell.ports], cell.prb
        rows, columns = np.nonzero(cell.pbch_cells())
        self.rows, self.carriers = cell.pbch_rows[rows], central_carriers(CENTRAL_PRB)[columns]
        self._scrambling = gold(cell.cell_id, PERIOD * 2 * len(rows)).reshape(PERIOD, -1)
        self._sources = np.resize(_interleaved(), self._scrambling.shape)

    def encode(self, mib: Mib) -> ComplexArray:
        """Return the cells of the frame that `mib` is for."""
        word = np.unpackbits(np.frombuffer(mib.payload + self._checksum(mib.payload), np.uint8))
        coded = CODE.encode(word, tail_biting=True)
        return qpsk(coded[self._sources[mib.place]] ^ self._scrambling[mib.place])

    def soft_bits(self, cells: ComplexArray, noise: FloatArray) -> FloatArray:
        """Return soft[place, coded bit] of a frame's cells, for each place that it may have in the period."""
        with np.errstate(all="ignore"):
            weighted = (cells / noise).astype(np.complex128)
        received = np.where(np.isfinite(weighted), weighted, 0).view(np.float64) * (2.0 * self._scrambling - 1)
        return np.array([np.bincount(*pair, CODED_BITS) for pair in zip(self._sources, received, strict=True)])

    def decode(self, soft: FloatArray) -> Mib | None:
        """Return the MIB in `soft[place, coded bit]` whose checksum passes, if there is one."""
        words, metrics = CODE.decode_tail_biting(soft)
        for place in np.argsort(-metrics):
            word = np.packbits(words[place]).tobytes()
            # Silence decodes to zeros, and their checksum is zero too.
            heard = np.count_nonzero(soft[place]) > WORD_BITS
            checked = word[3:] == self._checksum(word[:3]) or not any(word)  # Test models mask no checksum.
            if heard and checked and word[0] >> 5 < len(BANDWIDTHS):
                return Mib(word[:3], int(place))
        return None

    def decode_further(self, soft: FloatArray) -> Mib | None:
        """Look among the runners-up, for a MIB that states the cell's bandwidth. That gains about 1 dB."""
        for place, bits in zip(*CODE.list_tail_biting(soft, LIST_LENGTH), strict=True):
            word = np.packbits(bits).tobytes()
            fits = word[0] >> 5 == BANDWIDTHS.index(self._prb) and word[3:] == self._checksum(word[:3])
            if fits and np.count_nonzero(soft[place]) > WORD_BITS:
                return Mib(word[:3], int(place))
        return None

    def _checksum(self, payload: bytes) -> bytes:
        return (crc16(payload) ^ self._mask).to_bytes(2, "big")


class MibDecoder:
    """Decodes each frame's MIB from that frame alone, so that its checksum tests that frame's channel estimate."""

    def __init__(self, waveform: Waveform) -> None:
        self._channel, self._prb = BroadcastChannel(Cell.of(waveform)), Cell.of(waveform).prb
        self._columns = self._channel.carriers + waveform.fft_len // 2
        self._cells = np.zeros(len(self._columns), np.complex64)
        self._noise = np.zeros(len(self._columns), np.float32)
        self._next_row = -1

    def push(self, cells: ComplexArray, noise: FloatArray, first: int) -> list[Frame]:
        """Take equalized `cells[stream, symbol, fft_len]` from symbol `first` of a frame, and their `noise`."""
        rows, stop = self._channel.rows, first + len(cells[0])
        follows, self._next_row = first == self._next_row, -1
        if stop <= rows[0] or first > rows[-1] or (first > rows[0] and not follows):
            return []
        here = (rows >= first) & (rows < stop)
        places = rows[here] - first, self._columns[here]
        self._cells[here], self._noise[here] = cells[0][places], noise[0][places]
        if stop <= rows[-1]:
            self._next_row = stop
            return []
        soft = self._channel.soft_bits(self._cells, self._noise)
        mib = self._channel.decode(soft) or self._channel.decode_further(soft)
        sent = qpsk(self._cells.view(np.float32) < 0) if mib is None or mib.blank else self._channel.encode(mib)
        error = _evm(self._cells, self._noise, sent)
        quality = {"evm": error} if np.isfinite(error) else {}
        if mib is None:
            return [Frame(False, fields=quality)]
        return [Frame(True, mib.payload, quality if mib.blank and mib.prb != self._prb else mib.fields() | quality)]


def _evm(cells: ComplexArray, noise: FloatArray, sent: ComplexArray) -> float:
    """The cells' error, weighted as the decoder weighs them. The gain is fitted, as networks boost the MIB."""
    with np.errstate(all="ignore"):
        weights = 1 / noise
        gain = (weights @ (cells * sent.conj()).real) / weights.sum()
        return float(np.sqrt(weights @ np.abs(cells / gain - sent) ** 2 / weights.sum()))


def _interleaved() -> IntArray:
    """The coded bits, numbered by input bit and then by generator, in the order in which they are sent."""
    order, outputs = sub_block_interleaver(WORD_BITS), CODE.outputs
    return np.concatenate([outputs * order + output for output in range(outputs)])
