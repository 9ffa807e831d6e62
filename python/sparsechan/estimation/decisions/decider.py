"""Turns one symbol, pilots and data alike, into least-squares observations of every link."""

from typing import NamedTuple

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray
from sparsechan.channel import dense_batch
from sparsechan.equalization.alamouti import encode, uses_alamouti
from sparsechan.equalization.equalizer import Equalizer
from sparsechan.kernel.kalman import Line
from sparsechan.kernel.observe import OUTLIER, TINY, Sent, compare, decide, follow_phase, unsure_power
from sparsechan.waveform import Waveform
from sparsechan.waveform.constellation import points, split_axes

MEMORY = 0.95  # Per symbol, of the measured noise and of the decisions' worth.
SPIKE = 50.0  # Times the median power, of its own symbol or of the one before.


class Response(NamedTuple):
    """A response[..., rx, tx, subcarrier] on the used subcarriers, and its error variance."""

    mean: ComplexArray
    variance: FloatArray

    def turned(self, values: ComplexArray, weights: FloatArray, sent: ComplexArray) -> "Response":
        """With the common phase that the `values[rx, subcarrier]` show. All its error may be one of that phase."""
        echo = (self.mean * sent).sum(axis=1)
        phase = Line(variance=self.variance.sum() / (np.sum(abs(self.mean) ** 2) + TINY))
        moved = follow_phase(phase, np.sum(weights * values * echo.conj()), np.sum(weights * abs(echo) ** 2))
        return Response(self.mean * np.exp(1j * moved), self.variance)


class Decider:
    """For a stream's symbols in turn. All arrays are of the used subcarriers.

    filled[row, subcarrier]  the resource elements in which anything is sent
    worth[stream, 1]         a data element's recent information, as a share of a pilot's
    """

    def __init__(self, waveform: Waveform, antennas: int) -> None:
        if waveform.constellation is None:
            raise ValueError(
                f"decision_directed needs to know the data's constellation, and {waveform.name} names none; "
                "set the waveform's `constellation`, or leave decision_directed off"
            )
        self._waveform, self._axes = waveform, split_axes(points(waveform.constellation))
        self._equalizer, self.pilots = Equalizer(waveform, antennas, "mmse"), waveform.pilots[..., waveform.columns]
        self.filled: BoolArray = self.pilots.any(axis=0) | waveform.data[:, waveform.columns]
        self.worth, self._level = np.zeros((self._equalizer.streams, 1)), np.full((antennas, 1), np.inf)
        self.forget_noise()

    def forget_noise(self) -> None:
        self._misfit, self._elements = np.zeros((2, len(self._level)))

    def noise_scale(self, stated_noise: FloatArray) -> FloatArray:
        """By what factor [rx, 1] the noise that the pilots state is too high: too few take the channel for noise."""
        stated = stated_noise.mean(axis=1) * self._elements
        scale = np.divide(self._misfit, stated, out=np.ones(len(stated)), where=self._misfit > 0)
        return np.minimum(scale, 1)[:, None]

    def sound(self, values: ComplexArray, row: int) -> BoolArray:
        """Which values came, and are finite and no spike. After a step in gain, one symbol passes for spikes."""
        powers = np.nan_to_num(abs(values) ** 2, nan=np.inf) / np.maximum(abs(self.pilots[:, row]).max(axis=0), 1) ** 2
        before = self._level
        if self.filled[row].any():
            self._level = np.quantile(powers[:, self.filled[row]], 0.5, axis=1, keepdims=True, method="higher")
        return (powers / SPIKE <= np.minimum(before, self._level)) & (powers < 1 / TINY) & (powers > 0)

    def observe(
        self, values: ComplexArray, sound: BoolArray, stated_noise: FloatArray, expected: Response, row: int
    ) -> ComplexArray:
        """Return observations[rx, tx, subcarrier], which are zero for a link on which nothing was heard.

        An unsure decision leaves its observation near what was `expected`, so such ones fade out by themselves.
        """
        noise = stated_noise * self.noise_scale(stated_noise)
        sent = self._decide(np.where(sound, values, np.nan), noise, expected, row)
        response = expected.turned(values, sound / noise * max(sent.worth.mean(), 0), sent.mean).mean
        several = self._equalizer.streams > 1
        weights = sound / (noise + unsure_power(response, sent) if several else noise)
        pulls, energies, squares = compare(values, weights, response, sent)
        if several:
            crosstalk = _crosstalk(response, sound / (noise + expected.variance.sum(axis=1)), sent.variance)
            pulls -= weights[:, None] * crosstalk
            squares += (crosstalk * response.conj()).real.sum(axis=1)
        whole, count = sound[:, self.filled[row]].all(axis=1), np.count_nonzero(self.filled[row])
        misfit = np.minimum(squares.sum(axis=1), OUTLIER * count * stated_noise.mean(axis=1))
        self._misfit[whole] = MEMORY * self._misfit[whole] + misfit[whole]
        self._elements[whole] = MEMORY * self._elements[whole] + count
        usual = energies.sum(axis=2, keepdims=True) / max(count, 1)
        return (response + pulls / np.where(usual > 0, usual, 1)) * (usual > 0)

    def _decide(self, values: ComplexArray, noise: FloatArray, expected: Response, row: int) -> Sent:
        waveform, pilots = self._waveform, self.pilots[:, row]
        rows, errors = (widened(each, waveform)[:, :, None] for each in expected)
        channel = dense_batch(rows, errors, widened(noise, waveform))
        equalized = self._equalizer.equalize(widened(values, waveform)[:, None], channel, row)
        elements, spread = (part[:, 0, waveform.columns] for part in equalized)
        data = spread[0] > 0
        snr = 1 / np.where(data, spread, np.inf).astype(float)
        mean, variance, worth = decide(elements * snr, snr, self._axes, np.zeros(1), data)
        if data.any():
            self.worth += (1 - MEMORY) * (np.maximum(worth[:, data].mean(axis=1, keepdims=True), 0) - self.worth)
        if uses_alamouti(waveform):
            mean, deviation = (encode(part, data[None], len(pilots))[:, 0] for part in (mean, np.sqrt(variance)))
            variance = abs(deviation) ** 2
        return Sent(np.where(data, mean, pilots), variance, worth)


def _crosstalk(response: ComplexArray, weights: FloatArray, variance: FloatArray) -> ComplexArray:
    """What each link's observation takes from the other streams, since unsure decisions on them err together.

    Their covariance is that of the MMSE detector, scaled by how much of its error each decision's `variance` keeps.
    """
    streams = np.eye(len(variance))
    errors = np.linalg.inv(np.einsum("rk,rak,rbk->kab", weights, response.conj(), response) + streams)
    kept = variance / np.einsum("kaa->ak", errors).real
    return np.einsum("rak,ak,kab,bk->rbk", response, kept, errors * (1 - streams), kept)


def widened(used: np.ndarray, waveform: Waveform) -> np.ndarray:
    """Values on the used subcarriers, as full symbols in single precision."""
    full = np.zeros((*used.shape[:-1], waveform.fft_len), np.complex64 if np.iscomplexobj(used) else np.float32)
    full[..., waveform.columns] = used
    return full
