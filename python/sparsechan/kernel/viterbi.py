"""Maximum-likelihood decoding of short tail-biting convolutional codes of constraint length 7."""

import numpy as np

from sparsechan.arrays import FloatArray, IntArray
from sparsechan.kernel import with_native

STATES = 64
UNREACHABLE = -1e30
LARGEST_SOFT = 1e15


def tail_biting_viterbi_twin(soft: FloatArray, generators: IntArray) -> tuple[IntArray, FloatArray]:
    """Return the likeliest bits[word, bit] for `soft[word, bit, output]`, and each word's correlation with them.

    Positive means 1, and values that are not finite mean nothing. A generator's highest bit taps the newest input.
    """
    if soft.ndim != 3 or soft.shape[2] != len(generators):
        raise ValueError("soft must have the shape [word, bit, output], with an output for each generator")
    taps = np.unpackbits((np.arange(2 * STATES) & np.reshape(generators, (-1, 1))).astype(np.uint8)[..., None], axis=2)
    gains = (np.where(np.abs(soft) < LARGEST_SOFT, soft, 0) @ (2.0 * (taps.sum(axis=2) % 2) - 1)).astype(np.float32)
    bits, metrics = np.zeros(soft.shape[:2], np.uint8), np.zeros(len(soft), np.float32)
    for word, steps in enumerate(gains):
        paths, choices = np.where(np.eye(STATES), 0, UNREACHABLE).astype(np.float32), []  # [state, start]
        for gain in steps:
            branches = np.tile(paths, (2, 1)) + gain[:, None]
            choices.append(branches[1::2] > branches[0::2])
            paths = np.maximum(branches[0::2], branches[1::2])
        state = start = int(np.argmax(paths.diagonal()))
        metrics[word] = paths[start, start]
        for step in reversed(range(len(steps))):
            bits[word, step] = state >= STATES // 2
            state = (2 * state + int(choices[step][state, start])) % STATES
    return bits, metrics


tail_biting_viterbi = with_native("tail_biting_viterbi", tail_biting_viterbi_twin)
