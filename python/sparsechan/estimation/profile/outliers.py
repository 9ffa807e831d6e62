"""Finding pilots that hold more noise than the rest: spurs, spikes and interference on part of the band."""

import numpy as np
from scipy import ndimage, special

from sparsechan.arrays import FloatArray

# Runs of this many neighbouring pilots are tested, the shortest first.
RUNS = (1, 4, 12)
# The chance that white noise has any pilot marked, and the least excess that is worth acting on.
FALSE_ALARMS, MIN_EXCESS = 0.02, 2.0


def excess_noise(residual_power: FloatArray, averaged: float) -> FloatArray:
    """How many times the usual noise each pilot holds: 1 unless it clearly holds more.

    `residual_power[antenna, pilot]` is the mean of `averaged` squared residuals.
    """
    usual = np.median(residual_power, axis=1, keepdims=True) * averaged / special.gammaincinv(averaged, 0.5)
    relative = residual_power / np.maximum(usual, 1e-12 * residual_power.max(axis=1, keepdims=True) + 1e-300)
    excess = np.ones_like(relative)
    for run in RUNS:
        # The margin allows for the error of the median, which matters when there are few pilots.
        margin = 1 + 2 / (averaged * relative.shape[1]) ** 0.5
        limit = margin * special.gammainccinv(run * averaged, FALSE_ALARMS / relative.size) / (run * averaged)
        local = ndimage.uniform_filter1d(relative / excess, run, mode="mirror")
        marked = np.where(local > max(limit, MIN_EXCESS), local, 1)
        excess *= ndimage.maximum_filter1d(marked, run // 2 + 1)
    return excess
