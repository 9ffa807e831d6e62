"""Matches a stretch of samples with a burst's training."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.kernel import with_native

# A path counts for the timing if it has this share of the strongest one's power, and this many times the floor.
PATH_SHARE, PATH_OVER_FLOOR = 0.03, 8
# It must also have this share of the power at the delays this near, or it could be a sidelobe.
NEAR_SHARE, NEAR = 0.1, 3


def match_training_numpy(
    samples: ComplexArray, offset: float, filters: ComplexArray, handicaps: FloatArray, delays: int, width: int
) -> tuple[float, int, int, int]:
    """Find the `width` neighbouring delays, of the first `delays`, at which `samples[rx, time]` match best.

    `offset`, in cycles per sample, is taken out first. `filters[tx, offset, frequency]` match the training at further
    offsets, whose results are weighed by `handicaps`. Returns the share of the best antenna's energy that the match
    explains, the number of the offset, and the delays of the first and the last path.
    """
    powers = _delay_powers(samples, offset, filters, delays)
    totals = np.pad(powers.sum(axis=0), ((0, 0), (1, 0))).cumsum(axis=1)
    windows = totals[:, width:] - totals[:, :-width]
    best, opening = divmod(int((windows * handicaps[:, None]).argmax()), windows.shape[1])
    # A tone matches equally at every delay, so only what stands above the floor counts. Other signals reach all
    # antennas alike, so their chance matches add up, and the verdict is the best antenna's.
    floors, inside = np.sort(powers[:, best])[:, delays // 2], powers[:, best, opening : opening + width]
    excess, profile = max(float((inside.sum(axis=1) - width * floors).max()), 0), inside.sum(axis=0)
    level = min(max(PATH_SHARE * profile.max(), PATH_OVER_FLOOR * floors.sum()), profile.max())
    near = sliding_window_view(np.pad(profile, NEAR), 2 * NEAR + 1).max(axis=1)
    paths = opening + np.flatnonzero(profile >= np.maximum(level, NEAR_SHARE * near))
    return excess, best, int(paths[0]), int(paths[-1])


def _delay_powers(samples: ComplexArray, offset: float, filters: ComplexArray, delays: int) -> FloatArray:
    """Return powers[rx, offset, delay] of the phases alone, so that no antenna, gain step or spike dominates."""
    with np.errstate(all="ignore"):
        centred = samples - samples.mean(axis=1, keepdims=True, dtype=complex)
        phases = np.nan_to_num(centred / abs(centred)) * np.exp(-2j * np.pi * offset * np.arange(samples.shape[1]))
    spectra = fft.fft(phases, filters.shape[2])[:, None]
    return np.sum([abs(fft.ifft(spectra * own)[..., :delays]) ** 2 for own in filters], axis=0)


match_training = with_native("match_training", match_training_numpy)
