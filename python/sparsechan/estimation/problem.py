"""One symbol's estimation problem, checked, as every method receives it."""

from dataclasses import dataclass

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.waveform import DelayWindow


@dataclass(frozen=True)
class Problem:
    """Finite `observed[link, pilot]` of about unit power, on two or more rising `pilots`; wanted on `carriers`."""

    observed: ComplexArray
    pilots: IntArray
    carriers: IntArray
    spacing: float
    window: DelayWindow

    def steering(self, carriers: IntArray, delays: FloatArray) -> ComplexArray:
        """What a path of unit gain contributes, as [carrier, path]."""
        return np.exp(-2j * np.pi * self.spacing * np.outer(carriers, delays))
