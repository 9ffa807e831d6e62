"""Taking neighbour cells' synchronisation signals out of the received symbols.

A cell may send them from any mix of its ports and at any power, but sends both alike (TS 36.211, 6.11.2.2). So a gain
for each port is fitted on the SSS, for all cells at once. The PSS could not tell cells apart, since a third share each.
"""

from collections.abc import Sequence

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.estimation.joint.known import Grid
from sparsechan.estimation.joint.source import Source
from sparsechan.standards.lte.cell import Cell
from sparsechan.standards.lte.sequences import SECTORS, SYNC_CARRIERS, pss, sss

RIDGE = 1e-4  # Of a port's own energy. Ports whose channels are alike, as on a cable, then share their gain.


class SyncCanceller:
    """For cells whose frames line up with that `cell`'s."""

    def __init__(self, cell: Cell, fft_len: int) -> None:
        self._rows = list(zip(cell.sss_rows.tolist(), cell.pss_rows.tolist(), strict=True))
        self._columns = SYNC_CARRIERS + fft_len // 2
        self._gains: dict[Source, ComplexArray] = {}  # By port, from an SSS whose PSS is still to come.

    def __call__(self, grid: Grid, neighbours: Sequence[Source], wanted: Source) -> None:
        for half, (sss_row, pss_row) in enumerate(self._rows):
            if sss_row in grid.rows:
                self._cancel_sss(grid, sss_row, half, [*neighbours, wanted])
            if pss_row in grid.rows:
                for source in filter(self._gains.__contains__, neighbours):
                    response = self._gains[source] @ self._response(source, pss_row)
                    grid.symbols[:, pss_row - grid.first, self._columns] -= response * pss(_cell_id(source) % SECTORS)
                self._gains = {}

    def _cancel_sss(self, grid: Grid, row: int, half: int, sources: Sequence[Source]) -> None:
        """The last of the `sources` is fitted too, but stays."""
        identities = [divmod(_cell_id(source), SECTORS) for source in sources]
        parts = [
            self._response(source, row) * sss(sector)[group, half]
            for source, (group, sector) in zip(sources, identities, strict=True)
        ]
        shapes = np.concatenate(parts, axis=1, dtype=complex).swapaxes(0, 1).reshape(-1, parts[0][:, 0].size)
        received, self._gains = grid.symbols[:, row - grid.first, self._columns], {}
        if not (np.isfinite(received).all() and np.isfinite(shapes).all()):
            return
        gram = shapes.conj() @ shapes.T
        gram += np.diag(RIDGE * gram.diagonal() + (gram.diagonal() == 0))
        gains, done = np.linalg.solve(gram, shapes.conj() @ received.ravel()).astype(np.complex64), 0
        for source, part in zip(sources[:-1], parts, strict=False):
            self._gains[source], done = gains[done : done + part.shape[1]], done + part.shape[1]
            received -= self._gains[source] @ part
        grid.symbols[:, row - grid.first, self._columns] = received

    def _response(self, source: Source, row: int) -> ComplexArray:
        """response[rx, port, subcarrier]"""
        (channel,) = source.between(range(row, row + 1))
        return (channel.weights @ channel.rows.take(self._columns, axis=3))[:, :, 0]


def _cell_id(source: Source) -> int:
    return int(source.waveform.parameters["cell_id"] or 0)
