"""A burst's channel, followed on decisions and then smoothed."""

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray
from sparsechan.kernel import with_native
from sparsechan.kernel.burst_follow import follow_burst
from sparsechan.kernel.burst_smooth import smooth_burst
from sparsechan.kernel.burst_training import MIN_NOISE

MIN_SCATTER_SHARE = 0.1  # The noise over the whole burst is taken to be at least this share of the training's.

Channel = tuple[ComplexArray, ComplexArray, FloatArray, FloatArray, FloatArray]


def track_burst_numpy(
    received: ComplexArray,
    known: ComplexArray,
    data: BoolArray,
    points: ComplexArray,
    used: BoolArray,
    shapes: ComplexArray,
    shares: FloatArray,
    noise: FloatArray,
    guide: ComplexArray,
    agility: float,
    drift: float,
    anchored: bool,
    agilities: FloatArray,
) -> tuple[ComplexArray, Channel, FloatArray, float, float, float]:
    """Estimate the channel of `received[rx, symbol, fft_len]`.

    known[symbol, fft_len]   what was sent, and zero where that is not known
    data[symbol, fft_len]    the cells that hold one of the `points`
    shapes[mode, fft_len]    orthonormal over the `used` carriers, with the `shares` of the power that they should have
    noise[rx]                the variance of a cell, as far as it is known
    guide[rx, symbol, mode]  gains to decide with in the first symbols, in place of the prediction
    agility, agilities       how fast gains change from symbol to symbol: when deciding, and the choices for smoothing
    drift                    how fast the sample clock may tilt the phase, in radians across the band per symbol
    anchored                 whether that tilt is measured from the first symbol, or only from the prediction

    Returns the symbols without the oscillator's phase and the clock's tilt; the arrays of their ChannelBatch; the
    noise[rx] that was seen; the last symbol's phase and tilt; and the agility that was chosen.
    """
    with np.errstate(all="ignore"):
        scale = np.sqrt(noise)[:, None, None]
        guide = guide / scale
        seen = abs(guide[:, 0]) ** 2
        # A mode that is stronger than expected shows a channel unlike the earlier ones.
        powers = np.maximum(seen, seen.sum(axis=1, keepdims=True) * shares)
        steadied, looks, precisions, scatter, phase, tilt = follow_burst(
            received / scale, known, data, points, int(used.sum()), shapes, powers, guide, agility, drift, anchored
        )
        scatter = noise * np.maximum(scatter, MIN_SCATTER_SHARE) + MIN_NOISE
        gains, variances, agility = smooth_burst(looks, precisions * (noise / scatter)[:, None], powers, agilities)
        per_mode = variances.sum(axis=1)
        channel = (
            np.repeat(shapes[None, None], len(received), axis=0),
            (gains * scale).astype(np.complex64)[:, None],
            (per_mode * noise[:, None] @ abs(shapes) ** 2).astype(np.float32)[:, None],
            (variances.sum(axis=2) / (per_mode.sum(axis=1, keepdims=True) + np.float32(MIN_NOISE)))[:, None],
            np.outer(scatter, used).astype(np.float32),
        )
        return (steadied * scale).astype(np.complex64), channel, scatter, phase, tilt, agility


track_burst = with_native("track_burst", track_burst_numpy)
