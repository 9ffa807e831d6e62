"""`ml-taps`: the maximum-likelihood estimator for a tapped delay line, the baseline of Selva's paper.

Taps one sample apart, centred on the delay window, are fitted to the pilots by least squares. Pilots may lie anywhere.
"""

import math

import numpy as np
from scipy import fft
from scipy.linalg import solve_toeplitz

from sparsechan.arrays import ComplexArray
from sparsechan.checks import whole_number
from sparsechan.estimation.methods.spectral import judged
from sparsechan.estimation.problem import Problem
from sparsechan.estimation.results import Estimate

GUARDS = (0, 1, 2, 3, 5)  # Taps on each side of the window, for the tails of paths that lie between taps.
MAX_FFT_LEN = 1 << 19
RIDGE = 1e-11  # Keeps the normal equations solvable where the pilots leave a wide gap.


def estimate(problem: Problem, taps: int | None = None, fft_len: int | None = None) -> Estimate:
    """Fit that many `taps`, at the sample period of an FFT of `fft_len`.

    More and closer taps fit better and amplify more noise. The paper takes the number that gives the least error; by
    default a few are tried here, and the one with the least expected error is kept.
    """
    pilots, width = problem.pilots, problem.window.width * problem.spacing
    band = int(np.ptp(np.r_[pilots, problem.carriers])) + 1
    if taps is not None:
        taps = whole_number(f"taps, for {len(pilots)} pilots,", taps, 1, len(pilots))
    if fft_len is not None:
        fft_len = whole_number("fft_len, for these carriers,", fft_len, band, MAX_FFT_LEN)
    lines = set()
    for guard in GUARDS:
        size = fft_len or round(band * (1 + guard / (width * band + 2 * guard)))
        lines.add((taps or min(math.ceil(width * size) + 1 + 2 * guard, len(pilots)), size))
    return judged(problem, *(_fit(problem, *line) for line in sorted(lines)))


def _fit(problem: Problem, taps: int, size: int) -> ComplexArray:
    """The normal equations are Toeplitz, and FFTs give both of their sides."""
    first = problem.window.centre * problem.spacing - (taps - 1) / (2 * size)
    spread = np.zeros((len(problem.observed) + 1, size), complex)
    spread[0, problem.pilots % size] = 1
    spread[1:, problem.pilots % size] = problem.observed * np.exp(2j * np.pi * first * problem.pilots)
    sums = fft.ifft(spread)[:, :taps]
    sums[0, 0] *= 1 + RIDGE
    gains = solve_toeplitz(sums[0], sums[1:].T).T
    return fft.fft(gains, size)[:, problem.carriers % size] * np.exp(-2j * np.pi * first * problem.carriers)
