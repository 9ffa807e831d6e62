"""The header fields, to and from their points: SIGNAL, and the two symbols of HT-SIG or VHT-SIG-A."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from sparsechan.standards.wifi.coding import BASE_RATE, CODE, RATES

# Each field's first bit and its number of bits. The first bit is the lowest.
Fields = Mapping[str, tuple[int, int]]
SIGNAL = {"rate": (0, 4), "length": (5, 12)}
HT_SIG = {
    "mcs": (0, 7), "wide": (7, 1), "length": (8, 16), "smoothing": (24, 1), "not_sounding": (25, 1),
    "reserved": (26, 1), "aggregate": (27, 1), "stbc": (28, 2), "ldpc": (30, 1), "short": (31, 1), "extension": (32, 2),
}  # fmt: skip
VHT_SIG_A = {
    "wide": (0, 2), "group": (4, 6), "streams": (10, 3), "second": (13, 3), "third": (16, 3), "fourth": (19, 3),
    "short": (24, 1), "mcs": (28, 4), "beamformed": (32, 1),
}  # fmt: skip
PARITY_PLACE, CRC_PLACE, CRC_BITS = 17, 34, 8

_CODES = np.zeros(max(RATES) + 1, int)  # By Mbit/s.
_CODES[list(RATES)] = [int(code[::-1], 2) for code in ["1101", "1111", "0101", "0111", "1001", "1011", "0001", "0011"]]
_MBPS = np.zeros(1 << SIGNAL["rate"][1], int)
_MBPS[_CODES[list(RATES)]] = list(RATES)


def crc8(words: Any, count: int) -> Any:
    """The CRC of the headers and of an aggregate's delimiters, over the lowest `count` bits, and in the same order."""
    register = 0xFF
    for place in range(count):
        register = register >> 1 ^ ((register ^ words >> place) & 1) * 0xE0  # x^8 + x^2 + x + 1, mirrored.
    return register ^ 0xFF


def packed(fields: Fields, **values: Any) -> Any:
    return sum(np.int64(value) << fields[name][0] for name, value in values.items())


def unpacked(fields: Fields, words: IntArray) -> dict[str, IntArray]:
    return {name: words >> first & (1 << count) - 1 for name, (first, count) in fields.items()}


def signal_points(mbps: IntArray, lengths: IntArray) -> ComplexArray:
    """Return the SIGNAL fields as points[frame, data subcarrier]."""
    bits = packed(SIGNAL, rate=_CODES[mbps], length=lengths)[:, None] >> np.arange(BASE_RATE.bits) & 1
    bits[:, PARITY_PLACE] = bits.sum(axis=1) % 2
    return BASE_RATE.map(bits.astype(np.uint8))[:, 0]


def read_signal(ratios: FloatArray) -> tuple[IntArray, IntArray]:
    """Return the Mbit/s and the length in each SIGNAL field's `ratios[frame, bit]`, or zeros if any of it is wrong."""
    bits = _decoded(ratios[:, None])
    said = unpacked(SIGNAL, bits @ (1 << np.arange(bits.shape[1])))
    mbps, lengths = _MBPS[said["rate"]], said["length"]
    valid = (mbps > 0) & (lengths > 0) & (bits.sum(axis=1) % 2 == 0)
    return mbps * valid, lengths * valid


def second_points(word: int) -> ComplexArray:
    """Return HT-SIG or VHT-SIG-A with its CRC, as points[2, data subcarrier] that are not yet rotated."""
    checked = word | crc8(word, CRC_PLACE) << CRC_PLACE
    return BASE_RATE.map((checked >> np.arange(2 * BASE_RATE.bits) & 1).astype(np.uint8))


def read_second(ratios: FloatArray) -> tuple[IntArray, BoolArray]:
    """Return the word of HT-SIG or VHT-SIG-A in each `ratios[frame, 2, bit]`, and whether its CRC passes."""
    bits = _decoded(ratios)
    words = bits @ (1 << np.arange(bits.shape[1]))
    checks = np.bitwise_xor.reduce(bits[:, :CRC_PLACE] * _CRC_OF_BITS, axis=1) ^ _CRC_OF_ZEROS
    return words, checks == words >> CRC_PLACE


_CRC_OF_ZEROS = crc8(0, CRC_PLACE)
_CRC_OF_BITS = crc8(1 << np.arange(CRC_PLACE), CRC_PLACE) ^ _CRC_OF_ZEROS


def _decoded(ratios: FloatArray) -> IntArray:
    frames, symbols, width = ratios.shape
    firsts, counts = symbols * np.arange(frames), np.full(frames, symbols * BASE_RATE.bits)
    bits = CODE.decode(ratios.reshape(-1, width), BASE_RATE.places[0], firsts, counts)
    return bits.reshape(frames, symbols * BASE_RATE.bits)
