"""The likeliest signal and noise power of pilots whose covariance is known but for its scale.

An antenna's sums are: the pilots' number, the energy that was sent, and that which was received; then for each ratio of
signal to noise their whitened energy; and for each ratio the logarithm of their covariance's determinant.
"""

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.kernel import with_native

MAX_POWER = 1.5  # Times what was received. With more, the prior's floor could pass for a path that it lacks.
LEAST_NOISE = 1e-12  # Of what was received, which rounding leaves.


def level_sums_twin(
    values: ComplexArray, amounts: ComplexArray, inverses: FloatArray, logs: FloatArray, sent: float
) -> FloatArray:
    """Return the sums[rx] of `values[rx, section, pilot]`, which hold `amounts[rx, section, mode]` of the modes.

    `inverses[mode, ratio]` are one over the modes' variances. `logs[ratio]` and `sent` are one section's.
    """
    if amounts.shape[:2] != values.shape[:2] or inverses.shape != (amounts.shape[2], len(logs)):
        raise ValueError("values, amounts, inverses and logs must agree in shape")
    sums, ratios, sections = np.empty((len(values), 3 + 2 * len(logs))), len(logs), values.shape[1]
    by_mode, total = np.sum(abs(amounts) ** 2, axis=1), np.sum(abs(values) ** 2, axis=(1, 2))
    sums[:, 0], sums[:, 1], sums[:, 2] = sections * values.shape[2], sections * sent, total
    sums[:, 3:-ratios] = np.maximum(total - by_mode.sum(axis=1), LEAST_NOISE * total)[:, None] + by_mode @ inverses
    sums[:, -ratios:] = sections * logs
    return sums


def likeliest_levels_twin(sums: FloatArray, ratios: FloatArray) -> FloatArray:
    """Return each antenna's likeliest of the rising `ratios`, its noise power and its signal power, as [3, rx]."""
    if not len(ratios) or sums.shape[1:] != (3 + 2 * len(ratios),):
        raise ValueError("sums must have two entries for each ratio, and three more")
    means = sums / np.maximum(sums[:, :1], 1)
    sent, received, noises, logs = means[:, 1], means[:, 2], means[:, 3 : -len(ratios)], means[:, -len(ratios) :]
    possible = ratios * noises * sent[:, None] <= MAX_POWER * received[:, None]
    best = np.where(possible, noises * np.exp(logs), np.inf).argmin(axis=1)
    noise = noises[np.arange(len(best)), best]
    return np.array([ratios[best], noise, np.maximum((received - noise) / (sent + (sent == 0)), ratios[0] * noise)])


level_sums = with_native("level_sums", level_sums_twin)
likeliest_levels = with_native("likeliest_levels", likeliest_levels_twin)
