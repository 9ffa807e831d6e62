"""The arithmetic of the synchroniser's reference delay profile: fitting a new profile to it, and taking that in."""

import math

import numpy as np

from sparsechan.arrays import FloatArray
from sparsechan.kernel import with_native

STRONG_SHARE = 0.03  # Paths above this share of the strongest count alike, so that fading changes little.
# Timing goes by a profile's outline, which fading moves far less than its peaks: so far below those, and above noise.
OUTLINE_SHARE = 0.01
OUTLINE_FLOORS = 6
LEAST_KNEE, TINY = 1e-9, 1e-12  # Of a profile's mean. They keep the ratios of a flat profile finite.
EXCESS, AMPLITUDES, OUTLINE, SUPPORT = range(4)  # The rows of `shapes`.


def shape_profile_twin(means: FloatArray, margin: float) -> tuple[FloatArray, float, float, float, float]:
    """Return shapes[4, bin] of the mean profile and mean outline in `means[2, bin]`, and four levels.

    The shapes are the power above `margin` times the noise floor, its square root at unit norm, the outline of the
    paths, and their support from 0 to 1. The levels are that floor, the power at which an outline is one half, and
    the sums of the support and of its square.
    """
    some = means[:, ::2]
    floor, base = np.partition(some, some.shape[1] // 3)[:, some.shape[1] // 3].tolist()
    excess = np.maximum(means[0] - floor * margin, 0)
    strongest = float(excess.max())
    support = excess / (excess + max(floor, STRONG_SHARE * strongest, LEAST_KNEE))
    amplitudes, outline = np.sqrt(excess / (float(excess.sum()) + TINY)), (means[1] - base) * np.sign(excess)
    knee = OUTLINE_FLOORS * floor + OUTLINE_SHARE * strongest + LEAST_KNEE
    return np.array([excess, amplitudes, outline, support]), floor, knee, float(support.sum()), float(support @ support)


def fit_profile_twin(
    profiles: FloatArray, weights: FloatArray, shapes: FloatArray, start: int, lags: int, knee: float, noise: float,
    first: int, stop: int,
) -> tuple[float, float, float, float, float]:  # fmt: skip
    """Fit the outline of the weighted circular `profiles[rx, bin]` to `shapes`, at that many `lags` from bin `start`.

    Returns the best lag, and there: the power on the support, the highest power from bin `first` to before `stop` of
    the shapes, and the likeness of the amplitudes above `noise`. Last comes the highest power at any delay.
    """
    profile, size = weights @ profiles, shapes.shape[1]
    wide = profile.take(np.arange(start, start + size + lags - 1), mode="wrap")
    fits = np.correlate(wide / (wide + knee), shapes[OUTLINE])
    best = int(fits[1:-1].argmax()) + 1
    near = wide[best : best + size]
    excess = np.maximum(near - noise, 0)
    likeness = float(np.sqrt(excess) @ shapes[AMPLITUDES]) / math.sqrt(float(excess.sum()) + TINY)
    on_paths, highest = float(near @ shapes[SUPPORT]), float(near[first:stop].max(initial=0))
    return peak_place(fits, best), on_paths, highest, likeness, float(profile.max())


def blend_profile_twin(
    profiles: FloatArray, weights: FloatArray, shapes: FloatArray, means: FloatArray, start: float, knee: float,
    gain: float,
) -> tuple[FloatArray, FloatArray]:  # fmt: skip
    """Return `means` moved by `gain` towards the profiles from bin `start`, and each antenna's power on the support."""
    whole, part = divmod(start, 1)
    near = profiles.take(int(whole) + np.arange(means.shape[1] + 1), axis=1, mode="wrap")
    profile = weights @ near
    both = np.array([profile, profile / (profile + knee)])
    blended = (1 - gain) * means + gain * (1 - part) * both[:, :-1] + gain * part * both[:, 1:]
    return blended, (near[:, 1:] if part > 0.5 else near[:, :-1]) @ shapes[SUPPORT]


def peak_place(values: FloatArray, index: int) -> float:
    """Where a parabola through the circular `values` round `index` peaks, within one bin of it."""
    before, at, after = values.item(index - 1), values.item(index), values.item((index + 1) % len(values))
    curvature = 2 * at - before - after
    return index + (min(max((after - before) / (2 * curvature), -1), 1) if curvature > 0 else 0)


shape_profile = with_native("shape_profile", shape_profile_twin)
fit_profile = with_native("fit_profile", fit_profile_twin)
blend_profile = with_native("blend_profile", blend_profile_twin)
