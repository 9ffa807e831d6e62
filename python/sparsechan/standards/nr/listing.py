"""The search behind `sparsechan cells`."""

from collections.abc import Collection

from sparsechan.arrays import ComplexArray
from sparsechan.standards.nr.acquisition import (
    FULL_EFFORT,
    LONGEST_PERIODS,
    PERIOD_S,
    QUICK_EFFORT,
    CellFinder,
    Detection,
)
from sparsechan.waveform import Waveform


class CellLister:
    """A CellSearch. Its first span holds the longest period that a cell may have, and later ones the usual period."""

    def __init__(self, waveform: Waveform, sample_rate: float) -> None:
        self._finder, self._asked = CellFinder(waveform, sample_rate), waveform.parameters
        self._period = round(PERIOD_S * sample_rate)
        self.span = self._finder.span + (LONGEST_PERIODS - 1) * self._period

    def search(self, samples: ComplexArray, known: Collection[int]) -> list[Waveform]:
        """Return a waveform for each cell in `samples[rx, time]` that is not `known`, strongest first."""
        finder, self.span = self._finder, self._finder.span
        found: dict[int, Detection] = {}
        for start in range(0, max(samples.shape[1] - finder.span + self._period, 1), self._period):
            part, effort = samples[:, start : start + finder.span], QUICK_EFFORT if start else FULL_EFFORT
            for cell in finder.cells(part, self._asked, effort, {*known, *found}):
                found.setdefault(cell.cell_id, cell)
        return [finder.waveform_of(cell) for cell in sorted(found.values(), key=lambda cell: -cell.power)]
