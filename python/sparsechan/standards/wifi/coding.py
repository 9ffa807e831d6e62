"""From a frame's bytes to its points and back: scrambler, convolutional code, puncturing and interleaver."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.coding.convolutional import ConvolutionalCode, depunctured
from sparsechan.coding.crc import with_crc32
from sparsechan.coding.interleavers import block_interleaver
from sparsechan.standards.wifi.layout import DATA_CARRIERS, MIDDLE, SCRAMBLER, TRAINING_SYMBOLS
from sparsechan.waveform import Waveform
from sparsechan.waveform.constellation import BITS_PER_POINT, points, split_axes

CODE = ConvolutionalCode(outputs=2)
DATA_COLUMNS = MIDDLE + DATA_CARRIERS
HEAD_SYMBOLS = TRAINING_SYMBOLS + 1  # Up to the SIGNAL field.
SYMBOL_US, INTERLEAVER_COLUMNS = 4, 16
SERVICE_BYTES, TAIL_BITS, SEED_BITS = 2, 6, 7
RATE_BITS, LENGTH_BITS = 4, 12  # In SIGNAL, with a reserved bit between them and a parity bit after them.
LENGTH_PLACE, PARITY_PLACE = RATE_BITS + 1, RATE_BITS + 1 + LENGTH_BITS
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

    @cached_property
    def axes(self) -> ComplexArray:
        return split_axes(self._points)

    def map(self, bits: IntArray) -> ComplexArray:
        """Return the points[..., symbol, data subcarrier] of whole symbols' `bits[..., bit]`."""
        width, shape = BITS_PER_POINT[self.constellation], (*bits.shape[:-1], bits.shape[-1] // (SYMBOL_US * self.mbps))
        coded = CODE.encode(bits).reshape(*shape, len(self.places)).take(self._sources, axis=-1)
        numbers = coded[..., ::width]
        for bit in range(1, width):
            numbers = numbers + numbers + coded[..., bit::width]
        return self._points.take(numbers)

    def modulate(self, word: bytes) -> ComplexArray:
        """Return the points[symbol, data subcarrier] of a scrambled data field, which ends with its tail's byte."""
        bits, per_symbol = data_bits(len(word) - SERVICE_BYTES - 1), SYMBOL_US * self.mbps
        count = -(-bits // per_symbol) * per_symbol
        padded = _bits(_sequence(word[0], -(-count // 8)))[:count]
        padded[:bits] = _bits(word)[:bits]
        return self.map(padded)

    def decode(self, ratios: FloatArray, firsts: IntArray, counts: IntArray) -> list[bytes]:
        """Decode words of `counts` bits, which start at those symbols of the soft bits ratios[symbol, bit]."""
        packed = np.packbits(CODE.decode(ratios, self.places, firsts, counts), bitorder="little").tobytes()
        return [packed[start:stop] for start, stop in pairwise([0, *np.cumsum(-(-counts // 8)).tolist()])]

    @cached_property
    def _points(self) -> ComplexArray:
        return points(self.constellation)

    @cached_property
    def places(self) -> IntArray:
        """For each of a symbol's coded bits, its place among the bits of the symbol's points."""
        width = BITS_PER_POINT[self.constellation]
        sent = block_interleaver(len(DATA_CARRIERS) * width, INTERLEAVER_COLUMNS, max(width // 2, 1))
        return depunctured(sent, self.puncturing, len(sent))

    @cached_property
    def _sources(self) -> IntArray:
        return np.argsort(self.places)[: len(DATA_CARRIERS) * BITS_PER_POINT[self.constellation]]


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
_CODES = np.zeros(max(RATES) + 1, int)  # By Mbit/s, with the first bit lowest.
_CODES[list(RATES)] = [int(rate.code[::-1], 2) for rate in RATES.values()]
_MBPS = np.zeros(1 << RATE_BITS, int)
_MBPS[_CODES[list(RATES)]] = list(RATES)
# The scrambler's output as bytes, which also repeat after 127, from each of its phases, by their first seven bits.
_CYCLES = [
    np.packbits(np.tile(np.roll(SCRAMBLER, -phase), 8), bitorder="little").tobytes() for phase in range(len(SCRAMBLER))
]
_BY_SEED = {cycle[0] % (1 << SEED_BITS): cycle for cycle in _CYCLES}


def data_bits(length: Any) -> Any:
    """How many bits the data field has before its padding, for a frame of `length` bytes with the FCS."""
    return 8 * (SERVICE_BYTES + length) + TAIL_BITS


def frame_symbols(mbps: Any, length: Any) -> Any:
    return HEAD_SYMBOLS - (-data_bits(length) // (SYMBOL_US * mbps))


def signal_points(mbps: IntArray, lengths: IntArray) -> ComplexArray:
    """Return the SIGNAL fields as points[frame, data subcarrier]."""
    bits = (_CODES[mbps] | lengths << LENGTH_PLACE)[:, None] >> np.arange(SYMBOL_US * BASE_RATE.mbps) & 1
    bits[:, PARITY_PLACE] = bits.sum(axis=1) % 2
    return BASE_RATE.map(bits.astype(np.uint8))[:, 0]


def read_signal(ratios: FloatArray) -> tuple[IntArray, IntArray]:
    """Return the Mbit/s and the length in each SIGNAL field's `ratios[frame, bit]`, or zeros if any of it is wrong."""
    count = SYMBOL_US * BASE_RATE.mbps
    bits = CODE.decode(ratios, BASE_RATE.places, np.arange(len(ratios)), np.full(len(ratios), count)).reshape(-1, count)
    words = bits @ (1 << np.arange(count))
    mbps, lengths = _MBPS[words % len(_MBPS)], (words >> LENGTH_PLACE) % (1 << LENGTH_BITS)
    valid = (mbps > 0) & (lengths > 0) & (bits.sum(axis=1) % 2 == 0)
    return mbps * valid, lengths * valid


def descramble(word: bytes) -> bytes:
    """Return the frame in a data field, with its FCS."""
    return _xor(word, _sequence(word[0], len(word)))[SERVICE_BYTES:-1]


def encode(waveform: Waveform, frame: bytes, rate: Rate, phase: int = 0) -> ComplexArray:
    """Return the grid[1, symbol, fft_len] that sends `frame`, with the scrambler starting at `phase` of its cycle."""
    field = bytes(SERVICE_BYTES) + frame
    word = _xor(field, _sequence(_CYCLES[phase % len(_CYCLES)][0], len(field))) + bytes(1)
    grid = waveform.pilots.take(waveform.rows(np.arange(frame_symbols(rate.mbps, len(frame)))), axis=1)
    signal = signal_points(np.array([rate.mbps]), np.array([len(frame)]))
    grid[0, TRAINING_SYMBOLS:][:, DATA_COLUMNS] = np.vstack([signal, rate.modulate(word)])
    return grid


def frame_grid(waveform: Waveform, number: int, rng: np.random.Generator) -> ComplexArray:
    """A data frame of random bytes, at each of the rates in turn."""
    frame = with_crc32(SIMULATED_HEADER + rng.bytes(SIMULATED_BYTES))
    return encode(waveform, frame, list(RATES.values())[number % len(RATES)], int(rng.integers(len(SCRAMBLER))))


def _sequence(first_byte: int, count: int) -> bytes:
    """So many bytes of the scrambler's output that begins thus. Only a transmitter without one sends seven zeros."""
    cycle = _BY_SEED.get(first_byte % (1 << SEED_BITS), bytes(len(SCRAMBLER)))
    return (cycle * (count // len(cycle) + 1))[:count]


def _xor(first: bytes, second: bytes) -> bytes:
    return (int.from_bytes(first, "little") ^ int.from_bytes(second, "little")).to_bytes(len(first), "little")


def _bits(packed: bytes) -> IntArray:
    return np.unpackbits(np.frombuffer(packed, np.uint8), bitorder="little")
