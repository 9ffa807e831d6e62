"""Matches stretches of samples with a burst's training."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.kernel import with_native

# A path counts for the timing if it has this share of the strongest one's power, and this many times the floor.
PATH_SHARE, PATH_OVER_FLOOR = 0.03, 8
# It must also have this share of the power at the delays this near, or it could be a sidelobe.
NEAR_SHARE, NEAR = 0.1, 3


def match_training_numpy(
    samples: ComplexArray, starts: IntArray, length: int, cfos: FloatArray, filters: ComplexArray, shifts: IntArray,
    handicaps: FloatArray, delays: int, width: int,
) -> tuple[FloatArray, IntArray]:  # fmt: skip
    """In each stretch of `samples[rx, time]`, find the `width` neighbouring delays, of the first `delays`, that match.

    The stretches have `length` samples from `starts`. Their `cfos`, in cycles per sample, are taken out first. Then
    `filters[tx, frequency]` are tried at further `shifts[stretch, trial]` in bins, and weighed by the `handicaps`.

    Returns shares[stretch, 2] of the energy that the best trial explains, on the best antenna and in the mean, and
    found[stretch, 3]: that trial's shift, and the delays of the first and the last path.
    """
    shares, found = np.zeros((len(starts), 2)), np.zeros((len(starts), 3), np.int64)
    for at, start in enumerate(starts):
        spectra = fft.fft(phases_alone(samples[:, start : start + length], cfos[at]), filters.shape[1])[:, None]
        matched = (fft.ifft(np.roll(spectra, -shift, axis=2) * filters)[..., :delays] for shift in shifts[at])
        powers = np.array([np.sum(abs(each) ** 2, axis=1) for each in matched])  # [trial, rx, delay]
        windows = sliding_window_view(powers.sum(axis=1), width, axis=1).sum(axis=2)
        best, opening = divmod(int((windows * handicaps[at, :, None]).argmax()), windows.shape[1])
        # A tone matches equally at every delay, so only what stands above the floor counts.
        floors, inside = np.sort(powers[best])[:, delays // 2], powers[best, :, opening : opening + width]
        excess, profile = np.maximum(inside.sum(axis=1) - width * floors, 0), inside.sum(axis=0)
        level = min(max(PATH_SHARE * profile.max(), PATH_OVER_FLOOR * floors.sum()), profile.max())
        near = sliding_window_view(np.pad(profile, NEAR), 2 * NEAR + 1).max(axis=1)
        paths = opening + np.flatnonzero(profile >= np.maximum(level, NEAR_SHARE * near))
        shares[at], found[at] = (excess.max(), excess.mean()), (shifts[at, best], paths[0], paths[-1])
    return shares, found


def phases_alone(samples: ComplexArray, cfo: float) -> ComplexArray:
    """`samples[rx, time]` without their mean, size and `cfo`, so that no antenna, gain step or spike dominates."""
    with np.errstate(all="ignore"):
        centred = samples - samples.mean(axis=1, keepdims=True, dtype=complex)
        return np.nan_to_num(centred / abs(centred)) * np.exp(-2j * np.pi * cfo * np.arange(samples.shape[1]))


match_training = with_native("match_training", match_training_numpy)
