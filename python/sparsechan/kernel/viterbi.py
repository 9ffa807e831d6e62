"""Maximum-likelihood decoding of the convolutional code of constraint length 7 that nearly all standards share.

Each input bit takes the place in the state of the one that is six steps older, so the metrics never have to be
reordered. A metric's six lowest bits name the state that its path was in six steps ago, so taking the larger of two
also records the choice.
"""

import numpy as np

from sparsechan.arrays import FloatArray, IntArray
from sparsechan.kernel import with_native

GENERATORS = (0o133, 0o171, 0o165)  # The highest bit taps the newest input. At rate 1/2 the last is left out.
MEMORY, STATES = 6, 64
TERMINATED, OPEN, TAIL_BITING = range(3)  # A word starts and ends in state zero, in any states, or in the same state.
# Ratios are counted in whole steps, and no bit is surer than this many nepers, so that metrics fit 26 bits.
STEPS_PER_NEPER, MAX_RATIO = 256, 1000
UNREACHABLE = -(1 << 30)


def viterbi_numpy(ratios: FloatArray, places: IntArray, words: IntArray, outputs: int, ends: int) -> IntArray:
    """Return the likeliest bits of each word, one after the other, each filled up with zeros to whole bytes.

    Each row of `ratios[row, width]` holds the log-likelihood ratios of the coder's next outputs, at `places`; the place
    `width` stands for a punctured one. Positive means 1. `words[word, 2]` are the first input bit, counted over all the
    rows, and how many follow. Each has so many `outputs`.
    """
    levels = np.clip(np.where(np.isfinite(ratios), ratios, 0), -MAX_RATIO, MAX_RATIO).astype(np.float32)
    soft = np.pad(levels * STEPS_PER_NEPER, ((0, 0), (0, 1))).astype(np.int64)[:, places].reshape(-1, outputs)
    states, ages = np.arange(STATES), np.arange(MEMORY + 1)
    registers = states[:, None] >> (np.arange(MEMORY)[:, None, None] - ages) % MEMORY & 1  # [place, state, age]
    signs = (2 * (registers @ (np.array(GENERATORS[:outputs]) >> MEMORY - ages[:, None] & 1) & 1) - 1) * STATES
    found = [np.pad(_decode(soft[first : first + count], signs, ends), (0, -count % 8)) for first, count in words]
    return np.concatenate([np.zeros(0, np.uint8), *found])


def _decode(soft: IntArray, signs: IntArray, ends: int) -> IntArray:
    states, skipped = np.arange(STATES), -len(soft) % MEMORY
    starts = np.zeros(1, int) if ends != TAIL_BITING else (states << skipped | states >> MEMORY - skipped) % STATES
    metrics, earlier = np.where((states == starts[:, None]) | (ends == OPEN), 0, UNREACHABLE) + states, []
    for step, own in enumerate(soft, skipped):
        branch = signs[step % MEMORY] @ own
        metrics = np.maximum(metrics + branch, metrics[:, states ^ 1 << step % MEMORY] - branch)
        if step % MEMORY == MEMORY - 1:
            earlier.append((metrics % STATES).astype(np.uint8))
            metrics = metrics // STATES * STATES + states
    trial = int(np.argmax(metrics.diagonal() // STATES))
    path = [int(np.argmax(metrics[0] // STATES)) if ends == OPEN else trial]
    for choices in earlier[::-1]:
        path.append(int(choices[trial, path[-1]]))
    return (np.array(path[-2::-1], np.uint8)[:, None] >> np.arange(MEMORY, dtype=np.uint8) & 1).ravel()[skipped:]


viterbi = with_native("viterbi", viterbi_numpy)
