"""One symbol's estimation problem, checked, as every method receives it."""

from dataclasses import dataclass

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.waveform import DelayWindow


@dataclass(frozen=True)
class Problem:
    """What a method is given. Subcarriers are signed whole numbers, with DC at 0.

    observed[link, pilot]  received / sent; finite, and scaled to about unit power
    pilots[pilot]          the subcarriers of two or more pilots, rising
    carriers[carrier]      the subcarriers on which the response is wanted
    spacing                between subcarriers, in hertz
    window                 where paths may lie: `.start` and `.stop`, in seconds
    """

    observed: ComplexArray
    pilots: IntArray
    carriers: IntArray
    spacing: float
    window: DelayWindow

    def steering(self, carriers: IntArray, delays: FloatArray) -> ComplexArray:
        """What a path of unit gain contributes, as [carrier, path]."""
        return np.exp(-2j * np.pi * self.spacing * np.outer(carriers, delays))
