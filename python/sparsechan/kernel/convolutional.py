"""The rate 1/2 convolutional code 133, 171 (octal), from and back to the zero state."""

import numpy as np

from sparsechan.arrays import FloatArray, IntArray
from sparsechan.kernel import with_native

TAPS = np.array([[1, 0, 1, 1, 0, 1, 1], [1, 1, 1, 1, 0, 0, 1]], np.uint8)  # By rising delay.
HALF = 32  # Of the states.
MAX_RATIO = 1e4  # No bit is surer than this, so that single precision still tells paths apart.


def encode_convolutional(bits: IntArray) -> IntArray:
    """Return two coded bits for each of `bits`."""
    return np.column_stack([np.convolve(bits, taps)[: len(bits)] & 1 for taps in TAPS]).ravel()


def decode_convolutional_numpy(ratios: FloatArray) -> IntArray:
    """Return the likeliest bits that end in six zeros, from two log-likelihood ratios for each; positive means 1."""
    pairs = np.where(np.isfinite(ratios), ratios, 0).clip(-MAX_RATIO, MAX_RATIO).astype(np.float32).reshape(-1, 2)
    registers = 2 * np.arange(HALF)[:, None] >> np.arange(TAPS.shape[1]) & 1
    # Both generators tap the newest and the oldest bit, so one branch metric serves a whole butterfly.
    branches = pairs @ (2 * (TAPS @ registers.T & 1) - 1).astype(np.float32)
    branches = np.stack([branches, -branches], axis=2)
    metrics = np.r_[0, np.full(2 * HALF - 1, -1e30)].astype(np.float32)
    choices = np.empty((len(pairs), 2 * HALF), bool)
    for step, branch in enumerate(branches):
        metrics = metrics - metrics[0]
        low, high = (metrics[:HALF, None] + branch).ravel(), (metrics[HALF:, None] - branch).ravel()
        choices[step], metrics = high > low, np.maximum(low, high)
    bits, state = np.empty(len(pairs), np.uint8), 0
    for step in reversed(range(len(pairs))):
        bits[step], state = state & 1, state // 2 + HALF * int(choices[step, state])
    return bits


decode_convolutional = with_native("decode_convolutional", decode_convolutional_numpy)
