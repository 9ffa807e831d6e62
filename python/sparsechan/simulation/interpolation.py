"""The filter that delays a signal by part of a sample."""

import numpy as np
from scipy.special import i0

from sparsechan.arrays import FloatArray

# Together these keep the error under -70 dB up to 0.42 of the sample rate, which covers every preset's carriers.
HALF_LENGTH = 16
KAISER_BETA = 8.0


def windowed_sinc(offsets: FloatArray) -> FloatArray:
    """The weight of a sample that lies `offsets` samples from the instant wanted."""
    inside = np.maximum(1 - (offsets / HALF_LENGTH) ** 2, 0)
    return np.sinc(offsets) * i0(KAISER_BETA * np.sqrt(inside)) / i0(KAISER_BETA) * (inside > 0)
