"""`mimo-comb` and waveforms from files, whose frames are found by their pilots alone."""

from sparsechan.standards.interface import Standard
from sparsechan.sync.interface import Synchroniser
from sparsechan.waveform import Waveform
from sparsechan.waveform.mimo_comb import mimo_comb


def _synchroniser(waveform: Waveform, antennas: int) -> Synchroniser:
    from sparsechan.sync.generic import make_synchroniser

    return make_synchroniser(waveform, antennas)


STANDARD = Standard(waveform=mimo_comb, synchroniser=_synchroniser)
