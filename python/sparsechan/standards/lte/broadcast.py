"""The master information block (MIB) on the broadcast channel (TS 36.211, 6.6; TS 36.212, 5.3.1; TS 36.331)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.coding.convolutional import ConvolutionalCode
from sparsechan.coding.crc import crc16
from sparsechan.coding.interleavers import convolutional_buffer
from sparsechan.coding.scrambling import gold, qpsk
from sparsechan.standards.lte.cell import BANDWIDTHS, CENTRAL_PRB, Cell, central_carriers
from sparsechan.standards.lte.channels import weighted
from sparsechan.waveform import Waveform

CODE = ConvolutionalCode(outputs=3)
CRC_MASKS = {1: 0x0000, 2: 0xFFFF, 4: 0x5555}  # By the number of ports.
WORD_BITS = 40
CODED_BITS = CODE.outputs * WORD_BITS
PERIOD = 4  # Frames that send the same MIB, each with its own scrambling.
PHICH_RESOURCES = ("1/6", "1/2", "1", "2")
# Words that may be tried against the checksum. They must also state the known bandwidth and end in the zeros that
# terrestrial cells send, so noise passes this list a tenth as often as it passes the four likeliest words.
LIST_LENGTH = 32
SPARE_BITS = 0x0F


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

    @property
    def frame_number(self) -> int:
        return (int.from_bytes(self.payload, "big") >> 10 & 255) * PERIOD + self.place

    def later(self, frames: int) -> "Mib":
        """The one that is sent so many frames later."""
        periods, place = divmod(self.frame_number + frames, PERIOD)
        value = int.from_bytes(self.payload, "big") & ~(255 << 10) | periods % 256 << 10
        return Mib(value.to_bytes(3, "big"), place)

    def fields(self) -> dict[str, Any]:
        value = int.from_bytes(self.payload, "big")
        return {
            "frame_number": self.frame_number,
            "prb": self.prb,
            "phich_duration": "extended" if value >> 20 & 1 else "normal",
            "phich_resource": PHICH_RESOURCES[value >> 18 & 3],
        }


class BroadcastChannel:
    """The coding of one cell's MIB. Its resource elements are at those `rows` and `carriers` of a frame."""

    def __init__(self, cell: Cell) -> None:
        self._mask, self._prb = CRC_MASKS[cell.ports], cell.prb
        rows, columns = np.nonzero(cell.pbch_elements())
        self.rows, self.carriers = cell.pbch_rows[rows], central_carriers(CENTRAL_PRB)[columns]
        self._scrambling = gold(cell.cell_id, PERIOD * 2 * len(rows)).reshape(PERIOD, -1)
        self._sources = np.resize(convolutional_buffer(WORD_BITS, CODE.outputs), self._scrambling.shape)
        self._signs = 2.0 * self._scrambling - 1
        self._bins = (self._sources + CODED_BITS * np.arange(PERIOD)[:, None]).ravel()

    def encode(self, mib: Mib) -> ComplexArray:
        """Return the elements of the frame that `mib` is for."""
        word = np.unpackbits(np.frombuffer(mib.payload + self._checksum(mib.payload), np.uint8))
        coded = CODE.encode(word, tail_biting=True)
        return qpsk(coded[self._sources[mib.place]] ^ self._scrambling[mib.place])

    def soft_bits(self, cells: ComplexArray, noise: FloatArray) -> FloatArray:
        """Return soft[place, coded bit] of a frame's elements, for each place that it may have in the period."""
        received = weighted(cells, noise) * self._signs
        return np.bincount(self._bins, received.ravel()).reshape(PERIOD, CODED_BITS)

    def decode(self, soft: FloatArray, places: slice = slice(0, PERIOD)) -> Mib | None:
        """Return the MIB in `soft[place, coded bit]` whose checksum passes, if there is one at those `places`."""
        words, metrics = CODE.decode_tail_biting(soft[places])
        for rank in (-metrics).argsort().tolist():
            place = places.start + rank
            word = np.packbits(words[rank]).tobytes()
            # Silence decodes to zeros, and their checksum is zero too.
            heard = np.count_nonzero(soft[place]) > WORD_BITS
            checked = word[3:] == self._checksum(word[:3]) or not any(word)  # Test models mask no checksum.
            if heard and checked and word[0] >> 5 < len(BANDWIDTHS):
                return Mib(word[:3], int(place))
        return None

    def decode_further(self, soft: FloatArray) -> Mib | None:
        """Look among the runners-up, for a MIB that states the cell's bandwidth. That gains about 1 dB."""
        words, metrics = CODE.decode_tail_biting(soft, LIST_LENGTH)
        ranks, bandwidth = (-metrics).argsort()[:LIST_LENGTH], BANDWIDTHS.index(self._prb)
        for place, word in zip((ranks // LIST_LENGTH).tolist(), map(bytes, np.packbits(words[ranks], 1)), strict=True):
            likely = word[0] >> 5 == bandwidth and not word[2] & SPARE_BITS
            if likely and word[3:] == self._checksum(word[:3]) and np.count_nonzero(soft[place]) > WORD_BITS:
                return Mib(word[:3], place)
        return None

    def _checksum(self, payload: bytes) -> bytes:
        return (crc16(payload) ^ self._mask).to_bytes(2, "big")


def mib_elements(waveform: Waveform) -> np.ndarray:
    """Where the broadcast channel lies: [symbol, fft_len]."""
    channel, mask = BroadcastChannel(Cell.of(waveform)), np.zeros(waveform.data.shape, bool)
    mask[channel.rows, channel.carriers + waveform.fft_len // 2] = True
    return mask
