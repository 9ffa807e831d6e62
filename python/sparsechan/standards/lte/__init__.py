"""The LTE downlink: cell search, reference signals, neighbour cells, the MIB and SIB1."""

from sparsechan.standards.interface import CellSearch, KnownElements, Standard
from sparsechan.standards.lte.broadcast import mib_elements
from sparsechan.standards.lte.decoder import CellDecoder
from sparsechan.standards.lte.frame import frame_grid
from sparsechan.standards.lte.preset import lte, rate_settings
from sparsechan.sync.interface import Synchroniser
from sparsechan.waveform import Waveform


def _synchroniser(waveform: Waveform, antennas: int) -> Synchroniser:
    from sparsechan.standards.lte.acquisition import CellAcquisition
    from sparsechan.sync.continuous import ContinuousSynchroniser

    return ContinuousSynchroniser(waveform, antennas, CellAcquisition(waveform, antennas))


def _cell_search(waveform: Waveform, antennas: int, sample_rate: float) -> CellSearch:
    from sparsechan.standards.lte.census import Census

    return Census(waveform, sample_rate)


STANDARD = Standard(
    waveform=lte,
    synchroniser=_synchroniser,
    decoder=CellDecoder,
    frame_grid=frame_grid,
    rate_settings=rate_settings,
    cell_search=_cell_search,
    known_elements=KnownElements("the MIB", mib_elements),
    not_found="no cell was found",
)
