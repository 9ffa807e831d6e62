"""Deciding what one symbol holds, given a guess at its channel."""

from typing import NamedTuple

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.equalization.alamouti import encode, uses_alamouti
from sparsechan.equalization.equalizer import Equalizer
from sparsechan.estimation.decisions.belief import Belief
from sparsechan.estimation.decisions.soft_symbols import efficiency, soft_symbols
from sparsechan.estimation.results import ChannelBatch
from sparsechan.waveform import Waveform

MAX_MISS = 12.0  # Times its noise variance: a cell so far from every point holds something else.


class Sent(NamedTuple):
    """The mean[tx, carrier] of what was sent, its variance, and trust[carrier]: 1 for a pilot, less for a guess."""

    mean: ComplexArray
    variance: FloatArray
    trust: FloatArray


class Decider:
    def __init__(self, waveform: Waveform, antennas: int) -> None:
        if waveform.constellation is None:
            raise ValueError(
                f"decision_directed needs to know the data's constellation, and {waveform.name} names none; "
                "set the waveform's `constellation`, or leave decision_directed off"
            )
        self._waveform, self._constellation, self._columns = waveform, waveform.constellation, waveform.columns
        self._equalizer = Equalizer(waveform, antennas, "mmse")

    def decide(self, cells: ComplexArray, noise: FloatArray, channel: Belief, row: int) -> Sent:
        """Decide on `cells[rx, carrier]`, with that `noise` variance, in a `row` of the frame."""
        ones = np.ones((*channel.response.shape[:2], 1), np.float32)
        rows, errors = (
            self._widen(channel.response, np.complex64)[:, :, None],
            self._widen(channel.variance, np.float32),
        )
        batch = ChannelBatch(rows, ones[..., None].astype(np.complex64), errors, ones, self._widen(noise, np.float32))
        equalized = self._equalizer.equalize(self._widen(cells, np.complex64)[:, None], batch, row)
        values, spread = (part[:, 0, self._columns] for part in equalized)
        data = spread[0] > 0
        spread[:, ~data] = np.inf
        mean, variance = soft_symbols(values, spread, self._constellation)
        trust = efficiency(spread, self._constellation) * (abs(values - mean) ** 2 < MAX_MISS * spread)
        pilots = self._waveform.pilots[:, row, self._columns]
        if uses_alamouti(self._waveform):
            mean, deviation = (encode(part, data[None], len(pilots))[:, 0] for part in (mean, np.sqrt(variance)))
            variance = abs(deviation) ** 2
        return Sent(
            np.where(data, mean, pilots), variance * data, np.where(data, trust.min(axis=0), pilots.any(axis=0))
        )

    def _widen(self, values: ComplexArray, dtype: type) -> ComplexArray:
        full: ComplexArray = np.zeros((*values.shape[:-1], self._waveform.fft_len), dtype)
        full[..., self._columns] = values
        return full
