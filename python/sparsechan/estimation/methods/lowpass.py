"""`lowpass`: ideal lowpass interpolation of a comb, the baseline of Y. Barbotin and M. Vetterli's FRI-PERK paper.

The comb's inverse DFT is cut to the delay window and transformed back at every carrier. That treats the band as
periodic, so paths between the DFT's bins leak out of the window, and the error has a floor near the band's edges.
"""

import numpy as np
from scipy import fft

from sparsechan.arrays import IntArray
from sparsechan.estimation.fitting.comb import Comb, as_comb
from sparsechan.estimation.methods.spectral import judged
from sparsechan.estimation.problem import Problem
from sparsechan.estimation.results import Estimate


def estimate(problem: Problem) -> Estimate:
    comb = as_comb(problem, "lowpass")
    kept, bins = taps_and_bins(problem, comb)
    taps = np.zeros((len(comb.values), len(comb.carriers) * comb.step), complex)
    taps[:, kept] = fft.ifft(comb.values)[:, kept % len(comb.carriers)]
    return judged(problem, fft.fft(taps)[:, bins])


def taps_and_bins(problem: Problem, comb: Comb) -> tuple[IntArray, IntArray]:
    """In a DFT over the comb's whole band: the taps that lie in the window, and the bin of each wanted subcarrier."""
    count = len(comb.carriers)
    start, stop = np.array(problem.window) * count / comb.period
    first = max(int(np.floor(start)), int(np.ceil((start + stop - count) / 2)))
    taps = np.arange(first, min(int(np.ceil(stop)) + 1, first + count))
    return taps % (count * comb.step), (problem.carriers - comb.carriers[0]) % (count * comb.step)
