"""The inner receiver: undoes the mapping, the inner interleaving and the convolutional code (clause 4.3)."""

from functools import cache

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.coding.convolutional import ConvolutionalCode, EndlessDecoder, depunctured
from sparsechan.coding.interleavers import shift_register_interleaver
from sparsechan.equalization.demapper import soft_bits
from sparsechan.standards.dvbt.layout import MODES, payload_columns
from sparsechan.waveform.constellation import BITS_PER_POINT

CODE = ConvolutionalCode(outputs=2)
BIT_BLOCK = 126
BIT_SHIFTS = (0, 63, 105, 42, 21, 84)
# Which of the coder's outputs X1 Y1 X2 Y2 ... are sent.
PUNCTURING = {"1/2": "11", "2/3": "1101", "3/4": "110110", "5/6": "1101100110", "7/8": "11010101100110"}
# For each FFT size, the taps of the symbol interleaver's register, and where each of its bits goes, lowest first.
REGISTERS = {
    MODES["2k"]: ((0, 3), (4, 3, 9, 6, 2, 8, 1, 5, 7, 0)),
    MODES["8k"]: ((0, 1, 4, 6), (7, 1, 4, 2, 9, 6, 8, 10, 0, 3, 11, 5)),
}


class InnerDecoder:
    """From consecutive equalized symbols to the bytes that the outer decoder takes."""

    def __init__(self, fft_len: int, constellation: str, code_rate: str) -> None:
        self._constellation, self._columns = constellation, _deinterleaved_columns(fft_len)
        width = self._columns.shape[1] * BITS_PER_POINT[constellation]
        self._decoder = EndlessDecoder(CODE, _places(fft_len, constellation, code_rate), width)
        self._spare = np.zeros(0, np.uint8)  # Bits that do not fill a byte yet.

    def push(self, cells: ComplexArray, noise: FloatArray, first: int) -> IntArray:
        """Take `cells[symbol, fft_len]` and their `noise`, from symbol `first` of a frame."""
        symbols = np.arange(len(cells))
        places = self._columns[(first + symbols) % len(self._columns)] + cells.shape[1] * symbols[:, None]
        # DVB-T's axes are ours, reversed.
        ratios = soft_bits(-cells.take(places), noise.take(places), self._constellation)
        bits = np.concatenate([self._spare, self._decoder.push(ratios)])
        whole = len(bits) // 8 * 8
        self._spare = bits[whole:]
        return np.packbits(bits[:whole])


def bits_per_symbol(fft_len: int, constellation: str, code_rate: str) -> int:
    """How many bits the Viterbi decoder gives for one symbol."""
    return len(_places(fft_len, constellation, code_rate)) // CODE.outputs


@cache
def _deinterleaved_columns(fft_len: int) -> IntArray:
    """Return the payload's columns[symbol % 4, element], in their order before the symbol interleaver."""
    columns = payload_columns(fft_len)
    order = shift_register_interleaver(columns.shape[1], *REGISTERS[fft_len])
    return np.array([own[np.argsort(order) if symbol % 2 else order] for symbol, own in enumerate(columns)])


@cache
def _places(fft_len: int, constellation: str, code_rate: str) -> IntArray:
    """DVB-T deals consecutive bits to the bit interleavers in just the order in which `soft_bits` lists a point's."""
    width = BITS_PER_POINT[constellation]
    word, bit = np.divmod(np.arange(payload_columns(fft_len).shape[1] * width), width)
    axis, rank = np.divmod(bit, width // 2)
    word = word // BIT_BLOCK * BIT_BLOCK + (word - np.take(BIT_SHIFTS, 2 * rank + axis)) % BIT_BLOCK
    places = depunctured(word * width + bit, PUNCTURING[code_rate], len(word))
    return places.reshape(-1, 2)[:, ::-1].ravel()  # X is the generator 171, which is our second.
