"""Snapshots with unrelated phase and timing, as packets have: bringing them to one timing, and summing them up."""

import numpy as np
from scipy.special import gammaincc, gammainccinv, gammaincinv

from sparsechan.analysis.paths.fit import CELL
from sparsechan.analysis.paths.scan import Axis
from sparsechan.analysis.paths.search import FALSE_PATH_RATE
from sparsechan.arrays import ComplexArray, FloatArray

PROFILE_ROUNDS, NEWTON_STEPS = 3, 3
LONGEST_STEP = 0.5  # Radians of phase, rms.
WEAK_SHARE = 0.1  # Of the profile's peak. Stronger delays count nearly alike, so that a fade does not move the timing.
NOISE_MARGIN = 1.3  # Over the largest singular value's square that noise gives.


class Packets:
    """`values[snapshot, link, carrier]` with zeros where they are missing, on the subcarriers of the `band`.

    shifts[snapshot]  the delay that has been taken from each, in the band's parameter
    """

    def __init__(self, values: ComplexArray, band: Axis) -> None:
        self._given, self._band, self._rates = values, band, band.rates[:, 0]
        self.values, self.shifts = values, np.zeros(len(values))
        self._profiles = self._profiles_of(values)
        ranks = np.argsort(np.argsort(self._rates))
        taper = np.sin(np.pi * (ranks + 1) / (len(ranks) + 1)) ** 2
        quiet = np.quantile(self._profiles_of(values * taper), 0.25, axis=1) / np.sum(taper**2)
        self.noise_variance = float(quiet.mean() / gammaincinv(values.shape[1], 0.25))

    def hold_a_path(self) -> bool:
        """Whether their peaks are higher than noise's. Aligning noise by its peaks would make a path of it."""
        links = np.maximum(self._given.any(axis=2).sum(axis=1), 1)
        levels = links * self._profiles.max(axis=1) / self._profiles.mean(axis=1)
        peaks = 1 + self._band.extent * np.maximum(levels - links + 1, 1) / np.sqrt(np.pi * levels)
        chances = -np.expm1(-peaks * gammaincc(links, levels))
        return bool(-np.log(chances + 1e-300).sum() > gammainccinv(len(chances), FALSE_PATH_RATE))

    def align_profiles(self) -> None:
        """Align the power delay profiles, which needs neither phases nor steady gains."""
        profiles, size = self._profiles / self._profiles.mean(axis=1, keepdims=True), self._profiles.shape[1]
        spectra, mean = np.fft.rfft(profiles), profiles[self._profiles.sum(axis=1).argmax()]
        rows = np.arange(len(profiles))[:, None]
        for _ in range(PROFILE_ROUNDS):
            weights = mean / (mean + WEAK_SHARE * mean.max() + 2 * np.median(mean))
            scores = np.fft.irfft(spectra * np.fft.rfft(weights).conj(), size)
            lags = scores.argmax(axis=1)[:, None]
            mean = profiles[rows, (lags + np.arange(size)) % size].mean(axis=0)
        before, at, after = scores[rows, (lags + np.array([-1, 0, 1])) % size].T
        turns = (lags[:, 0] + (after - before) / np.maximum(4 * at - 2 * (before + after), 1e-30)) / size
        turns = np.angle(np.exp(2j * np.pi * turns) * np.exp(-2j * np.pi * turns).sum()) / (2 * np.pi)
        self._move(turns * size * (self._band.grid[1] - self._band.grid[0]))

    def align_to_each_other(self) -> None:
        """Align them as copies of one response."""
        for _ in range(2 * NEWTON_STEPS):
            self._step(self._leading()[1][:1].reshape(1, *self.values.shape[1:]), self.values[:, None])

    def align_to(self, responses: ComplexArray, powers: FloatArray) -> None:
        """Align each to the nearest sum of `responses[path, link, carrier]`; further links have gains of their own."""
        # One whose strongest path has faded may lie a whole path's delay off.
        looks, scores = self.values.reshape(len(self.values), -1, *responses.shape[1:]), np.zeros(self._profiles.shape)
        for response, weight in zip(responses, powers / (powers + WEAK_SHARE * powers.max()), strict=True):
            scores += weight * np.sum(abs(self._band.transform(np.sum(looks * response.conj(), axis=2))) ** 2, axis=1)
        lags = self._band.grid[scores.argmax(axis=1)]
        lags -= self._band.extent * np.rint(lags / self._band.extent)
        self._move(self.shifts + np.where(abs(lags) > CELL, lags, 0))
        basis = np.linalg.qr(responses.reshape(len(responses), -1).T)[0].T.reshape(responses.shape)
        for _ in range(NEWTON_STEPS):
            self._step(basis, self.values.reshape(len(self.values), -1, *responses.shape[1:]))

    def centre(self) -> float:
        """Make delays count from the snapshots' mean timing, and return by how much they have grown."""
        mean = float(self.shifts.mean())
        self._move(self.shifts - mean)
        return mean

    def components(self) -> ComplexArray:
        """[component, link, carrier]: as few sums of the snapshots as hold all that is not noise."""
        strengths, rows = self._leading()
        edge = self.noise_variance * (np.sqrt(len(self.values)) + np.sqrt(self.values[0].size)) ** 2
        count = max(np.count_nonzero(strengths**2 > max(NOISE_MARGIN * edge, 1e-12 * strengths[0] ** 2)), 1)
        return (strengths[:count, None] * rows[:count]).reshape(count, *self.values.shape[1:])

    def _leading(self) -> tuple[FloatArray, ComplexArray]:
        return np.linalg.svd(self.values.reshape(len(self.values), -1), full_matrices=False)[1:]

    def _profiles_of(self, values: ComplexArray) -> FloatArray:
        return np.sum(abs(self._band.transform(values)) ** 2, axis=1, dtype=float) + 1e-300

    def _step(self, basis: ComplexArray, values: ComplexArray) -> None:
        """A Newton step towards the most energy of `values[snapshot, look, link, carrier]` in the orthonormal basis."""
        flat, conjugate = values.reshape(*values.shape[:2], -1), basis.conj()
        at, slope, bend = (flat @ (conjugate * (-1j * self._rates) ** n).reshape(len(basis), -1).T for n in range(3))
        rise, energy = (np.sum(at.conj() * each, axis=(1, 2)).real for each in (slope, at))
        curvature = -np.sum(abs(slope) ** 2 + (at.conj() * bend).real, axis=(1, 2))
        steps = rise / (np.maximum(curvature, 0.05 * energy) + 1e-300)
        self._move(self.shifts + steps.clip(-LONGEST_STEP, LONGEST_STEP))

    def _move(self, shifts: FloatArray) -> None:
        self.shifts = shifts
        self.values = self._given * np.exp(-1j * np.outer(self.shifts, self._rates))[:, None]
