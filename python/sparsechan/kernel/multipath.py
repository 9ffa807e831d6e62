"""A simulated channel: fading gains, samples through paths, and noise."""

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.kernel import with_native

TAPS = 32  # Of the filter that delays a path by a fraction of a sample.
WORKING_VALUES = 1 << 17  # The size of the intermediate arrays, which should stay in the cache.


def through_paths_numpy(
    sent: ComplexArray, count: int, starts: IntArray, taps: FloatArray, gains: ComplexArray, block: int, skipped: int
) -> ComplexArray:
    """Return received[rx, count] of `sent[tx, time]`.

    At sample n a path carries `sent[tx, n + starts[path]:][:TAPS] @ taps[path]`. Its gain is a parabola in each `block`
    of samples: `gains[block, rx, tx, path, 3]` holds the coefficients, highest first, for a place from 0 to 1 in the
    block. The first `skipped` samples of the first block are left out.
    """
    received = np.empty((gains.shape[1], count), np.complex64)
    # Rows of TAPS samples times a banded matrix, which BLAS does far faster than NumPy correlates.
    rows = -(-count // TAPS)
    parts = np.pad(np.stack([sent.real, sent.imag], axis=1), ((0, 0), (0, 0), (0, 2 * TAPS)))
    filtered = np.empty((len(sent), len(starts), rows * TAPS), np.complex64)
    for path, (first, weights) in enumerate(zip(starts, taps, strict=True)):
        band = np.pad(weights, 2 * TAPS)[2 * TAPS + np.subtract.outer(np.arange(2 * TAPS), np.arange(TAPS))]
        own = parts[..., first : first + (rows + 1) * TAPS].reshape(len(sent), 2, rows + 1, TAPS)
        both = (own[:, :, :-1] @ band[:TAPS] + own[:, :, 1:] @ band[TAPS:]).reshape(len(sent), 2, rows * TAPS)
        filtered[:, path].real, filtered[:, path].imag = both[:, 0], both[:, 1]
    delayed = filtered.reshape(len(sent) * len(starts), rows * TAPS)
    for number, own in enumerate(gains):
        span = slice(max(number * block - skipped, 0), max(min((number + 1) * block - skipped, count), 0))
        place = (np.arange(span.start, span.stop, dtype=np.float32) + (skipped - number * block)) / block
        square, slope, start = np.ascontiguousarray(own.reshape(len(own), -1, 3).transpose(2, 0, 1)) @ delayed[:, span]
        received[:, span] = (square * place + slope) * place + start
    return received


def sum_of_rays_numpy(
    shifts: FloatArray, phases: FloatArray, amplitudes: FloatArray, turns: FloatArray
) -> ComplexArray:
    """Return gains[time, path]: the sum of `amplitudes[ray, path]` at `shifts * turns[time] + phases` turns."""
    gains, step = np.empty((len(turns), shifts.shape[1]), np.complex64), max(WORKING_VALUES // shifts.size, 1)
    for start in range(0, len(turns), step):
        turned = shifts * turns[start : start + step, None, None] + phases
        angles, own = (2 * np.pi * (turned - np.rint(turned))).astype(np.float32), gains[start : start + step]
        own.real, own.imag = (np.einsum("trp,rp->tp", part(angles), amplitudes) for part in (np.cos, np.sin))
    return gains


def gaussian_of_bits_numpy(bits: IntArray, power: float) -> ComplexArray:
    """Turn each two random int32 values into complex Gaussian noise of that power (Box and Muller)."""
    uniform = ((bits[::2] & (2**31 - 1)).astype(np.float32) + np.float32(0.5)) * np.float32(2.0**-31)
    radius, angles = np.sqrt(abs(np.log(uniform)) * np.float32(power)), bits[1::2].astype(np.float32) * (np.pi / 2**31)
    return np.stack([radius * np.cos(angles), radius * np.sin(angles)], axis=1).view(np.complex64)[:, 0]


sum_of_rays = with_native("sum_of_rays", sum_of_rays_numpy)
gaussian_of_bits = with_native("gaussian_of_bits", gaussian_of_bits_numpy)
through_paths = with_native("through_paths", through_paths_numpy)
