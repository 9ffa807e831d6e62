"""Reorders soft bits, and rounds them to the bytes that a Viterbi decoder takes."""

import numpy as np

from sparsechan.arrays import FloatArray, IntArray
from sparsechan.kernel import with_native

ERASURE = 128


def deinterleave_twin(ratios: FloatArray, gain: float, places: IntArray, first: int) -> IntArray:
    """Return bytes[symbol, bit] of `ratios[symbol, width]` times `gain`, centred on ERASURE, which NaN becomes.

    Symbol n takes row first + n of `places[phase, bit]`, cyclically. A place counts through the symbol's ratios, then
    through their negatives, and then to one erasure.
    """
    if places.size and places.max() > 2 * ratios.shape[1]:
        raise ValueError("a place lies beyond the ratios")
    width, result = ratios.shape[1], np.empty((len(ratios), places.shape[1]), np.uint8)
    levels = np.full(2 * width + 1, ERASURE, np.uint8)
    for symbol, row in enumerate(ratios):
        scaled = np.clip(np.where(np.isnan(row), 0, row), -ERASURE / gain, ERASURE / gain) * np.float32(gain)
        levels[:width], levels[width:-1] = (np.minimum(ERASURE + 0.5 + own, 255) for own in (scaled, -scaled))
        result[symbol] = levels.take(places[(first + symbol) % len(places)])
    return result


deinterleave = with_native("deinterleave", deinterleave_twin)
