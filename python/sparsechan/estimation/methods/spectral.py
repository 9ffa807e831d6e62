"""`spectral`: the minimax sinc estimator of J. Selva, "Estimation of Time-Limited Channel Spectra from Nonuniform
Samples".

A channel confined to a delay window has a band-limited response. With G the sinc matrix of the pilots, g the sincs
from a carrier to the pilots and γ the signal to noise ratio, the estimate is g' (G + I/γ)⁻¹ z, and its error is at most
the power times 1 - g' (G + I/γ)⁻¹ g. Pilots may lie anywhere.
"""

from dataclasses import replace

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.checks import real_number
from sparsechan.estimation.fitting.flat_filter import flat_filter
from sparsechan.estimation.fitting.noise import signal_and_noise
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


def judged(problem: Problem, *responses: ComplexArray) -> Estimate:
    """Give another method's `response[link, carrier]` the error that is expected of it under a flat delay profile.

    Of several responses, the one with the least error is returned.
    """
    best = estimate(problem)
    response, distance = min(((own, abs(own - best.response) ** 2) for own in responses), key=lambda own: own[1].sum())
    return replace(best, response=response, error_variance=best.error_variance + distance)
