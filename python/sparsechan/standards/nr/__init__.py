"""5G NR below 6 GHz: the synchronisation signal blocks and their MIB. `testbed` is a standard of its own."""

from sparsechan.standards.interface import CellSearch, Standard
from sparsechan.standards.nr.decoder import MibDecoder
from sparsechan.standards.nr.preset import frame_grid, nr
from sparsechan.sync.interface import Synchroniser
from sparsechan.waveform import Waveform


def _synchroniser(waveform: Waveform, antennas: int, sample_rate: float | None = None) -> Synchroniser:
    from sparsechan.standards.nr.synchroniser import BlockSynchroniser

    return BlockSynchroniser(waveform, antennas, sample_rate or waveform.sample_rate)


def _cell_search(waveform: Waveform, antennas: int, sample_rate: float | None = None) -> CellSearch:
    from sparsechan.standards.nr.listing import CellLister

    return CellLister(waveform, sample_rate or waveform.sample_rate)


STANDARD = Standard(
    waveform=nr,
    synchroniser=_synchroniser,
    tuner=_synchroniser,
    decoder=MibDecoder,
    frame_grid=frame_grid,
    cell_search=_cell_search,
    not_found="no cell was found",
)
