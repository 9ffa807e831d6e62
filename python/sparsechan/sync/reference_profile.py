"""The reference delay profile, which the timing loop holds still. Delays are in samples."""

import math
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import fft

from sparsechan.arrays import BoolArray, FloatArray
from sparsechan.kernel.reference_profile import (
    AMPLITUDES,
    EXCESS,
    LEAST_KNEE,
    SUPPORT,
    TINY,
    blend_profile,
    fit_profile,
    peak_place,
    shape_profile,
)
from sparsechan.sync.stretches import MERGED_SYMBOLS, Stretch, Stretches

MEMORY = 64  # Stretches, while the paths stay the same.
CHANGE_MEMORY = 16  # Stretches over which the usual change is averaged.
CLEAR_SCORE = 30.0  # Standard deviations of noise, from which a change in the profile is not the noise's doing.
SAME_PATHS = 0.8  # The likeness of two profiles of the same paths. One of two equal paths alone reaches 0.71.
# A slip needs another delay to be likelier than the expected one, by a margin plus a multiple of the usual change.
SLIP_MARGIN, SLIP_CHANGES = 0.1, 4
SUDDEN_MARGIN, SUDDEN_CHANGES = 0.01, 2  # Likewise for a change that may be the start of a slip.
LEAST_SLIP = 2.5  # Delay resolutions. A shorter jump cannot be told from a change within a cluster.
NOISE_MARGIN = 4  # Standard deviations above a profile's floor, below which power is taken for noise.
PATH_SHARE = 0.08  # A path must be this strong to set the timing.
IMAGE_SHARE = 0.5  # A peak this much weaker than one an image period away is taken for its image.
SOURCE_SHARE = 0.02  # So is one outside the delay window, if a peak inside has this share of its power.
IDLE_ANTENNA_WEIGHT = 0.03  # Of the best antenna's, so that one which comes alive is noticed.
WINDOW_SHARE = 1e-3  # Of the strongest path. Weaker ones do no harm outside the prefix.
TRIED_WINDOWS = 33  # Places for the FFT window, from the first path to the last.
CENTRING_WEIGHT = 0.01  # Keeps paths off the prefix's edges when there is room: filters ring, and new paths appear.


class Match(NamedTuple):
    """How a stretch's profiles[rx, bin] fit the reference.

    delay     by how much they are later, near where they were expected
    score     how far the pilots stand out, in standard deviations of noise, on the known paths or on a new one
    change    how far the paths are unlike the reference's, beyond what noise explains, from 0 to 1
    slip      if the same paths are clearly somewhere else, how much later that is than expected; else zero
    sudden    whether the change is well above the usual one
    """

    delay: float
    score: float
    change: float
    slip: float
    profiles: FloatArray
    sudden: bool


class ReferenceProfile:
    """The means of the power delay profiles so far and of their outlines, round the delay window.

    It forgets as fast as the paths change. Profiles are circular, with delay zero in bin 0.
    """

    def __init__(self, stretches: Stretches, listening: BoolArray) -> None:
        self._stretches, waveform, step = stretches, stretches.waveform, stretches.bin_width
        self.window = earliest, latest = tuple(edge * waveform.sample_rate for edge in waveform.delay_window)
        reach = min(stretches.alias_period / 2, latest - earliest + 4 * stretches.resolution)
        self._first, self._size = round(((earliest + latest) / 2 - reach) / step), max(round(2 * reach / step), 3)
        self._delays = (self._first + np.arange(self._size)) * step
        self._inside: list[int] = np.searchsorted(self._delays, [earliest - step, latest + step]).tolist()
        self._contrasts = [0.0] * len(listening)
        self.listen_to(listening)
        self._change = 0.0
        self.count, self._variance = 0, 1.0  # The variance of the mean's noise floor, over that floor squared.
        self._set(np.ones((2, self._size), np.float32))

    def match(self, profiles: FloatArray, stretch: Stretch, expected: float, reach: float) -> Match:
        """Fit a stretch's `profiles[rx, bin]` within `reach` of the `expected` delay."""
        stretches, weights, combs = self._stretches, self.antenna_weights, stretch.pilots.combs
        steps = int(reach / stretches.bin_width) + 2
        start = round(expected / stretches.bin_width) - steps
        lag, on_paths, in_window, likeness, anywhere = fit_profile(
            profiles, weights, self._shapes, self._first + start, 2 * steps + 1, self._knee, self._noise, *self._inside
        )
        score = (on_paths - self._support) * math.sqrt(combs * self._diversity) / self._spread
        if in_window > stretch.path_threshold:
            score = max(score, (in_window - 1) * math.sqrt(combs))
        delay, slip = (start + lag) * stretches.bin_width, 0.0
        needed = max(SAME_PATHS, likeness + SLIP_MARGIN + SLIP_CHANGES * self._change)
        if needed < 1 and self.count and anywhere > stretch.path_threshold:
            elsewhere, there = self.locate(weights @ profiles, 1 / (combs * self._diversity), delay)
            # Doppler shifts move power to the images and back, so a slip that far is left to the cyclic prefixes.
            distance = abs(math.remainder(elsewhere - expected, stretches.image_period))
            if there > needed and distance > max(reach, LEAST_SLIP * stretches.resolution):
                slip = elsewhere - expected
        change = (1 - likeness) * min(score / CLEAR_SCORE, 1)
        return Match(delay, score, change, slip, profiles, change > SUDDEN_MARGIN + SUDDEN_CHANGES * self._change)

    def learn(self, match: Match, stretch: Stretch, delay: float) -> None:
        """Take in profiles that are `delay` later than the reference."""
        self.count = min(self.count + 1, MEMORY)
        gain = max(1 / self.count, match.change)
        self._variance = (1 - gain) ** 2 * self._variance + gain**2 / (stretch.pilots.combs * self._diversity)
        self._change += (match.change * (self.count > 1) - self._change) / min(self.count, CHANGE_MEMORY)
        start = self._first + delay / self._stretches.bin_width
        # The first profile goes in twice, since its outline needs its knee, and the weights its support.
        for _ in range(2 if self.count == 1 else 1):
            means, on_paths = blend_profile(
                match.profiles, self.antenna_weights, self._shapes, self._means, start, self._knee, gain
            )
            contrasts = [max(power - self._support, 0) for power in on_paths.tolist()]
            self._set(means)
        self._contrasts = [old + gain * (new - old) for old, new in zip(self._contrasts, contrasts, strict=True)]
        self.listen_to(self.listening)

    def listen_to(self, antennas: BoolArray) -> None:
        """Weigh those antennas by what they hear, and leave the others out."""
        self.listening: BoolArray = antennas
        heard = antennas.tolist()
        idle = IDLE_ANTENNA_WEIGHT * max(compress(self._contrasts, heard)) + LEAST_KNEE
        weights = [(contrast + idle) * used for contrast, used in zip(self._contrasts, heard, strict=True)]
        total = sum(weights)
        self.antenna_weights: FloatArray = np.array([weight / total for weight in weights], np.float32)
        self._diversity: float = (total / math.hypot(*weights)) ** 2

    def score(self, profiles: FloatArray, combs: int, delay: float = 0.0) -> float:
        """How far `profiles[rx, bin]`, each the mean of that many combs, stand out on the known paths, that late."""
        first = self._first + round(delay / self._stretches.bin_width)
        near = (self.antenna_weights @ profiles).take(first + np.arange(self._size), mode="wrap")
        return (float(near @ self._shapes[SUPPORT]) - self._support) * math.sqrt(combs * self._diversity) / self._spread

    def move(self, delay: float) -> None:
        """Make every path that much later."""
        period = self._size * self._stretches.bin_width
        moved = [np.interp(self._delays - delay, self._delays, row, period=period) for row in self._means]
        self._set(np.array(moved, np.float32))

    def delay_after(self, other: "ReferenceProfile") -> tuple[float, float]:
        """By how much this reference is later than the `other`, and their likeness from 0 to 1."""
        profile = np.full(self._stretches.bins, self._floor, np.float32)
        profile[(self._first + np.arange(self._size)) % len(profile)] = self._means[0]
        return other.locate(profile, self._variance, 0.0)

    def locate(self, profile: FloatArray, variance: float, expected: float) -> tuple[float, float]:
        """Return the delay round the `expected` one at which a `profile` is most like the reference, and how like."""
        size, step = self._size, self._stretches.bin_width
        first = round(expected / step) - size // 2 - 1
        wide = profile.take(self._first + first + np.arange(2 * size + 2), mode="wrap")
        floor = float(np.partition(wide, len(wide) // 3)[len(wide) // 3])
        excess = np.maximum(wide - floor * (1 + NOISE_MARGIN * math.sqrt(variance)), 0)
        length = fft.next_fast_len(len(wide), real=True)
        new, known = fft.rfft(np.sqrt(excess), length), fft.rfft(self._shapes[AMPLITUDES], length)
        fits = fft.irfft(new * known.conj(), length)
        best = int(fits[1 : size + 1].argmax()) + 1
        likeness = float(fits[best]) / math.sqrt(float(excess[best : best + size].sum()) + TINY)
        return (first + peak_place(fits, best)) * step, likeness

    def paths(self, placed: bool, share: float = PATH_SHARE) -> FloatArray:
        """The delays of the peaks with that `share` of the strongest's power, strongest first.

        Once `placed`, they are expected in the window.
        """
        power = self._without_images(placed)
        peaks = np.flatnonzero((power > np.roll(power, 1)) & (power >= np.roll(power, -1)))
        peaks = peaks[power[peaks] > share * power.max()]
        places = [peak_place(self._means[0], peak) for peak in peaks[np.argsort(-power[peaks])].tolist()]
        return (self._first + np.array(places)) * self._stretches.bin_width

    def best_advance(self, prefix: int) -> float:
        """How long before delay zero the FFT window should open, for the least power to fall outside the prefix."""
        power = self._without_images(placed=True)
        held = np.flatnonzero(power > WINDOW_SHARE * power.max())
        if not len(held):
            return prefix / 2
        delays, powers = self._delays[held], power[held]
        centres = np.linspace(delays[0], delays[-1], TRIED_WINDOWS)
        distances = np.abs(delays - centres[:, None])
        costs = (np.maximum(distances - prefix / 2, 0) + CENTRING_WEIGHT * distances**2 / (prefix + 1)) @ powers
        return float(prefix / 2 - centres[np.argmin(costs)])

    def _without_images(self, placed: bool) -> FloatArray:
        stretches, (earliest, latest) = self._stretches, self.window
        images = min(round(stretches.alias_period / stretches.image_period), MERGED_SYMBOLS)
        power = self._shapes[EXCESS]
        if images < 2:
            return power
        shifts = [round(n * stretches.image_period / stretches.bin_width) for n in range(1 - images, images) if n]
        if placed and latest - earliest <= stretches.image_period:
            inside = np.zeros_like(power)
            inside[slice(*self._inside)] = power[slice(*self._inside)]
            power = power * ((inside > 0) | (_strongest_at(inside, shifts) <= SOURCE_SHARE * power))
        return power * (power >= IMAGE_SHARE * _strongest_at(power, shifts))

    def _set(self, means: FloatArray) -> None:
        margin = 1 + NOISE_MARGIN / math.sqrt(1 / self._variance + 1)
        self._shapes, self._floor, self._knee, self._support, energy = shape_profile(means, margin)
        self._means, self._noise = means, self._floor * margin
        self._spread = math.sqrt(energy * min(self._stretches.lobe, max(self._support, 1))) + TINY


def _strongest_at(power: FloatArray, shifts: list[int]) -> FloatArray:
    """For each bin, the most power that lies any of those `shifts` away."""
    strongest = np.zeros_like(power)
    for shift in shifts:
        count, start = max(len(power) - abs(shift), 0), max(shift, 0)
        own = strongest[start : start + count]
        np.maximum(own, power[start - shift : start - shift + count], out=own)
    return strongest
