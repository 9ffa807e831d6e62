"""The delay profile that the synchroniser holds still. Delays are in samples."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from sparsechan.arrays import FloatArray
from sparsechan.sync.stretches import MERGED_SYMBOLS, Stretches

MEMORY = 32  # Stretches.
STRONG_SHARE = 0.03  # Paths above this share of the strongest count alike, so that fading changes little.
# Timing goes by a profile's outline, which fading moves far less than its peaks: so far below those, and above noise.
OUTLINE_SHARE = 0.01
OUTLINE_FLOORS = 6
SAME_OUTLINE = 0.85  # Of a perfect fit. One of two paths alone reaches about half.
PATH_SHARE = 0.08  # A first path must be this strong; sidelobes are weaker.
IMAGE_SHARE = 0.5  # A peak this much weaker than one an image period away is taken for its image.
IDLE_ANTENNA_WEIGHT = 0.03  # Of the best antenna's, so that one which comes alive is noticed.


class Match(NamedTuple):
    """How a stretch's profiles[rx, bin] fit the template.

    delay       by how much they are later
    contrast    by how much the template's paths stand out of their mean
    score       the same in standard deviations of noise; zero if the paths are clearly somewhere else
    best_score  the highest at any delay
    jammed      whether an interferer was nulled first
    """

    delay: float
    contrast: float
    score: float
    best_score: float
    profiles: FloatArray
    jammed: bool = False


class Template:
    """The means of the profiles so far and of their outlines, each moved to where it fits best.

    Profiles are circular, with delay zero in bin 0.
    """

    def __init__(self, stretches: Stretches, antennas: int) -> None:
        self._stretches, waveform = stretches, stretches.waveform
        self.window = tuple(edge * waveform.sample_rate for edge in waveform.delay_window)
        centre, width = np.mean(self.window), self.window[1] - self.window[0]
        self._lags = fft.fftfreq(stretches.bins, 1 / waveform.fft_len)
        self._delays = (self._lags - centre + waveform.fft_len / 2) % waveform.fft_len + centre - waveform.fft_len / 2
        self._near = np.abs(self._delays - centre) <= min(stretches.alias_period / 2, width + 4 * stretches.resolution)
        self._slopes = -2 * np.pi * np.arange(stretches.bins // 2 + 1, dtype=np.float32) / waveform.fft_len
        self.antenna_weights: FloatArray = np.full(antennas, 1 / antennas, np.float32)
        self._contrasts = np.zeros(antennas)
        self.count, self._combs = 0, 0.0
        self._set(np.ones((2, stretches.bins), np.float32))

    def match(self, profiles: FloatArray, combs: int, expected: float, reach: float) -> Match:
        """Fit `profiles[rx, bin]`, each the mean of that many combs, within `reach` of the `expected` delay."""
        profile, width = self.antenna_weights @ profiles, self._stretches.bin_width
        fine, coarse = fft.irfft(fft.rfft([self._outline_of(profile) - self._base, profile - 1]) * self._filters)
        steps = int(reach / width) + 1
        near = np.arange(-steps, steps + 1) + round(expected / width)
        best = near[np.argmax(fine.take(near, mode="wrap"))]
        fit, total = coarse[best % len(coarse)], self._support.sum() + 1e-12
        looks = combs / float(self.antenna_weights @ self.antenna_weights)
        spread = np.sqrt((self._support @ self._support) * min(self._stretches.lobe, max(total, 1)) / looks) + 1e-12
        # Either the power has left the paths, or their whole outline is found again at another delay.
        moved = fine.max() > max(SAME_OUTLINE * self._own_fit, fine[best % len(fine)] / SAME_OUTLINE)
        elsewhere = coarse.max() > (fit if moved else 2 * fit) + 5 * spread
        score = 0.0 if elsewhere else fit / spread
        return Match(_peak(fine, best) * width, fit / total, score, coarse.max() / spread, profiles)

    def learn(self, profiles: FloatArray, combs: int, delay: float) -> None:
        """Take in profiles that are `delay` later than the template."""
        self.count = min(self.count + 1, MEMORY)
        looks = combs / float(self.antenna_weights @ self.antenna_weights)
        self._combs += (looks - self._combs) / self.count
        profile = self.antenna_weights @ profiles
        if self.count == 1:
            self._set(np.array([profile, profile]))  # For the knee.
        aligned = self._moved([profile, self._outline_of(profile)], -delay)
        self._set(self._means + (aligned - self._means) / self.count)
        contrasts = (profiles - 1) @ np.roll(self._support, round(delay / self._stretches.bin_width))
        self._contrasts += (np.maximum(contrasts, 0) - self._contrasts) / self.count
        weights = self._contrasts + IDLE_ANTENNA_WEIGHT * self._contrasts.max() + 1e-9
        self.antenna_weights = (weights / weights.sum()).astype(np.float32)

    def move(self, delay: float) -> None:
        """Make every path that much later."""
        self._set(self._moved(self._means, delay))

    def delay_after(self, other: "Template") -> tuple[float, float]:
        """By how much this template is later than the `other`, and their likeness from 0 to 1."""
        own, others = np.sqrt(self._excess), np.sqrt(other._excess)
        likeness = fft.irfft(fft.rfft(own) * fft.rfft(others).conj())
        near = np.abs(self._lags) <= self._stretches.alias_period / 2
        best = round(self._lags[np.argmax(likeness * near)] / self._stretches.bin_width)
        fine = fft.irfft(fft.rfft(self._means[1]) * other._filters[0])
        best += int(np.argmax(fine.take([best - 1, best, best + 1], mode="wrap"))) - 1
        scale = np.sqrt((own @ own) * (others @ others)) + 1e-12
        return _peak(fine, best) * self._stretches.bin_width, float(likeness.max() / scale)

    def paths(self) -> FloatArray:
        """The delays of the strong peaks, strongest first."""
        power = self._without_images()
        peaks = np.flatnonzero((power > np.roll(power, 1)) & (power >= np.roll(power, -1)))
        peaks = peaks[power[peaks] > PATH_SHARE * power.max()]
        peaks = peaks[np.argsort(-power[peaks])]
        return self._delays[peaks] + [
            (_peak(self._means[0], peak) - peak) * self._stretches.bin_width for peak in peaks
        ]

    def best_advance(self, prefix: int) -> float:
        """How long before delay zero the FFT window should open, for the least power to fall outside the prefix."""
        power = self._without_images()
        held = np.flatnonzero(power > 1e-3 * power.max())
        if not len(held):
            return prefix / 2
        delays, powers = self._delays[held], power[held]
        centres = np.linspace(delays.min(), delays.max(), 33)
        distances = np.abs(delays - centres[:, None])
        # The second term keeps paths off the edges when there is room: filters ring, and new paths appear.
        costs = (np.maximum(distances - prefix / 2, 0) + 0.01 * distances**2 / (prefix + 1)) @ powers
        return float(prefix / 2 - centres[np.argmin(costs)])

    def _without_images(self) -> FloatArray:
        stretches, power = self._stretches, self._excess.copy()
        for image in range(1, min(round(stretches.alias_period / stretches.image_period), MERGED_SYMBOLS)):
            for side in (image, -image):
                source = np.roll(self._excess, round(side * stretches.image_period / stretches.bin_width))
                power[self._excess < IMAGE_SHARE * source] = 0
        return power

    def _outline_of(self, profile: FloatArray) -> FloatArray:
        return profile / (profile + self._knee)

    def _moved(self, profiles: ArrayLike, delay: float) -> FloatArray:
        angles = self._slopes * np.float32(delay)
        return np.maximum(fft.irfft(fft.rfft(profiles) * (np.cos(angles) + np.complex64(1j) * np.sin(angles))), 0)

    def _set(self, means: FloatArray) -> None:
        self._means, lower = means, means.shape[1] // 3
        floors = np.partition(means, lower)[:, lower].tolist()
        noise = floors[0] * (1 + 4 / (self.count * self._combs + 1) ** 0.5)
        self._excess = np.maximum(means[0] - noise, 0) * self._near
        self._knee = OUTLINE_FLOORS * floors[0] + OUTLINE_SHARE * self._excess.max() + 1e-9
        self._support = self._excess / (self._excess + max(floors[0], STRONG_SHARE * self._excess.max(), 1e-9))
        outline = (means[1] - floors[1]) * (self._excess > 0)
        self._base, self._own_fit = floors[1], float(outline @ outline)
        self._filters = fft.rfft([outline, self._support]).conj()


def _peak(values: FloatArray, index: int) -> float:
    """Where a parabola through the circular `values` round `index` peaks, within one bin of it."""
    before, at, after = values.take([index - 1, index, index + 1], mode="wrap").tolist()
    curvature = 2 * at - before - after
    return index + (min(max((after - before) / (2 * curvature), -1), 1) if curvature > 0 else 0)
