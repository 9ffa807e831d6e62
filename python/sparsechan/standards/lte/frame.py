"""What a simulated cell sends."""

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.equalization.alamouti import encode
from sparsechan.estimation.joint.known import Elements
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
    for rows, carriers, values in sync_signals(cell):
        grid[0, rows, carriers + centre] += values[:, 0]
    return grid


def sync_signals(cell: Cell) -> list[Elements]:
    """Each PSS and SSS of a frame, as if from each port in turn, since a cell may send them on any."""
    group, sector = divmod(cell.cell_id, SECTORS)
    signals = zip(np.r_[cell.pss_rows, cell.sss_rows], [pss(sector), pss(sector), *sss(sector)[group]], strict=True)
    return [
        Elements(np.full(len(signal), row), SYNC_CARRIERS, np.outer(signal, port))
        for row, signal in signals
        for port in np.eye(cell.ports, dtype=np.complex64)
    ]
