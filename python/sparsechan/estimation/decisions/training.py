"""The first estimate of each burst: from its training, and from what earlier bursts say of its channel."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.estimation.decisions.prior import ModePrior
from sparsechan.kernel.observe import TINY
from sparsechan.waveform import Waveform

FLAT_SHARE = 0.05  # Of the power: the next burst may come from elsewhere.
MEMORY, REFRESH = 512, 256  # In bursts: how long a channel is remembered, and how often the modes are worked out anew.
MIN_NOISE_SHARE = 1e-6  # Of the signal, so that single precision holds.
MAX_FITTED_SHARE = 7 / 8  # Of the training's dimensions. The rest are left to measure the noise.
UNSEEN = 1e-8  # Of the strongest: the energy under which a combination of modes does not show in the training.


class Modes(NamedTuple):
    """The prior's shapes[mode, fft_len] with their shares of the power, and how errors spread over subcarriers."""

    shapes: ComplexArray
    shares: FloatArray
    error_profile: FloatArray


class TrainingFit(NamedTuple):
    """The gains[burst, rx, mode] of the `modes`, and the noise[burst, rx] of a resource element."""

    modes: Modes
    gains: ComplexArray
    noise: FloatArray

    def only(self, bursts: IntArray) -> "TrainingFit":
        return TrainingFit(self.modes, self.gains[bursts], self.noise[bursts])

    def combine(self, values: ComplexArray, pilots: ComplexArray) -> ComplexArray:
        """Combine early `values[burst, rx, symbol, fft_len]`. A BPSK element's real part is then its soft bit.

        So soon after the training the phase has moved little, so the `pilots[symbol, fft_len]` are believed halfway.
        """
        response = each_times(self.gains, self.modes.shapes)[:, :, None]
        weights = response.conj() * (4 / self.noise).astype(np.float32)[..., None, None]
        matched, held = reduce(np.add, (weights * values).swapaxes(0, 1)), np.flatnonzero(pilots.any(axis=0))
        expected = (weights[..., held] * response[..., held]).sum(axis=1) * pilots[:, held]
        turn = ((matched[..., held] + expected) * pilots[:, held].conj()).sum(axis=2, keepdims=True)
        return matched * np.exp(-1j * np.angle(turn))


class TrainingEstimator:
    """The Wiener estimate from the waveform's training, less its first `settling` symbols.

    The prior changes after fixed numbers of bursts. `room` says how many more the present one is for.
    """

    def __init__(self, waveform: Waveform, settling: int) -> None:
        self._waveform, self._symbols = waveform, slice(settling, waveform.training_symbols)
        self._prior = ModePrior(waveform, waveform.carriers, FLAT_SHARE, MEMORY)
        self._unlearned: list[tuple[ComplexArray, FloatArray]] = []
        self._bursts, self.room = 0, 1
        self._refresh()

    def fit(self, heads: ComplexArray) -> TrainingFit:
        """Take each burst's first values[burst, rx, symbol, fft_len]."""
        elements = heads[:, :, self._symbols].take(self._waveform.columns, axis=3).astype(complex)
        elements = elements.reshape(*heads.shape[:2], -1)
        with np.errstate(all="ignore"):
            seen, (count, rank) = each_times(elements, self._analysis), self._analysis.shape
            energy, explained = (np.square(each.view(float)).sum(axis=2) for each in (elements, seen))
            noise = np.maximum((energy - explained) / (count - rank), energy * MIN_NOISE_SHARE / count + TINY)
            snr = np.maximum(explained / noise - rank, 1)[..., None] * self._strengths
            gains = each_times((seen * (snr / (snr + 1))).astype(np.complex64), self._synthesis)
        return TrainingFit(self._modes, gains, noise)

    def learn(self, response: ComplexArray, noise: FloatArray) -> None:
        """Take in the `response[burst, rx, subcarrier]` and the `noise[burst, rx]` of at most `room` bursts."""
        self._unlearned.append((response, noise))
        self._bursts, self.room = self._bursts + len(noise), self.room - len(noise)
        if not self.room:
            response, noise = map(np.concatenate, zip(*self._unlearned, strict=True))
            gains = response.reshape(noise.size, -1) @ self._prior.shapes.conj().T
            self._prior.learn(gains, noise.ravel(), len(noise))
            self._unlearned, self.room = [], min(REFRESH, 2 * self._bursts)
            self._refresh()

    def _refresh(self) -> None:
        waveform, shares = self._waveform, self._prior.shares
        shapes = np.zeros((len(shares), waveform.fft_len), np.complex64)
        shapes[:, waveform.columns] = self._prior.shapes
        # A stronger mode needs a wider filter in time: for a Kalman line, by the fourth root of its power.
        errors = shares**0.25
        self._modes = Modes(shapes, shares, (errors / errors.sum() @ abs(shapes) ** 2).astype(np.float32))
        # The training's elements fall into independent parts with these strengths, and what those leave is noise.
        scale, pilots = np.sqrt(shares)[:, None], waveform.pilots[0, self._symbols][:, waveform.columns]
        sent = (self._prior.shapes[:, None] * pilots).reshape(len(shares), -1) * scale
        energies, parts = np.linalg.eigh(sent @ sent.conj().T)
        rank = min(np.count_nonzero(energies > UNSEEN * energies[-1]), int(sent.shape[1] * MAX_FITTED_SHARE))
        parts, self._strengths = parts[:, -rank:] / np.sqrt(energies[-rank:]), energies[-rank:] / energies.sum()
        self._analysis = np.asfortranarray(sent.conj().T @ parts)
        self._synthesis = np.ascontiguousarray((scale * parts).conj().T, np.complex64)


def each_times(rows: ComplexArray, matrix: ComplexArray) -> ComplexArray:
    """`rows @ matrix` one row at a time, so that no rounding depends on how many rows there are."""
    return (rows[..., None, :] @ matrix)[..., 0, :]
