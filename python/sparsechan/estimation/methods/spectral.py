"""`spectral`: the minimax sinc estimator of J. Selva, "Estimation of Time-Limited Channel Spectra from Nonuniform
Samples".

A channel confined to a delay window has a band-limited response. With G the sinc matrix of the pilots, g the sincs
from a carrier to the pilots and γ the signal to noise ratio, the estimate is g' (G + I/γ)⁻¹ z, and its error is at most
the power times 1 - g' (G + I/γ)⁻¹ g. Pilots may lie anywhere.
"""

import numpy as np

from sparsechan.estimation.flat_filter import flat_filter
from sparsechan.estimation.noise import signal_and_noise
from sparsechan.estimation.options import real_number
from sparsechan.estimation.problem import Problem
from sparsechan.estimation.results import Estimate


def estimate(problem: Problem, snr_db: float | None = None) -> Estimate:
    """`snr_db` fixes γ, which is otherwise measured on each link. The error variance is the paper's bound."""
    signal, noise = signal_and_noise(problem)
    ratio = signal / noise
    if snr_db is not None:
        ratio = np.full_like(ratio, 10 ** (real_number("snr_db", snr_db, -30, 110) / 10))
    response, bound = flat_filter(problem, ratio)
    return Estimate(response, signal[:, None] * bound, noise, np.zeros(0), np.zeros(0), sparse=False)
