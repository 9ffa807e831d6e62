"""Maximum-likelihood decoding of the convolutional code of constraint length 7 that nearly all standards share.

Each input bit takes the place in the state of the one that is six steps older, so the metrics never have to be
reordered. A metric's six lowest bits name the state that its path was in six steps ago, so taking the larger of two
also records the choice.

A tail-biting word is searched from each start state. Tracing a path back shows what each turn off it would cost, so
the cheapest turn that is left gives the next likeliest path.
"""

from bisect import insort

import numpy as np

from sparsechan.arrays import BoolArray, FloatArray, IntArray
from sparsechan.kernel import with_native

GENERATORS = (0o133, 0o171, 0o165)  # The highest bit taps the newest input. At rate 1/2 the last is left out.
MEMORY, STATES = 6, 64
TERMINATED, OPEN, TAIL_BITING = range(3)  # A word starts and ends in state zero, in any states, or in the same state.
# Ratios are counted in whole steps, and no bit is surer than this many nepers, so that metrics fit 26 bits.
STEPS_PER_NEPER, MAX_RATIO = 256, 1000
UNREACHABLE = -(1 << 30)  # The metric of a state in which a word cannot start.

_STATES = np.arange(STATES)


def viterbi_numpy(
    ratios: FloatArray, places: IntArray, words: IntArray, outputs: int, ends: int, paths: int
) -> IntArray:
    """Return the bits of each word's likeliest `paths`, one after the other, each filled up with zeros to whole bytes.

    Each row of `ratios[row, width]` holds the log-likelihood ratios of the coder's next outputs, at `places`; the place
    `width` stands for a punctured one. Positive means 1. `words[word, 2]` are the first input bit, counted over all the
    rows, and how many follow. Each has so many `outputs`.
    """
    if paths != 1 and not (ends == TAIL_BITING and np.all(words[:, 1] >= MEMORY) and 1 < paths <= STATES):
        raise ValueError("a list is of up to 64 paths, through a tail-biting word of six bits or more")
    levels = np.clip(np.where(np.isfinite(ratios), ratios, 0), -MAX_RATIO, MAX_RATIO).astype(np.float32)
    soft = np.pad(levels * STEPS_PER_NEPER, ((0, 0), (0, 1))).astype(np.int64)[:, places].reshape(-1, outputs)
    ages = np.arange(MEMORY + 1)
    registers = _STATES[:, None] >> (np.arange(MEMORY)[:, None, None] - ages) % MEMORY & 1  # [place, state, age]
    signs = (2 * (registers @ (np.array(GENERATORS[:outputs]) >> MEMORY - ages[:, None] & 1) & 1) - 1) * STATES
    found = [np.zeros(0, np.uint8)]
    for first, count in words:
        own = soft[first : first + count]
        bits = _list_tail_biting(own, signs, paths) if ends == TAIL_BITING else _decode(own, signs, ends)[None]
        found.append(np.pad(bits, ((0, 0), (0, -count % 8))).ravel())
    return np.concatenate(found)


def _search(
    soft: IntArray, signs: IntArray, starts: BoolArray, history: list[IntArray] | None = None
) -> tuple[IntArray, list[IntArray]]:
    """Run from the `starts[trial, state]`. Return the last metrics, and the choices after each six steps.

    A `history` gets the metrics before each step. The steps end with the state's last place.
    """
    metrics, choices = np.where(starts, 0, UNREACHABLE) + _STATES, []
    for step, own in enumerate(soft, -len(soft) % MEMORY):
        if history is not None:
            history.append(metrics & -STATES)
        branch = signs[step % MEMORY] @ own
        metrics = np.maximum(metrics + branch, metrics[:, _STATES ^ 1 << step % MEMORY] - branch)
        if step % MEMORY == MEMORY - 1:
            choices.append((metrics % STATES).astype(np.uint8))
            metrics = (metrics & -STATES) + _STATES
    return metrics & -STATES, choices


def _decode(soft: IntArray, signs: IntArray, ends: int) -> IntArray:
    metrics, choices = _search(soft, signs, (_STATES[None] == 0) | (ends == OPEN))
    path = [int(np.argmax(metrics)) if ends == OPEN else 0]
    for earlier in choices[::-1]:
        path.append(int(earlier[0, path[-1]]))
    bits = np.array(path[-2::-1], np.uint8)[:, None] >> np.arange(MEMORY, dtype=np.uint8) & 1
    return bits.ravel()[-len(soft) % MEMORY :]


def _list_tail_biting(soft: IntArray, signs: IntArray, paths: int) -> IntArray:
    skipped, bits = -len(soft) % MEMORY, np.zeros((paths, len(soft)), np.uint8)
    starts = (_STATES << skipped | _STATES >> MEMORY - skipped) % STATES
    history: list[IntArray] = []
    metrics, _ = _search(soft, signs, starts[:, None] == _STATES, history)
    # The metric, the end state, the step at which it joins an earlier path and its state there, and that path.
    turns = sorted((int(metrics[end, end]), end, len(soft), end, 0) for end in range(STATES))
    for path in range(paths):
        metric, end, stop, state, joined = turns.pop()
        bits[path] = bits[joined]
        for step in reversed(range(stop)):
            place, before = (step + skipped) % MEMORY, history[step][end]
            bits[path, step], other = state >> place & 1, state ^ 1 << place
            lead = int(before[state] - before[other] + 2 * signs[place, state] @ soft[step])
            state = other if lead < 0 else state
            if step >= MEMORY:  # Before that, the start leaves no choice.
                insort(turns, (metric - abs(lead), end, step, state ^ 1 << place, path))
    return bits


viterbi = with_native("viterbi", viterbi_numpy)
