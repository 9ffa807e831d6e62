"""How the stock link puts a header and a packet onto the grid."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.coding.crc import CRC32_BYTES, crc8, crc32_passes, with_crc32
from sparsechan.standards.gr_ofdm.layout import LENGTH_BITS, POINTS, bits_per_point, carrier_sets
from sparsechan.waveform import Waveform

FIELD_MASK = (1 << LENGTH_BITS) - 1  # The length and the packet's number are equally wide.
HEADER_BITS, HEADER_CRC_SEED = 32, 0xFF
SCRAMBLER_TAPS, SCRAMBLER_LENGTH, HEADER_SEED, PAYLOAD_SEED = 0x8A, 7, 0x6F, 0x7F
# A header that fails its CRC-8 is tried again with one of its least certain bits flipped, if its log-likelihood ratio
# is small. The packet's own CRC-32 still has to pass.
REPAIRED_BITS, MAX_REPAIRED_RATIO = 3, 5
SIMULATED_BYTES = 500


@dataclass(frozen=True)
class Header:
    """`length` counts the CRC-32."""

    length: int
    number: int

    def word(self) -> int:
        """The header's bits, first one lowest."""
        crc = crc8(self.length.to_bytes(2, "little") + self.number.to_bytes(2, "little"), HEADER_CRC_SEED)
        return self.length | self.number << LENGTH_BITS | crc << 2 * LENGTH_BITS


def _scrambler(seed: int, count: int) -> IntArray:
    bits, register = [], seed
    for _ in range(count):
        bits.append(register & 1)
        register = register >> 1 | ((register & SCRAMBLER_TAPS).bit_count() & 1) << SCRAMBLER_LENGTH
    return np.array(bits, np.uint8)


class _Mapping:
    """Bits to points and back, first bit lowest."""

    def __init__(self, modulation: str, scale: float) -> None:
        self.points, self.width = POINTS[modulation] / np.float32(scale), bits_per_point(modulation)

    def map(self, bits: IntArray) -> ComplexArray:
        if self.width == 1:
            return self.points.take(bits)
        whole = np.concatenate([bits, np.zeros(-len(bits) % self.width, np.uint8)])
        return self.points[whole.reshape(-1, self.width) @ (1 << np.arange(self.width))]

    def ratios(self, cells: ComplexArray) -> FloatArray:
        """Positive for each bit that is 1. Each bit of these constellations is the side of one line or of two."""
        if self.width < 3:
            return cells.real if self.width == 1 else cells.view(cells.real.dtype)
        return np.column_stack([-cells.real, -cells.imag, abs(cells.imag) - abs(cells.real)]).ravel()


class PacketFormat:
    """The packets of a `gr-ofdm` waveform. A place counts elements from the start of a grid[symbol, fft_len]."""

    def __init__(self, waveform: Waveform) -> None:
        given, size = waveform.parameters, waveform.fft_len
        self.waveform, scale = waveform, float(abs(POINTS[given["payload"]][0]))
        self._header, self._payload = _Mapping(given["header"], scale), _Mapping(given["payload"], scale)
        self.points = self._payload.points
        sets = carrier_sets("occupied_carriers", given.get("occupied_carriers"), size)
        self.header_columns = sets[0]
        cycle = np.concatenate([symbol * size + columns for symbol, columns in enumerate(sets)])
        cycles = np.arange(8 * FIELD_MASK // len(cycle) + 2)[:, None] * len(sets) + waveform.training_symbols
        self._places = (cycles * size + cycle).ravel()[len(sets[0]) :]
        scrambled, header_bits = given["scramble_bits"], len(sets[0]) * self._header.width
        self._header_mask = _scrambler(HEADER_SEED * scrambled, header_bits)
        self._payload_mask = _scrambler(PAYLOAD_SEED * scrambled, 8 * FIELD_MASK)
        self._sent_bits = min(header_bits, HEADER_BITS)

    def places(self, length: int) -> IntArray:
        """Where the elements of a packet of `length` bytes are, in the order sent."""
        return self._places[: -(-8 * length // self._payload.width)]

    def symbols(self, length: int) -> int:
        """Of the whole burst."""
        return int(self.places(length)[-1]) // self.waveform.fft_len + 1

    def header_cells(self, header: Header) -> ComplexArray:
        bits = self._header_mask.copy()
        bits[: self._sent_bits] ^= _bits(header.word().to_bytes(4, "little"))[: self._sent_bits]
        return self._header.map(bits)

    def read_header(self, matched: ComplexArray) -> Header | None:
        """Read the header's symbol [fft_len]. One too short to hold all its fields is checked as far as it goes."""
        ratios = self._header.ratios(matched[self.header_columns])[: self._sent_bits]
        word = int.from_bytes(_bytes((ratios > 0) ^ self._header_mask[: self._sent_bits]), "little")
        header = self._checked(word)
        if header is None and self._sent_bits == HEADER_BITS:
            sizes = abs(ratios) * abs(self._header.points[0].real)
            for bit in np.argsort(sizes)[:REPAIRED_BITS].tolist():
                if sizes[bit] < MAX_REPAIRED_RATIO and (header := self._checked(word ^ 1 << bit)):
                    break
        return header

    def read_packet(self, cells: ComplexArray, length: int) -> tuple[bytes, bool]:
        """Return the bytes in equalized `cells[symbol, fft_len]`, without their CRC-32, and whether that passed."""
        bits = self.soft_bits(cells, length) > 0
        packet = _bytes(bits ^ self._payload_mask[: 8 * length])
        return packet[:-CRC32_BYTES], crc32_passes(packet)

    def soft_bits(self, cells: ComplexArray, length: int) -> FloatArray:
        """Return a value for each bit of the packet in equalized `cells[symbol, fft_len]`; positive means 1."""
        return self._payload.ratios(cells.take(self.places(length)))[: 8 * length]

    def grid(self, packet: bytes, number: int) -> ComplexArray:
        """Return the burst that carries `packet`, as [1, symbol, fft_len]."""
        waveform, sent = self.waveform, with_crc32(packet)
        grid = waveform.pilots.take(waveform.rows(np.arange(self.symbols(len(sent)))), axis=1)
        grid[0, waveform.training_symbols, self.header_columns] = self.header_cells(
            Header(len(sent), number & FIELD_MASK)
        )
        grid.put(self.places(len(sent)), self._payload.map(_bits(sent) ^ self._payload_mask[: 8 * len(sent)]))
        return grid

    def _checked(self, word: int) -> Header | None:
        header = Header(word & FIELD_MASK, word >> LENGTH_BITS & FIELD_MASK)
        return header if header.word() % (1 << self._sent_bits) == word and header.length > CRC32_BYTES else None


def _bits(packed: bytes) -> IntArray:
    return np.unpackbits(np.frombuffer(packed, np.uint8), bitorder="little")


def _bytes(bits: IntArray) -> bytes:
    return np.packbits(bits, bitorder="little").tobytes()


@lru_cache(maxsize=4)
def packet_format(waveform: Waveform) -> PacketFormat:
    return PacketFormat(waveform)


def frame_grid(waveform: Waveform, number: int, rng: np.random.Generator) -> ComplexArray:
    """A packet of random bytes."""
    return packet_format(waveform).grid(rng.bytes(SIMULATED_BYTES), number)
