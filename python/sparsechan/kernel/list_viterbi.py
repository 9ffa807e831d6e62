"""The likeliest few words of a short tail-biting convolutional code, in order.

A forward pass from each start state gives the best metric into every state. Tracing a path back then shows what each
turn off it would cost, and the cheapest turn that is left gives the next path.
"""

import heapq

import numpy as np

from sparsechan.arrays import FloatArray, IntArray
from sparsechan.kernel import with_native
from sparsechan.kernel.viterbi import GENERATORS, MEMORY, STATES

UNREACHABLE = -1e30
MOST_BITS = 64


def list_viterbi_numpy(soft: FloatArray, count: int) -> tuple[IntArray, IntArray]:
    """Return the `count` paths through any of `soft[word, bit, output]` that correlate best: word[path] and their bits.

    Positive means 1, and the values are at most one in size.
    """
    words, steps, outputs = soft.shape
    if not (words and MEMORY <= steps <= MOST_BITS and outputs <= len(GENERATORS) and 0 <= count <= STATES):
        raise ValueError("soft must be [word, 6 to 64 bits, up to 3 outputs], and count at most 64")
    taps = np.arange(2 * STATES)[:, None] & GENERATORS[:outputs]
    signs = 2.0 * (np.unpackbits(taps.astype(np.uint8)[..., None], axis=2).sum(axis=2) % 2) - 1
    gains = (soft @ signs.T).astype(np.float32)  # [word, step, register]; a register is the new bit over the state.
    metrics = np.empty((words, steps + 1, STATES, STATES), np.float32)  # [word, step, state, start]
    metrics[:, 0] = np.where(np.eye(STATES), 0, UNREACHABLE)
    for step in range(steps):
        branches = np.tile(metrics[:, step], (1, 2, 1)) + gains[:, step, :, None]
        np.maximum(branches[:, 0::2], branches[:, 1::2], out=metrics[:, step + 1])
    turns = [(-float(metrics[word, -1, end, end]), word, end, steps, end, 0) for word, end in np.ndindex(words, STATES)]
    heapq.heapify(turns)
    sources, bits = np.zeros(count, np.int32), np.zeros((count, steps), np.uint8)
    for path in range(count):
        cost, word, start, stop, state, later = heapq.heappop(turns)
        for step in reversed(range(stop)):
            later |= state >> MEMORY - 1 << step
            even, odd = (metrics[word, step, own % STATES, start] + gains[word, step, own] for own in _into(state))
            state = _into(state)[bool(odd > even)] % STATES
            heapq.heappush(turns, (cost + abs(float(odd - even)), word, start, step, state ^ 1, later))
        sources[path], bits[path] = word, [later >> step & 1 for step in range(steps)]
    return sources, bits


def _into(state: int) -> tuple[int, int]:
    return 2 * state, 2 * state + 1


list_viterbi = with_native("list_viterbi", list_viterbi_numpy)
