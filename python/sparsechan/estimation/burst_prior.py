"""What earlier bursts say of the next one's channel, and the first estimate that follows from its training."""

from dataclasses import dataclass

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.estimation.profile.model import Layout, Profile
from sparsechan.estimation.profile.modes import profile_modes
from sparsechan.kernel.burst_training import fit_training
from sparsechan.waveform import DelayWindow, Waveform

WEAKEST_MODE = 1e-5  # Of the channel's power. Weaker shapes are left out, but for those that fill a vector register.
MODE_STEP = 8
# The next burst may come from elsewhere, so this share of the prior always stays spread over the whole delay window.
FLAT_SHARE = 0.05
MEMORY, REFRESH = 256, 128  # In bursts: how long a channel is remembered, and how often the modes are worked out anew.


@dataclass(frozen=True)
class TrainingFit:
    """One burst's gains[rx, mode] of the prior's modes, its response[rx, fft_len] and its noise[rx] per cell."""

    shapes: ComplexArray
    shares: FloatArray
    gains: ComplexArray
    response: ComplexArray
    noise: FloatArray


class BurstPrior:
    """The covariance of the response across the band, learned from burst to burst, and so their delay profile.

    Its eigenvectors are the modes: a few carry nearly all the power of a channel with few paths. The training is the
    waveform's, less the first `settling` symbols.
    """

    def __init__(self, waveform: Waveform, settling: int) -> None:
        symbols, self._columns = np.arange(settling, waveform.training_symbols), waveform.columns
        self._places = np.add.outer(symbols * waveform.fft_len, self._columns).ravel()
        self._pilots = waveform.pilots[0, symbols].astype(complex)
        window = DelayWindow(*(end * waveform.carrier_spacing for end in waveform.delay_window))
        flat = Profile.flat(Layout.of(window, waveform.carriers), 1.0)
        modes = profile_modes(flat, waveform.carriers, WEAKEST_MODE / 100, len(waveform.carriers))[0]
        _, strengths, basis = np.linalg.svd(modes, full_matrices=False)
        shares = strengths**2 / np.sum(strengths**2)
        self._flat = shares[: -(-np.count_nonzero(shares > WEAKEST_MODE) // MODE_STEP) * MODE_STEP]
        self._basis = np.zeros((len(self._flat), waveform.fft_len), complex)
        self._basis[:, self._columns] = basis[: len(self._flat)]
        self._covariance = np.zeros((len(self._flat), len(self._flat)), complex)
        self._fresh: list[tuple[ComplexArray, FloatArray]] = []
        self._bursts = 0
        self._refresh()

    def fit(self, values: ComplexArray) -> TrainingFit:
        """The Wiener estimate from the training among a burst's first `values[rx, symbol, fft_len]`."""
        found = fit_training(values, self._places, self._analysis, self._strengths, self._synthesis, self._shapes)
        return TrainingFit(self._shapes, self._shares, *found)

    def learn(self, response: ComplexArray, noise: FloatArray) -> None:
        """Take in a burst's `response[rx, fft_len]`. Loud or quiet, every burst counts the same."""
        self._fresh.append((response, noise))
        self._bursts += 1
        if len(self._fresh) >= min(REFRESH, self._bursts * 3 // 4):
            responses, noises = map(np.concatenate, zip(*self._fresh, strict=True))
            gains = responses @ self._basis.conj().T
            gains /= np.sqrt((abs(gains) ** 2).sum(axis=1) + noises * len(self._flat))[:, None]
            self._covariance = (1 - len(self._fresh) / MEMORY) * self._covariance + gains.T @ gains.conj()
            self._fresh = []
            self._refresh()

    def _refresh(self) -> None:
        # A few bursts cannot show all the shapes that the channel takes.
        weight = self._covariance.trace().real
        doubt = len(self._flat) / 4 + FLAT_SHARE * weight
        shares, rotation = np.linalg.eigh((self._covariance + np.diag(doubt * self._flat)) / (weight + doubt))
        self._shares, shapes = np.maximum(shares, 0), rotation.T @ self._basis
        self._shapes = shapes.astype(np.complex64)
        sent = (shapes[:, None] * self._pilots)[..., self._columns].reshape(len(shapes), -1)
        scale = np.sqrt(self._shares)[:, None]
        sent *= scale
        energies, parts = np.linalg.eigh(sent @ sent.conj().T)
        # Some of the training's dimensions must be left to measure the noise.
        rank = min(np.count_nonzero(energies > 1e-8 * energies[-1]), sent.shape[1] * 7 // 8)
        parts = parts[:, -rank:] / np.sqrt(energies[-rank:])
        self._analysis, self._synthesis = sent.conj().T @ parts, np.ascontiguousarray((scale * parts).conj().T)
        self._strengths = energies[-rank:] / energies.sum()
