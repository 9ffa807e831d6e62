"""`lowpass`: ideal lowpass interpolation of a comb, the baseline of Y. Barbotin and M. Vetterli's FRI-PERK paper.

The comb's inverse DFT is cut to the delay window and transformed back at every carrier. That treats the band as
periodic, so paths between the DFT's bins leak out of the window, and the error has a floor near the band's edges.
"""

import numpy as np
from scipy import fft

from sparsechan.estimation.comb import as_comb
from sparsechan.estimation.methods.spectral import judged
from sparsechan.estimation.problem import Problem
from sparsechan.estimation.results import Estimate


def estimate(problem: Problem) -> Estimate:
    comb = as_comb(problem, "lowpass")
    teeth = len(comb.carriers)
    start, stop = np.array(problem.window) * teeth / comb.period
    first = max(int(np.floor(start)), int(np.ceil((start + stop - teeth) / 2)))
    bins = np.arange(first, min(int(np.ceil(stop)) + 1, first + teeth))
    taps = np.zeros((len(comb.values), teeth * comb.step), complex)
    taps[:, bins % taps.shape[1]] = fft.ifft(comb.values)[:, bins % teeth]
    return judged(problem, fft.fft(taps)[:, (problem.carriers - comb.carriers[0]) % taps.shape[1]])
