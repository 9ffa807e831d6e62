"""Freeing the wanted pilots of the neighbours' that fall on them, at a small share of a tracker's cost.

Each symbol is filtered by itself, in the delay domain. So motion, gain steps and pauses do not matter, but more is left
than a tracker would leave. That is of no account where other cells' data drown it, as they do in a loaded network.
"""

from collections.abc import Sequence

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.estimation.joint.source import Source
from sparsechan.kernel.cancel_pilots import cancel_pilots

MEMORY = 16  # Pilot symbols, of the delay profiles.
SETTLING = 3 * MEMORY
PATH_MARGIN = 1.5  # Over a profile's floor, which is rough.
# Of the wanted tracker's noise, which includes what is left once this is in use: trackers do better by 2 dB when it
# is taken up, and by 3 dB when it is given up.
LEFT_SHARE = 0.5
REVIEW_STEP = 0.1  # Of both in their means, since other cells' load changes with every subframe.


class Collisions:
    """For the `neighbours` whose pilots fall on the `wanted` source's."""

    def __init__(self, wanted: Source, neighbours: Sequence[Source]) -> None:
        self._wanted, self.neighbours, layout = wanted, neighbours, wanted.layout
        self._offsets, self._counts = layout.offsets.astype(np.int32), layout.counts.astype(np.int32)
        sent = np.array([own.waveform.pilots.sum(axis=0) for own in (wanted, *neighbours)])
        ratios = layout.extract(sent, 0)
        self._turns = np.divide(ratios, abs(ratios), out=np.zeros_like(ratios), where=ratios != 0)
        self._profiles = np.ones((len(sent), 1 << int(layout.counts.max()).bit_length()), np.float32)
        self._levels = np.zeros((len(sent), 2))
        self._means, self._reviews = np.zeros(2), 0  # Of what is left, and of the wanted tracker's noise.
        self._before_row, self._heard = np.r_[0, np.cumsum(layout.counts.any(axis=0))].tolist(), 0

    @property
    def settled(self) -> bool:
        """As of the last review."""
        return self._reviews > 0

    def review(self) -> bool:
        """Whether to use this for the next few batches, since the wanted estimate would gain little from trackers."""
        if self._heard < SETTLING:
            return False
        self._reviews += 1
        step = max(REVIEW_STEP, 1 / self._reviews)
        self._means += step * ([self._levels[1:, 1].sum(), self._wanted.noise] - self._means)
        if suffices := bool(self._means[0] < LEFT_SHARE * self._means[1]):
            for source, power in zip(self.neighbours, self._levels[1:, 0].tolist(), strict=True):
                source.power = power  # Its tracker seldom runs, and would be slow to learn that.
        return suffices

    def cancel(self, pilots: ComplexArray, first: int) -> ComplexArray:
        """Return `pilots[rx][symbol, width]`, from row `first` on, without the neighbours'."""
        cleaned = np.array(pilots, np.complex64, order="C")
        cancel_pilots(
            cleaned, first, self._offsets, self._counts, self._turns, self._profiles, self._levels, 1 / MEMORY,
            PATH_MARGIN,
        )  # fmt: skip
        self._heard += self._before_row[first + cleaned.shape[1]] - self._before_row[first]
        return cleaned
