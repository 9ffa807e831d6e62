"""Pilot values. Stored waveforms and recordings rely on them, so they must never change."""

import hashlib
import math

import numpy as np

from sparsechan.arrays import ComplexArray


def pilot_sequence(seed: int, count: int) -> ComplexArray:
    """Return `count` QPSK values of unit power, two bits each from SHAKE-128 of the seed's decimal digits."""
    stream = hashlib.shake_128(str(seed).encode()).digest(count // 4 + 1)
    signs = 1.0 - 2.0 * np.unpackbits(np.frombuffer(stream, np.uint8))[: 2 * count]
    return ((signs[0::2] + 1j * signs[1::2]) / np.sqrt(2)).astype(np.complex64)


def zadoff_chu(root: int, length: int) -> ComplexArray:
    """Return exp(-jπ · root · n · (n + length mod 2) / length) for n from 0."""
    if math.gcd(root, length) != 1:
        raise ValueError(f"a Zadoff-Chu root must share no factor with the length, but {root} and {length} do")
    numbers = np.arange(length)
    return np.exp(-1j * np.pi * (root * numbers * (numbers + length % 2) % (2 * length)) / length)
