"""Straight lines over time between channel estimates, and the error that they leave."""

from itertools import pairwise

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.kernel import with_native

JAKES_BEND = 1.5  # Under uniform scattering, a fading gain has |h''|² |h|² = 1.5 |h'|⁴ in the mean.
UNKNOWN_ERROR = 1.0  # The error variance of a link that has not been heard yet.
TINY = 1e-30  # Keeps the ratios of an exact estimate finite.

Parts = tuple[ComplexArray, ComplexArray, FloatArray, FloatArray]


def draw_lines_twin(
    response: ComplexArray, error: FloatArray, times: IntArray, slopes: FloatArray, edges: list[int],
    columns: IntArray, fft_len: int,
) -> tuple[list[Parts], FloatArray]:  # fmt: skip
    """Join the estimates `response[anchor, rx, tx, subcarrier]` that have rising `times[anchor, rx, tx]` of 0 or more.

    A batch lies between two `edges`, and uses its own anchors and the last one before it. Return each one's rows,
    weights, error profile and error scale, as in a ChannelBatch. `slopes[rx, tx]`, the mean square of a link's change
    from one symbol to the next, is returned as the last batch leaves it.
    """
    links, slopes, batches = slopes.shape, slopes.copy(), []
    for start, stop in pairwise(edges):
        previous = np.where(times < start, times, 0).max(axis=0, initial=0)
        chosen = (times >= previous) & (times < stop)
        unused = (chosen & (times < start)).any(axis=0) & (times == start).any(axis=0)  # The one before needs no row.
        width, symbols = max((chosen.sum(axis=0) - unused).max(), 1), np.arange(start, stop)
        rows = np.zeros((*links, width, fft_len), np.complex64)
        weights = np.zeros((*links, len(symbols), width), np.complex64)
        profile, scale = np.zeros((*links, fft_len), np.float32), np.zeros((*links, len(symbols)), np.float32)
        profile[..., columns], scale[:] = 1, UNKNOWN_ERROR
        for rx, tx in np.argwhere(chosen.any(axis=0)):
            values, errors, known = (each[chosen[:, rx, tx], rx, tx] for each in (response, error, times))
            shares = np.transpose([np.interp(symbols, known, unit) for unit in np.eye(len(known))])
            levels = errors.mean(axis=1, dtype=float) + TINY
            count = len(known) - int(unused[rx, tx])
            rows[rx, tx][:count, columns], weights[rx, tx, :, :count] = values[-count:], shares[:, -count:]
            profile[rx, tx, columns] = np.mean(errors / levels[:, None], axis=0)
            if len(known) > 1:
                change = np.mean(abs(np.diff(values, axis=0)) ** 2, axis=1, dtype=float) - levels[1:] - levels[:-1]
                slopes[rx, tx] = max(change.sum(), 0) / np.sum(np.diff(known) ** 2.0)
            power = float(np.mean(abs(values) ** 2, dtype=float)) + TINY
            scale[rx, tx] = shares**2 @ levels + _motion_error(symbols, known, slopes[rx, tx], power)
        batches.append((rows, weights, profile, scale))
    return batches, slopes


def _motion_error(symbols: IntArray, known: IntArray, slope: float, power: float) -> FloatArray:
    """What the channel's measured motion costs a line between anchors, and a value held beyond them."""
    inside = np.clip(symbols, known[0], known[-1])
    before = inside - known[np.searchsorted(known, inside, side="right") - 1]
    after = known[np.searchsorted(known, inside)] - inside
    bend = JAKES_BEND * slope**2 / power
    return np.minimum(bend * (before * after / 2) ** 2 + slope * (symbols - inside) ** 2.0, 2 * power)


draw_lines = with_native("draw_lines", draw_lines_twin)
