"""From a frame's bytes to its points and back: scrambler, convolutional code, puncturing, streams and interleaver."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.coding.convolutional import ConvolutionalCode, depunctured
from sparsechan.coding.interleavers import block_interleaver
from sparsechan.kernel.viterbi import MEMORY
from sparsechan.standards.wifi.layout import DATA_CARRIERS, SCRAMBLER
from sparsechan.waveform.constellation import BITS_PER_POINT, points, split_axes

CODE = ConvolutionalCode(outputs=2)
SYMBOL_US, SHORT_SYMBOL_US = 4, 3.6
SERVICE_BYTES, TAIL_BITS, SEED_BITS = 2, MEMORY, 7
ENCODER_BITS = 1080  # The most that one encoder takes in a symbol: 300 Mbit/s with the short guard interval.
# By data subcarriers: the interleaver's columns, and the subcarriers by which it rotates the later streams.
INTERLEAVERS = {48: (16, 0), 52: (13, 11), 108: (18, 29)}
STREAM_ROTATIONS = (0, 2, 1, 3)
HT_SUBCARRIERS = {1: 52, 2: 108}  # By the frame's width in channels.
HALF, TWO_THIRDS, THREE_QUARTERS, FIVE_SIXTHS = "11", "1110", "111001", "1110011001"  # The coded bits that are sent.


@dataclass(frozen=True)
class Rate:
    """A modulation and a code, on so many data `subcarriers` in each of the `streams`."""

    constellation: str
    puncturing: str
    subcarriers: int = len(DATA_CARRIERS)
    streams: int = 1

    @cached_property
    def bits(self) -> int:
        """The data bits in a symbol."""
        return self.streams * self._stream_bits * len(self.puncturing) // (2 * self.puncturing.count("1"))

    @cached_property
    def encoders(self) -> int:
        """They take the data bits in turn."""
        return -(-self.bits // ENCODER_BITS)

    @cached_property
    def axes(self) -> ComplexArray:
        return split_axes(self._points)

    def symbols(self, length: Any) -> Any:
        """Of the data field, for `length` bytes."""
        return -(-(8 * (SERVICE_BYTES + length) + TAIL_BITS * self.encoders) // self.bits)

    def map(self, bits: IntArray) -> ComplexArray:
        """Return the points[..., symbol, stream and subcarrier] of whole symbols' `bits[..., bit]`."""
        width, shape = BITS_PER_POINT[self.constellation], (*bits.shape[:-1], bits.shape[-1] // self.bits)
        words = [CODE.encode(bits[..., each :: self.encoders]) for each in range(self.encoders)]
        coded = np.concatenate([word.reshape(*shape, self.places.shape[1]) for word in words], axis=-1)
        coded = coded.take(self._sources, axis=-1)
        numbers = coded[..., ::width]
        for bit in range(1, width):
            numbers = numbers + numbers + coded[..., bit::width]
        return self._points.take(numbers)

    def modulate(self, word: bytes) -> ComplexArray:
        """Return the points[stream, symbol, subcarrier] of a scrambled data field, which ends with its tail's byte."""
        count, end = self.symbols(len(word) - SERVICE_BYTES - 1) * self.bits, 8 * (len(word) - 1)
        padded = _bits(_sequence(word[0], -(-count // 8)))[:count]
        padded[:end], padded[end : end + TAIL_BITS * self.encoders] = _bits(word)[:end], 0
        return self.map(padded).reshape(-1, self.streams, self.subcarriers).swapaxes(0, 1)

    def decode(self, ratios: FloatArray, firsts: IntArray, lengths: IntArray) -> list[bytes]:
        """Decode the data fields for `lengths` bytes that start at those symbols of the ratios[symbol, bit]."""
        counts = 8 * (SERVICE_BYTES + lengths) // self.encoders + TAIL_BITS
        words = [CODE.decode(ratios, places, firsts, counts) for places in self.places]
        packed = np.packbits(words[0] if len(words) == 1 else np.column_stack(words), bitorder="little").tobytes()
        sizes = -(-counts // 8) * self.encoders
        starts = np.cumsum(sizes) - sizes
        stops = starts + SERVICE_BYTES + lengths + 1
        return [packed[start:stop] for start, stop in zip(starts.tolist(), stops.tolist(), strict=True)]

    @cached_property
    def places(self) -> IntArray:
        """For each encoder's outputs in a symbol, their places among the bits of the points[stream, subcarrier]."""
        width, count = BITS_PER_POINT[self.constellation], self._stream_bits
        columns, step = INTERLEAVERS[self.subcarriers]
        group, streams = max(width // 2, 1), np.arange(self.streams)[:, None]
        rotations = step * width * np.take(STREAM_ROTATIONS, streams)
        sent = (block_interleaver(count, columns, group) - rotations) % count + count * streams
        # Each encoder in turn deals one group of bits to each stream.
        dealt = sent.reshape(self.streams, -1, self.encoders, group).transpose(2, 1, 0, 3).reshape(self.encoders, -1)
        return np.array([depunctured(own, self.puncturing, sent.size) for own in dealt])

    @property
    def _stream_bits(self) -> int:
        return self.subcarriers * BITS_PER_POINT[self.constellation]

    @cached_property
    def _points(self) -> ComplexArray:
        return points(self.constellation)

    @cached_property
    def _sources(self) -> IntArray:
        return np.argsort(self.places.ravel())[: self.streams * self._stream_bits]


# The legacy rates, by Mbit/s on the full clock.
RATES = {
    6: Rate("bpsk", HALF), 9: Rate("bpsk", THREE_QUARTERS), 12: Rate("qpsk", HALF), 18: Rate("qpsk", THREE_QUARTERS),
    24: Rate("16qam", HALF), 36: Rate("16qam", THREE_QUARTERS), 48: Rate("64qam", TWO_THIRDS),
    54: Rate("64qam", THREE_QUARTERS),
}  # fmt: skip
BASE_MBPS, BASE_RATE = 6, RATES[6]
# HT's schemes for one stream. Each further stream has the next eight numbers.
SCHEMES = (
    ("bpsk", HALF), ("qpsk", HALF), ("qpsk", THREE_QUARTERS), ("16qam", HALF), ("16qam", THREE_QUARTERS),
    ("64qam", TWO_THIRDS), ("64qam", THREE_QUARTERS), ("64qam", FIVE_SIXTHS),
)  # fmt: skip
# The scrambler's output as bytes, which also repeat after 127, from each of its phases, by their first seven bits.
_CYCLES = [
    np.packbits(np.tile(np.roll(SCRAMBLER, -phase), 8), bitorder="little").tobytes() for phase in range(len(SCRAMBLER))
]
_BY_SEED = {cycle[0] % (1 << SEED_BITS): cycle for cycle in _CYCLES}


@cache
def ht_rate(mcs: int, channels: int) -> Rate:
    """For the schemes 0 to 31, in which all streams are modulated alike."""
    return Rate(*SCHEMES[mcs % len(SCHEMES)], HT_SUBCARRIERS[channels], mcs // len(SCHEMES) + 1)


def scramble(content: bytes, phase: int) -> bytes:
    """Return the data field that holds `content`, with the scrambler starting at `phase` of its cycle."""
    field = bytes(SERVICE_BYTES) + content
    return _xor(field, _sequence(_CYCLES[phase % len(_CYCLES)][0], len(field))) + bytes(1)


def descramble(words: Sequence[bytes]) -> list[bytes]:
    """Return what each data field holds: a frame with its FCS, or an aggregate."""
    clear = _xor(b"".join(words), b"".join([_sequence(word[0], len(word)) for word in words]))
    return [clear[start + SERVICE_BYTES : stop - 1] for start, stop in pairwise([0, *accumulate(map(len, words))])]


def _sequence(first_byte: int, count: int) -> bytes:
    """So many bytes of the scrambler's output that begins thus. Only a transmitter without one sends seven zeros."""
    cycle = _BY_SEED.get(first_byte % (1 << SEED_BITS)) or bytes(len(SCRAMBLER))
    return (cycle * (count // len(cycle) + 1))[:count]


def _xor(first: bytes, second: bytes) -> bytes:
    return (np.frombuffer(first, np.uint8) ^ np.frombuffer(second, np.uint8)).tobytes()


def _bits(packed: bytes) -> IntArray:
    return np.unpackbits(np.frombuffer(packed, np.uint8), bitorder="little")
