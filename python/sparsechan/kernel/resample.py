"""A polyphase filter that reads a stream at evenly spaced instants between its samples."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.kernel import with_native

TAP_MULTIPLE = 8  # The C++ loop takes this many taps at a time.
WORKING_TAPS = 1 << 16  # The size of the twin's intermediate arrays, which should stay in the cache.


def resample_twin(
    samples: ComplexArray, table: FloatArray, start: int, step: int, denominator: int, count: int
) -> ComplexArray:
    """Return [rx, count]: `samples[rx, time]` filtered at the instants (start + n * step) / denominator.

    An instant's whole part is the first sample under the filter. Its fraction picks the nearest row of
    `table[phase, tap, 2]`, whose rows run from 0 to 1 inclusive and hold each tap twice, for I and for Q.
    Samples that are not finite count as zero, and so does a result that overflows.
    """
    taps = table.shape[1]
    resampled = np.empty((len(samples), count), np.complex64)
    if not count:
        return resampled
    if (start + (count - 1) * step) // denominator + taps > samples.shape[1]:
        raise ValueError("the last instant lies beyond the samples")
    clean = np.where(np.isfinite(samples), samples, 0).astype(np.complex64, order="C")
    windows = sliding_window_view(clean.view(np.float32).reshape(*clean.shape, 2), taps, axis=1)
    pairs, chunk = resampled.view(np.float32).reshape(len(samples), count, 2), max(WORKING_TAPS // taps, 1)
    for first in range(0, count, chunk):
        wholes, parts = np.divmod(start + step * np.arange(first, min(first + chunk, count)), denominator)
        filters = table[(parts * ((len(table) - 1) / denominator) + 0.5).astype(int), :, :1]
        with np.errstate(over="ignore", invalid="ignore"):
            pairs[:, first : first + chunk] = (windows[:, wholes] @ filters)[..., 0]
    resampled[~np.isfinite(resampled)] = 0
    return resampled


resample = with_native("resample", resample_twin)
