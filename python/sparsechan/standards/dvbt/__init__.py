"""DVB-T (ETSI EN 300 744) in the 2K and 8K modes. The TPS, with its BCH check, is each frame's checksum."""

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.standards.dvbt import layout, tps
from sparsechan.standards.dvbt.search import DvbtAcquisition
from sparsechan.standards.interface import Standard
from sparsechan.sync.continuous import ContinuousSynchroniser
from sparsechan.sync.interface import Synchroniser
from sparsechan.waveform import Waveform
from sparsechan.waveform.constellation import points


def _synchroniser(waveform: Waveform, antennas: int) -> Synchroniser:
    return ContinuousSynchroniser(waveform, antennas, DvbtAcquisition(waveform))


def _frame_grid(waveform: Waveform, number: int, rng: np.random.Generator) -> ComplexArray:
    """Pilots and TPS as the standard has them, and a random payload."""
    settings = layout.sent_settings(waveform)
    grid = np.where(waveform.data, rng.choice(points(settings["constellation"]), waveform.data.shape), waveform.pilots)
    bits = tps.encode(settings, number % layout.SUPERFRAME_FRAMES)
    grid[0][:, layout.signalling_columns(waveform.fft_len)] = tps.signalling_cells(bits, waveform.fft_len)
    return grid


STANDARD = Standard(
    waveform=layout.dvbt,
    synchroniser=_synchroniser,
    decoder=tps.TpsDecoder,
    frame_grid=_frame_grid,
    not_found="no DVB-T frame was found; it takes a whole frame, and the channel's bandwidth if that is not 8 MHz",
)
