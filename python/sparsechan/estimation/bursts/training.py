"""The first estimate of each burst: from its training, and from what earlier bursts say of its channel."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from sparsechan.estimation.bursts.prior import ModePrior
from sparsechan.kernel.observe import TINY
from sparsechan.waveform import Waveform

REFRESH = 1024  # Bursts between the times that the modes are found anew, once so many have been seen.
MIN_NOISE_SHARE = 1e-6  # Of the signal, so that single precision holds.
MAX_FITTED_SHARE = 7 / 8  # Of the training's dimensions. The rest are left to measure the noise.
UNSEEN = 1e-8  # Of the strongest: the energy under which a combination of modes does not show in the training.
# A channel is rough if the modes leave this many times the noise. This share of its power is then taken to be white.
ROUGH_MISFIT, ROUGH_SHARE = 2.0, 0.2


class TrainingLayout(NamedTuple):
    """A waveform's training, of which the first `settling` symbols are of no use. Its streams' codes are orthogonal.

    shifts[tx, fft_len]  phases that the transmitter gives each stream; they count as part of the channel
    repeated             a symbol that is sent again in the next, which shows the noise whatever the channel
    """

    waveform: Waveform
    settling: int = 0
    shifts: ComplexArray | None = None
    repeated: int | None = None

    @property
    def symbols(self) -> slice:
        return slice(self.settling, self.waveform.training_symbols)

    @property
    def phases(self) -> ComplexArray:
        """The shifts, or ones."""
        ones = np.ones((self.waveform.transmitters, self.waveform.fft_len), np.complex64)
        return ones if self.shifts is None else self.shifts

    @property
    def sent(self) -> ComplexArray:
        """The useful symbols as [tx, symbol, fft_len], with the shifts."""
        return self.waveform.pilots[:, self.symbols] * self.phases[:, None]


class Modes(NamedTuple):
    """The prior's shapes[mode, fft_len] with their shares of the power, and how errors spread over subcarriers."""

    shapes: ComplexArray
    shares: FloatArray
    error_profile: FloatArray


class TrainingFit(NamedTuple):
    """The gains[burst, rx, tx, mode] of the `modes`, and the noise[burst, rx] of a resource element."""

    modes: Modes
    gains: ComplexArray
    noise: FloatArray

    def only(self, bursts: IntArray) -> "TrainingFit":
        return TrainingFit(self.modes, self.gains[bursts], self.noise[bursts])

    def combine(self, values: ComplexArray, pilots: ComplexArray) -> ComplexArray:
        """Combine early `values[burst, rx, symbol, fft_len]` of one stream. A BPSK element's real part is its soft bit.

        So soon after the training the phase has moved little, so the `pilots[symbol, fft_len]` are believed halfway.
        """
        response = each_times(self.gains, self.modes.shapes)
        weights = response.conj() * (4 / self.noise).astype(np.float32)[..., None, None]
        matched, held = reduce(np.add, (weights * values).swapaxes(0, 1)), np.flatnonzero(pilots.any(axis=0))
        expected = (weights[..., held] * response[..., held]).sum(axis=1) * pilots[:, held]
        turn = ((matched[..., held] + expected) * pilots[:, held].conj()).sum(axis=2, keepdims=True)
        return matched * np.exp(-1j * np.angle(turn))


class TrainingEstimator:
    """The Wiener estimate from the training. A `rough` channel may differ at will between subcarriers.

    The prior changes after fixed numbers of bursts. `room` says how many more the present one is for.
    """

    def __init__(self, training: TrainingLayout, rough: bool = False) -> None:
        self._training, self._rough, waveform = training, rough, training.waveform
        self._prior = ModePrior(waveform, rough * ROUGH_SHARE)
        # Where several streams have no training, they may yet send something else.
        self._heard = training.sent[..., waveform.columns].any(axis=(0, 1)) | (waveform.transmitters == 1)
        self._columns = waveform.columns[self._heard]
        self._unlearned: list[tuple[ComplexArray, FloatArray]] = []
        self._bursts, self.room = 0, 1
        self._refresh()

    def fit(self, heads: ComplexArray) -> TrainingFit:
        """Take each burst's first values[burst, rx, symbol, fft_len]."""
        elements = heads[:, :, self._training.symbols].take(self._columns, axis=3).astype(complex)
        elements = elements.reshape(*heads.shape[:2], -1)
        with np.errstate(all="ignore"):
            seen, (count, rank) = each_times(elements, self._analysis), self._analysis.shape
            seen = seen.reshape(*heads.shape[:2], *self._strengths.shape)
            energy, explained = (np.square(each.view(float)).sum(axis=-1) for each in (elements, seen))
            noise = self._repeat_noise(heads) if self._rough else (energy - explained.sum(axis=2)) / (count - rank)
            noise = np.maximum(noise, energy * MIN_NOISE_SHARE / count + TINY)
            snr = np.maximum(explained / noise[..., None] - seen.shape[3], 1)[..., None] * self._strengths
            gains = each_times((seen * (snr / (snr + 1))).astype(np.complex64), self._synthesis)
        return TrainingFit(self._modes, gains, noise)

    def are_rough(self, heads: ComplexArray) -> BoolArray:
        """Which bursts' channels leave far more than noise when they are fitted with these modes."""
        with np.errstate(all="ignore"):
            ratios = self.fit(heads).noise / (self._repeat_noise(heads) + TINY)
        return np.mean(ratios, axis=1) > ROUGH_MISFIT

    def learn(self, response: ComplexArray, noise: FloatArray) -> None:
        """Take in the `response[burst, rx, tx, subcarrier]` and the `noise[burst, rx]` of at most `room` bursts."""
        self._unlearned.append((response, noise))
        self._bursts, self.room = self._bursts + len(noise), self.room - len(noise)
        if not self.room:
            response, noise = map(np.concatenate, zip(*self._unlearned, strict=True))
            gains = response.reshape(-1, response.shape[3]) @ self._prior.shapes.conj().T
            self._prior.learn(gains, noise.repeat(response.shape[2]), len(noise))
            self._unlearned, self.room = [], min(REFRESH, 2 * self._bursts)
            self._refresh()

    def _repeat_noise(self, heads: ComplexArray) -> FloatArray:
        first = self._training.repeated
        assert first is not None
        change = (heads[:, :, first + 1] - heads[:, :, first]).take(self._columns, axis=2)
        return np.square(change.view(np.float32), dtype=float).mean(axis=2)

    def _refresh(self) -> None:
        waveform, shares = self._training.waveform, self._prior.shares
        shapes = np.zeros((len(shares), waveform.fft_len), np.complex64)
        shapes[:, waveform.columns] = self._prior.shapes
        # A stronger mode needs a wider filter in time: for a Kalman line, by the fourth root of its power.
        errors = shares**0.25
        self._modes = Modes(shapes, shares, (errors / errors.sum() @ abs(shapes) ** 2).astype(np.float32))
        # Each stream's training falls into independent parts with these strengths, and what those leave is noise.
        scale, pilots = np.sqrt(shares)[:, None], self._training.sent[..., self._columns]
        sent = (self._prior.shapes[:, None, self._heard] * pilots[:, None]).reshape(
            len(pilots), len(shares), -1
        ) * scale
        energies, parts = np.linalg.eigh(sent @ sent.conj().swapaxes(1, 2))
        most = int(sent.shape[2] / len(sent) * (1 if self._rough else MAX_FITTED_SHARE))
        rank = min(np.count_nonzero(energies > UNSEEN * energies[:, -1:], axis=1).min(), most)
        parts = parts[..., -rank:] / np.sqrt(energies[:, None, -rank:])
        self._strengths = energies[:, -rank:] / energies.sum(axis=1, keepdims=True)
        self._analysis = np.asfortranarray(np.hstack(list(sent.conj().swapaxes(1, 2) @ parts)))
        self._synthesis = np.ascontiguousarray((scale * parts).conj().swapaxes(1, 2), np.complex64)


def each_times(rows: ComplexArray, matrix: ComplexArray) -> ComplexArray:
    """`rows @ matrix` one row at a time, so that no rounding depends on how many rows there are."""
    return (rows[..., None, :] @ matrix)[..., 0, :]
