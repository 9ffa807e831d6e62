"""Sending and receiving `nr-pdsch`. Its frames are found by their DM-RS alone."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.standards.interface import Standard
from sparsechan.standards.nr.shared_channel import compensation, nr_pdsch, rate_settings
from sparsechan.sync.continuous import ContinuousSynchroniser
from sparsechan.sync.generic import PilotAcquisition
from sparsechan.sync.interface import Symbols
from sparsechan.waveform import Waveform
from sparsechan.waveform.constellation import points


class CompensatingSynchroniser(ContinuousSynchroniser):
    """Follows the pilots as they are on the air, and then takes out the phase that the transmitter gave each symbol."""

    def __init__(self, waveform: Waveform, antennas: int) -> None:
        self._plain, self._undo = waveform, compensation(waveform).conj()
        kept = "sample_rate", "prefixes", "carriers", "data", "precoding_block", "delay_window", "lookahead"
        on_air = Waveform(pilots=waveform.pilots / self._undo, **{name: getattr(waveform, name) for name in kept})
        super().__init__(on_air, antennas, PilotAcquisition(on_air))

    def push(self, samples: ComplexArray | Sequence[ComplexArray]) -> list[Symbols]:
        return [self._turned_back(own) for own in super().push(samples)]

    def interrupt(self, lost: int | None) -> list[Symbols]:
        return [self._turned_back(own) for own in super().interrupt(lost)]

    def _turned_back(self, symbols: Symbols) -> Symbols:
        if not self._plain.parameters["frequency"]:
            return replace(symbols, waveform=self._plain)
        undo = self._undo[symbols.first : symbols.first + symbols.values.shape[1]]
        return replace(symbols, values=symbols.values * undo, waveform=self._plain)


def _frame_grid(waveform: Waveform, number: int, rng: np.random.Generator) -> ComplexArray:
    assert waveform.constellation is not None
    data = rng.choice(points(waveform.constellation), waveform.pilots.shape)
    return np.where(waveform.data, data, waveform.pilots) * compensation(waveform)


STANDARD = Standard(
    waveform=nr_pdsch,
    synchroniser=CompensatingSynchroniser,
    frame_grid=_frame_grid,
    rate_settings=rate_settings,
    not_found="no DM-RS with these settings was found",
)
