"""The covariance of the response across the band, learned from burst to burst, and its modes."""

import numpy as np
import scipy.linalg

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.waveform import Waveform

WEAKEST_MODE = 1e-5  # Of the channel's power. Weaker shapes are left out, but for those that fill a vector register.
MODE_STEP = 8
TIE_BREAK = 1e-6  # Of the power. Many modes are equally strong, or empty, and rounding must not choose their shapes.
FLAT_SHARE = 0.05  # Of the power: it stays spread over the delay window, since the next burst may come from elsewhere.
MEMORY = 2048  # Bursts.


class ModePrior:
    """`shapes[mode, subcarrier]` are orthonormal on the used subcarriers, and hold these `shares` of the power.

    The strongest come first, and a few carry nearly all of a channel with few paths. The `rough_share` of the power
    is not smooth at all.
    """

    def __init__(self, waveform: Waveform, rough_share: float = 0.0) -> None:
        window, spacing, subcarriers = waveform.delay_window, waveform.carrier_spacing, waveform.carriers
        lags = np.subtract.outer(subcarriers, subcarriers)
        flat, peaked = np.sinc(window.width * spacing * lags), np.sinc(window.width * spacing * lags / 2) ** 2
        ties = TIE_BREAK * (peaked + np.diag(np.linspace(0, 0.01, len(lags))))
        strengths, slepians = (part[..., ::-1] for part in scipy.linalg.eigh(flat + ties))
        shares = (np.maximum(strengths, 0) * (1 - rough_share) + rough_share) / len(subcarriers)
        self._flat = shares[: -(-np.count_nonzero(shares > WEAKEST_MODE) // MODE_STEP) * MODE_STEP]
        self._basis = slepians[:, : len(self._flat)].T * np.exp(-2j * np.pi * window.centre * spacing * subcarriers)
        self._covariance = np.zeros((len(self._flat), len(self._flat)), complex)
        self.shapes: ComplexArray = self._basis
        self.shares: FloatArray = self._flat

    def learn(self, gains: ComplexArray, noise: FloatArray, bursts: int) -> None:
        """Take in `gains[link, mode]` whose errors have the variances `noise[link]`. Loud or quiet, all count alike."""
        before = self.shapes @ self._basis.conj().T
        own = np.nan_to_num(gains @ before / np.sqrt((abs(gains) ** 2).sum(axis=1) + noise * len(before))[:, None])
        self._covariance = max(1 - bursts / MEMORY, 0) * self._covariance + own.T @ own.conj()
        # A few channels cannot show all the shapes that the next may take.
        seen = self._covariance.trace().real
        unseen = len(before) / 4 + FLAT_SHARE * seen
        shares, rotation = np.linalg.eigh((self._covariance + np.diag(unseen * self._flat)) / (seen + unseen))
        self.shares, self.shapes = np.maximum(shares[::-1], 0), rotation.T[::-1] @ self._basis
