"""What a simulated cell sends."""

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.equalization.alamouti import encode
from sparsechan.standards.lte.broadcast import BroadcastChannel, Mib
from sparsechan.standards.lte.cell import Cell
from sparsechan.standards.lte.sequences import SECTORS, SYNC_CARRIERS, pss, sss
from sparsechan.waveform import Waveform
from sparsechan.waveform.constellation import points


def frame_grid(waveform: Waveform, number: int, rng: np.random.Generator) -> ComplexArray:
    """Return grid[port, symbol, fft_len] of that frame, with random QPSK in place of control and user data."""
    cell, centre = Cell.of(waveform), waveform.fft_len // 2
    broadcast = BroadcastChannel(cell)
    cells = points("qpsk")[rng.integers(4, size=waveform.data.shape)] * waveform.data
    cells[broadcast.rows, broadcast.carriers + centre] = broadcast.encode(Mib.of(cell.prb, number))
    grid = waveform.pilots + (cells if cell.ports == 1 else encode(cells, waveform.data, cell.ports))
    group, sector = divmod(cell.cell_id, SECTORS)
    grid[0, cell.pss_rows[:, None], SYNC_CARRIERS + centre] = pss(sector)
    grid[0, cell.sss_rows[:, None], SYNC_CARRIERS + centre] = sss(sector)[group]
    return grid
