"""Alamouti's code across neighbouring carriers, in the form of 3GPP TS 36.211, 6.3.4.3.

A symbol's data cells pair up by rising carrier; an odd one at the end carries nothing. Of four transmit antennas,
0 and 2 send the symbol's even pairs, and 1 and 3 its odd ones.
"""

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray
from sparsechan.kernel.equalize import alamouti_pairs
from sparsechan.waveform import Waveform


def uses_alamouti(waveform: Waveform) -> bool:
    return waveform.diversity and waveform.transmitters > 1


def stream_count(waveform: Waveform) -> int:
    """How many streams of data the waveform carries."""
    return 1 if waveform.diversity else waveform.transmitters


def encode(cells: ComplexArray, data: BoolArray, transmitters: int) -> ComplexArray:
    """Return grid[tx, symbol, fft_len] for the `cells[symbol, fft_len]` that `data` marks. The total power is kept."""
    symbols, columns, antennas = alamouti_pairs(data, transmitters)
    early, late = cells[symbols, columns] * np.sqrt(0.5)
    grid = np.zeros((transmitters, *data.shape), np.complex64)
    grid[antennas[0], symbols, columns] = early, late
    grid[antennas[1], symbols, columns] = -late.conj(), early.conj()
    return grid
