"""The default: learn the delay profile that the links share, and apply its Wiener filter."""

import numpy as np

from sparsechan.estimation.problem import Problem
from sparsechan.estimation.profile.few_pilots import Posterior, averaged
from sparsechan.estimation.profile.fit import MIN_NOISE_SHARE
from sparsechan.estimation.profile.groups import learn
from sparsechan.estimation.profile.model import Layout
from sparsechan.estimation.profile.outliers import excess_noise
from sparsechan.estimation.profile.pilot_sets import make_pilot_sets
from sparsechan.estimation.profile.summary import summarise
from sparsechan.estimation.profile.wiener import wiener_filter
from sparsechan.estimation.results import Estimate

# Pilots with excess noise are weighted down and the profile is learned again, until their weights have settled.
MAX_PASSES, SETTLED = 4, 0.02
# Residuals measure the noise only if the fit leaves this many dimensions to them.
MIN_SPARE_PILOTS = 16


def estimate(problem: Problem) -> Estimate:
    observed, pilots, links = problem.observed, problem.pilots, len(problem.observed)
    layout = Layout.of(problem.window.in_turns(problem.spacing), pilots)
    carriers = np.union1d(pilots, problem.carriers)
    at_pilots, wanted = np.searchsorted(carriers, pilots), np.searchsorted(carriers, problem.carriers)

    cleaned, excess = observed, np.ones(observed.shape)
    for _ in range(MAX_PASSES):
        groups = learn(make_pilot_sets(pilots, cleaned), layout, links)
        response, variance = wiener_filter(observed, excess, pilots, carriers, groups)
        if any(len(pilots) < MIN_SPARE_PILOTS + group.fit.total_modes for group in groups):
            break
        fitted = response[:, at_pilots]
        before, excess = excess, excess_noise(abs(observed - fitted) ** 2 + MIN_NOISE_SHARE * abs(fitted) ** 2, 1)
        if abs(np.mean(excess / before, axis=1) - 1).max() < SETTLED:
            break
        fitted = wiener_filter(observed, excess, pilots, pilots, groups)[0]
        cleaned = fitted + (observed - fitted) / np.sqrt(excess)

    noise = np.zeros(links)
    for group in groups:
        noise[group.antennas] = group.fit.noise
    learned = Posterior(response[:, wanted], variance[:, wanted], noise)
    paths = summarise(groups, links, problem.spacing, problem.window)
    return Estimate(*averaged(learned, observed, pilots, problem.carriers, groups), *paths)
