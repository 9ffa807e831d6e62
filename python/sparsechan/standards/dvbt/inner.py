"""Soft bits for a rate-1/2 Viterbi decoder: undoes the mapping, inner interleaving and puncturing (clause 4.3)."""

from functools import cache

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.equalization.demapper import soft_bits
from sparsechan.kernel.deinterleave import deinterleave
from sparsechan.standards.dvbt.layout import MODES, payload_columns
from sparsechan.waveform.constellation import BITS_PER_POINT

STEPS_PER_NEPER = 12  # The Viterbi decoder does best from 8 to 16: fewer round too coarsely, and more saturate.

BIT_BLOCK = 126
BIT_SHIFTS = (0, 63, 105, 42, 21, 84)
# Which of the coder's outputs X1 Y1 X2 Y2 ... are sent.
PUNCTURING = {"1/2": "11", "2/3": "1101", "3/4": "110110", "5/6": "1101100110", "7/8": "11010101100110"}
# For each FFT size, the taps of the symbol interleaver's register, and where each of its bits goes, lowest first.
REGISTERS = {
    MODES["2k"]: ((0, 3), (4, 3, 9, 6, 2, 8, 1, 5, 7, 0)),
    MODES["8k"]: ((0, 1, 4, 6), (7, 1, 4, 2, 9, 6, 8, 10, 0, 3, 11, 5)),
}


def coded_bits(cells: ComplexArray, noise: FloatArray, first: int, constellation: str, code_rate: str) -> IntArray:
    """Return bytes[symbol, bit] for the coder's outputs, from 0 (surely 0) to 255 (surely 1).

    `cells[symbol, fft_len]` and their `noise` start at symbol `first` of a frame.
    """
    places = _sources(cells.shape[1], constellation, code_rate)
    return deinterleave(soft_bits(cells, noise, constellation), STEPS_PER_NEPER, places, first)


def bits_per_symbol(fft_len: int, constellation: str, code_rate: str) -> int:
    """How many bits the Viterbi decoder gives for one symbol."""
    return _sources(fft_len, constellation, code_rate).shape[1] // 2


@cache
def _sources(fft_len: int, constellation: str, code_rate: str) -> IntArray:
    """Return places[symbol % 4, bit] for `deinterleave`.

    DVB-T's axes are ours with the sign bit inverted, and it deals consecutive bits to the bit interleavers in just the
    order in which `soft_bits` lists a cell's.
    """
    width, columns, order = BITS_PER_POINT[constellation], payload_columns(fft_len), _symbol_permutation(fft_len)
    word, bit = np.divmod(np.arange(columns.shape[1] * width), width)
    axis, rank = np.divmod(bit, width // 2)
    word = word // BIT_BLOCK * BIT_BLOCK + (word - np.take(BIT_SHIFTS, 2 * rank + axis)) % BIT_BLOCK
    pattern = np.array(list(PUNCTURING[code_rate])) == "1"
    sent, inverted = np.tile(pattern, len(word) // pattern.sum()), fft_len * width
    places = np.full((len(columns), len(sent)), 2 * inverted, np.uint32)
    for symbol, own in enumerate(columns):
        cells = own[np.argsort(order) if symbol % 2 else order]
        places[symbol, sent] = cells[word] * width + bit + inverted * (rank == 0)
    return places


def _symbol_permutation(fft_len: int) -> IntArray:
    """The standard's H(q)."""
    taps, destinations = REGISTERS[fft_len]
    states = [0, 0, 1]
    while len(states) < fft_len:
        feedback = sum(states[-1] >> tap for tap in taps) & 1
        states.append(states[-1] >> 1 | feedback << (len(destinations) - 1))
    register = np.array(states)
    addresses = np.arange(fft_len) % 2 * (fft_len // 2)
    for bit, destination in enumerate(destinations):
        addresses += (register >> bit & 1) << destination
    return addresses[addresses < payload_columns(fft_len).shape[1]]
