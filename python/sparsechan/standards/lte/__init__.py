"""The LTE downlink: cell search, reference signals and the master information block."""

from sparsechan.standards.interface import Standard
from sparsechan.standards.lte.decoder import CellDecoder
from sparsechan.standards.lte.frame import frame_grid
from sparsechan.standards.lte.preset import lte, rate_settings
from sparsechan.sync.interface import Synchroniser
from sparsechan.waveform import Waveform


def _synchroniser(waveform: Waveform, antennas: int) -> Synchroniser:
    from sparsechan.standards.lte.acquisition import CellAcquisition
    from sparsechan.sync.continuous import ContinuousSynchroniser

    return ContinuousSynchroniser(waveform, antennas, CellAcquisition(waveform, antennas))


STANDARD = Standard(
    waveform=lte,
    synchroniser=_synchroniser,
    decoder=CellDecoder,
    frame_grid=frame_grid,
    rate_settings=rate_settings,
    not_found="no cell was found",
)
