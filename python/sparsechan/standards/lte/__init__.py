"""The LTE downlink: cell search, reference signals and the master information block."""

from sparsechan.standards.interface import Standard
from sparsechan.standards.lte.preset import lte, rate_settings
from sparsechan.sync.interface import Synchroniser
from sparsechan.waveform import Waveform


def _synchroniser(waveform: Waveform, antennas: int) -> Synchroniser:
    from sparsechan.standards.lte.acquisition import make_synchroniser

    return make_synchroniser(waveform, antennas)


STANDARD = Standard(
    waveform=lte, synchroniser=_synchroniser, rate_settings=rate_settings, not_found="no cell was found"
)
