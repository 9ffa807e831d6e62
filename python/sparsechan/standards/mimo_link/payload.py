"""A packet's payload: its checksum, scrambling, code, interleaving and mapping."""

import hashlib
from functools import lru_cache

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.coding.convolutional import ConvolutionalCode
from sparsechan.coding.crc import CRC32_BYTES, crc32_passes, with_crc32
from sparsechan.kernel.viterbi import MEMORY
from sparsechan.standards.mimo_link.header import Header
from sparsechan.waveform.constellation import BITS_PER_POINT, points

CODE = ConvolutionalCode(outputs=2)
PUNCTURING = {"1/2": "11", "2/3": "1110", "3/4": "111001"}  # Which of the coder's outputs are sent, as in 802.11.
# Streams take turns, and so do a point's strong and weak bits. The latter skip a turn this often, or some stream would
# always get the weak ones.
LEVEL_SKIP = 8
_ONLY_ROW = np.zeros(1, int)


def scrambled(header: Header, word: bytes) -> IntArray:
    """Scramble or unscramble. The sequence follows from the header, so equal payloads are sent as different points."""
    mask = hashlib.shake_128(header.pack()).digest(len(word))
    return np.frombuffer(word, np.uint8) ^ np.frombuffer(mask, np.uint8)


def word_of(header: Header, payload: bytes) -> IntArray:
    """The bytes that go into the coder. The checksum covers the header too."""
    packed = header.pack()
    return scrambled(header, with_crc32(packed + payload)[len(packed) :])


def payload_of(header: Header, word: IntArray) -> bytes | None:
    """Undo `word_of`, if the checksum passes."""
    plain = scrambled(header, word.tobytes()).tobytes()
    return plain[:-CRC32_BYTES] if crc32_passes(header.pack() + plain) else None


class PayloadCode:
    """Turns the word of a payload of `length` bytes into so many `elements`, and back.

    The coded bits go to one element after another, and start again at the first until each element has its bits. So
    neighbours in the code are on different streams, far apart in frequency, and never in the same point.
    """

    def __init__(self, length: int, constellation: str, code_rate: str) -> None:
        self._bytes, self._points = length + CRC32_BYTES, points(constellation)
        self._bits, width = 8 * self._bytes + MEMORY, BITS_PER_POINT[constellation]
        kept = np.resize(np.array(list(PUNCTURING[code_rate])) == "1", CODE.outputs * self._bits)
        outputs = np.flatnonzero(kept)
        self.elements = -(-len(outputs) // width)
        rounds, elements = np.divmod(np.arange(len(outputs)), self.elements)
        levels = (rounds + elements + elements // LEVEL_SKIP) % width
        self._places = np.full(len(kept), self.elements * width, np.int32)
        self._places[outputs] = elements * width + levels
        self._sources = np.zeros((width, self.elements), np.intp)  # Bits that are left over repeat the first.
        self._sources[levels, elements] = outputs

    def sent_bits(self, word: IntArray, elements: slice = slice(None)) -> IntArray:
        """Return bits[level, element], where level 0 is a point's first bit."""
        return CODE.encode(np.unpackbits(word, count=self._bits)).take(self._sources[:, elements])

    def map(self, word: IntArray, elements: slice = slice(None)) -> ComplexArray:
        numbers, *others = self.sent_bits(word, elements)
        for bits in others:
            numbers = numbers + numbers + bits
        return self._points.take(numbers)

    def decode(self, ratios: FloatArray) -> IntArray:
        """Return the likeliest word for the elements' soft bits."""
        bits = CODE.decode(ratios[None], self._places, _ONLY_ROW, _ONLY_ROW + self._bits)
        return np.packbits(bits[: 8 * self._bytes])


_cached_code = lru_cache(maxsize=16)(PayloadCode)


def payload_code(header: Header) -> PayloadCode:
    return _cached_code(header.length, header.constellation, header.code_rate)
