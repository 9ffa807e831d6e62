"""An estimate of the channel with its error, and how two of them become one."""

from typing import NamedTuple

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray

TINY = 1e-60  # Keeps the variances of a dead antenna above zero.
MIN_NOVELTY = 0.01
BLAME = 4.0  # The decisions' estimate answers for a disagreement of up to this many times its own variance.


class Belief(NamedTuple):
    """A response[rx, tx, ..., carrier] on the used carriers, and its error variance."""

    response: ComplexArray
    variance: FloatArray


def merge(from_pilots: Belief, from_decisions: Belief, novelty: float) -> Belief:
    """Both rest on the same pilots, so the better one gets nearly all the weight, and little is gained.

    Too few pilots cannot show all that they miss, so a larger disagreement is put down to them. `novelty` is the
    share of the decisions' information that came from data: without any, they are only a cruder use of the pilots.
    """
    difference = from_decisions.response - from_pilots.response
    doubt = from_decisions.variance / max(novelty, MIN_NOVELTY) ** 2
    unexplained = np.mean(abs(difference) ** 2 - BLAME * doubt, axis=-1, keepdims=True)
    variance = np.maximum(from_pilots.variance, unexplained) + TINY
    share = variance**2 / (variance**2 + doubt**2)
    best = np.minimum(variance, doubt)
    return Belief(from_pilots.response + share * difference, best + (1 - share) ** 2 * (variance - best))
