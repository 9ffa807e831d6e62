"""One half of a turbo decoder's iteration: max-log-MAP on 3GPP's recursive code of eight states."""

import numpy as np

from sparsechan.arrays import FloatArray
from sparsechan.kernel import with_native

MEMORY, STATES = 3, 8
UNREACHABLE = -1e30  # The metric of a state in which a word cannot start or end.

# A branch is numbered by its register: the bit that enters it, over the state, whose highest bit is the newest.
_BRANCHES = np.arange(2 * STATES)
_INPUTS = (_BRANCHES >> 3 ^ _BRANCHES >> 1 ^ _BRANCHES) & 1  # The feedback 1 + D² + D³.
_PARITIES = (_BRANCHES >> 3 ^ _BRANCHES >> 2 ^ _BRANCHES) & 1  # 1 + D + D³.


def turbo_extrinsic_numpy(systematic: FloatArray, parity: FloatArray) -> FloatArray:
    """Return what the code adds to each input's ratio. It starts and ends in state zero, and positive means 1."""
    if systematic.ndim != 1 or systematic.shape != parity.shape:
        raise ValueError("there must be one parity ratio for each systematic one")
    checks = np.outer(parity, _PARITIES).astype(np.float32)
    gains = checks + np.outer(systematic, _INPUTS).astype(np.float32)
    before, after = np.full((2, len(gains) + 1, STATES), UNREACHABLE, np.float32)
    before[0, 0] = after[-1, 0] = 0
    for step in range(len(gains)):
        into = (before[step, _BRANCHES % STATES] + gains[step]).reshape(STATES, 2).max(axis=1)
        out_of = (after[-1 - step, _BRANCHES // 2] + gains[-1 - step]).reshape(2, STATES).max(axis=0)
        before[step + 1], after[-2 - step] = into - into[0], out_of - out_of[0]
    through = before[:-1, _BRANCHES % STATES] + checks + after[1:, _BRANCHES // 2]
    return through[:, _INPUTS == 1].max(axis=1) - through[:, _INPUTS == 0].max(axis=1)


turbo_extrinsic = with_native("turbo_extrinsic", turbo_extrinsic_numpy)
