"""Alamouti's code across neighbouring subcarriers, in the form of 3GPP TS 36.211, 6.3.4.3.

A symbol's data elements pair up by rising subcarrier; an odd one at the end carries nothing. Of four transmit
antennas, 0 and 2 send the symbol's even pairs, and 1 and 3 its odd ones.
"""

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, IntArray
from sparsechan.kernel.equalize import DATA, ROLE_BITS, SECOND_ANTENNAS, alamouti_pairs
from sparsechan.waveform import Waveform


def uses_alamouti(waveform: Waveform) -> bool:
    return waveform.diversity and waveform.transmitters > 1


def stream_count(waveform: Waveform) -> int:
    """How many streams of data the waveform carries."""
    return 1 if waveform.diversity else waveform.transmitters


def pair_layout(data: BoolArray, transmitters: int) -> IntArray:
    """Pair up the resource elements of `data[symbol, fft_len]`, as the layout that the kernel's `equalize` takes."""
    rank = np.cumsum(data, axis=1, dtype=np.int32) - 1
    layout = (data * (DATA + SECOND_ANTENNAS * (rank // 2 % (transmitters // 2)))).astype(np.int32)
    symbols, columns = np.nonzero(data & (rank < data.sum(axis=1, keepdims=True) // 2 * 2))
    partners = columns.reshape(-1, 2)[:, ::-1].ravel()
    layout[symbols, columns] += (partners - columns) << ROLE_BITS
    return layout


def encode(cells: ComplexArray, data: BoolArray, transmitters: int) -> ComplexArray:
    """Return grid[tx, symbol, fft_len] for the `cells[symbol, fft_len]` that `data` marks. The total power is kept."""
    symbols, columns, antennas = alamouti_pairs(pair_layout(data, transmitters), transmitters)
    early, late = cells[symbols, columns] * np.sqrt(0.5)
    grid = np.zeros((transmitters, *data.shape), np.complex64)
    grid[antennas[0], symbols, columns] = early, late
    grid[antennas[1], symbols, columns] = -late.conj(), early.conj()
    return grid
