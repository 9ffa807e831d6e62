"""From a frame's bytes to its cells and back: scrambler, convolutional code, puncturing and interleaver."""

import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from sparsechan.kernel.convolutional import decode_convolutional, encode_convolutional
from sparsechan.standards.wifi.layout import DATA_CARRIERS, MIDDLE, SCRAMBLER, TRAINING_SYMBOLS
from sparsechan.waveform import Waveform
from sparsechan.waveform.constellation import BITS_PER_POINT, points

DATA_COLUMNS = MIDDLE + DATA_CARRIERS
HEAD_SYMBOLS = TRAINING_SYMBOLS + 1  # Up to the SIGNAL field.
SERVICE_BITS, TAIL_BITS, SEED_BITS, LENGTH_BITS, FCS_BYTES = 16, 6, 7, 12, 4
SIMULATED_BYTES = 200
# A data frame between two locally administered addresses, and the LLC header of an experimental EtherType.
SIMULATED_HEADER = bytes.fromhex("0800 0000 020000000002 020000000001 020000000001 0000 aaaa03000000 88b5")


@dataclass(frozen=True)
class Rate:
    """One of the eight rates: in Mbit/s at 20 MHz, its four bits in SIGNAL, and which coded bits it sends."""

    mbps: int
    code: str
    constellation: str
    puncturing: str

    @property
    def data_bits(self) -> int:
        """In a symbol."""
        return 4 * self.mbps

    @cached_property
    def points(self) -> ComplexArray:
        return points(self.constellation)

    @cached_property
    def sources(self) -> IntArray:
        """For each bit of a symbol's cells, its place among the symbol's coded bits before puncturing."""
        width = BITS_PER_POINT[self.constellation]
        count, axis = len(DATA_CARRIERS) * width, max(width // 2, 1)
        sent = np.arange(count)
        spread = count // 16 * (sent % 16) + sent // 16
        places = axis * (spread // axis) + (spread + count - 16 * spread // count) % axis
        kept: BoolArray = np.resize([bit == "1" for bit in self.puncturing], 2 * self.data_bits)
        return np.flatnonzero(kept)[np.argsort(places)]

    def modulate(self, bits: IntArray) -> ComplexArray:
        """Return the cells[symbol, data carrier] of whole symbols' bits."""
        width = BITS_PER_POINT[self.constellation]
        coded = encode_convolutional(bits).reshape(-1, 2 * self.data_bits)[:, self.sources]
        return self.points[coded.reshape(len(coded), -1, width) @ (1 << np.arange(width)[::-1])]

    def decode(self, ratios: FloatArray, count: int) -> IntArray:
        """Return the first `count` bits, which end with the tail, from soft bits ratios[symbol, cell * bit]."""
        coded = np.zeros((len(ratios), 2 * self.data_bits), np.float32)
        coded[:, self.sources] = ratios
        return decode_convolutional(coded.ravel()[: 2 * count])


RATES = {
    rate.mbps: rate
    for rate in (
        Rate(6, "1101", "bpsk", "11"), Rate(9, "1111", "bpsk", "111001"),
        Rate(12, "0101", "qpsk", "11"), Rate(18, "0111", "qpsk", "111001"),
        Rate(24, "1001", "16qam", "11"), Rate(36, "1011", "16qam", "111001"),
        Rate(48, "0001", "64qam", "1110"), Rate(54, "0011", "64qam", "111001"),
    )
}  # fmt: skip
BASE_RATE = RATES[6]
_BY_CODE = {rate.code: rate for rate in RATES.values()}
# Where in its cycle the scrambler is, by its next seven bits.
_PHASES = {np.roll(SCRAMBLER, -phase)[:SEED_BITS].tobytes(): phase for phase in range(len(SCRAMBLER))}


@dataclass(frozen=True)
class Signal:
    """The SIGNAL field: a frame's rate, and its length in bytes with the FCS."""

    rate: Rate
    length: int

    @classmethod
    def read(cls, ratios: FloatArray) -> "Signal | None":
        """Decode the soft bits of its 48 cells, unless its parity, rate or length is wrong."""
        bits = BASE_RATE.decode(ratios[None], BASE_RATE.data_bits).tolist()
        rate = _BY_CODE.get("".join(map(str, bits[:4])))
        length = sum(bit << place for place, bit in enumerate(bits[5 : 5 + LENGTH_BITS]))
        return cls(rate, length) if rate and length and not sum(bits) % 2 else None

    @property
    def bits(self) -> int:
        """How many bits the data field has before its padding."""
        return SERVICE_BITS + 8 * self.length + TAIL_BITS

    @property
    def symbols(self) -> int:
        """Of the whole frame."""
        return HEAD_SYMBOLS - (-self.bits // self.rate.data_bits)

    def cells(self) -> ComplexArray:
        bits = [*map(int, self.rate.code), 0, *(self.length >> place & 1 for place in range(LENGTH_BITS))]
        return BASE_RATE.modulate(np.array([*bits, sum(bits) % 2] + [0] * TAIL_BITS, np.uint8))[0]

    def data_cells(self, scrambled: IntArray) -> ComplexArray:
        """Pad the data field's `scrambled` bits to whole symbols, and return their cells[symbol, data carrier]."""
        padded = _sequence(scrambled, (self.symbols - HEAD_SYMBOLS) * self.rate.data_bits)
        padded[: self.bits] = scrambled
        return self.rate.modulate(padded)


def _sequence(start: IntArray, count: int) -> IntArray:
    """The scrambler's output that begins as `start` does. Only a transmitter without a scrambler sends seven zeros."""
    phase = _PHASES.get(start[:SEED_BITS].tobytes())
    if phase is None:
        return np.zeros(count, np.uint8)
    return np.tile(SCRAMBLER, count // len(SCRAMBLER) + 2)[phase : phase + count]


def descramble(scrambled: IntArray) -> bytes:
    """Return the frame in the data field's bits, with its FCS."""
    bits = (scrambled ^ _sequence(scrambled, len(scrambled)))[SERVICE_BITS:-TAIL_BITS]
    return np.packbits(bits, bitorder="little").tobytes()


def with_fcs(body: bytes) -> bytes:
    return body + zlib.crc32(body).to_bytes(FCS_BYTES, "little")


def fcs_passes(frame: bytes) -> bool:
    return len(frame) > FCS_BYTES and with_fcs(frame[:-FCS_BYTES]) == frame


def encode(waveform: Waveform, frame: bytes, rate: Rate, phase: int = 0) -> ComplexArray:
    """Return the grid[1, symbol, fft_len] that sends `frame`, with the scrambler starting at `phase` of its cycle."""
    signal = Signal(rate, len(frame))
    scrambled = _sequence(np.roll(SCRAMBLER, -phase), signal.bits)
    scrambled[SERVICE_BITS:-TAIL_BITS] ^= np.unpackbits(np.frombuffer(frame, np.uint8), bitorder="little")
    scrambled[-TAIL_BITS:] = 0
    grid = waveform.pilots.take(waveform.rows(np.arange(signal.symbols)), axis=1)
    grid[0, TRAINING_SYMBOLS:][:, DATA_COLUMNS] = np.vstack([signal.cells(), signal.data_cells(scrambled)])
    return grid


def frame_grid(waveform: Waveform, number: int, rng: np.random.Generator) -> ComplexArray:
    """A data frame of random bytes, at each of the rates in turn."""
    frame = with_fcs(SIMULATED_HEADER + rng.bytes(SIMULATED_BYTES))
    return encode(waveform, frame, list(RATES.values())[number % len(RATES)], int(rng.integers(len(SCRAMBLER))))
