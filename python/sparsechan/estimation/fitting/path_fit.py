"""From delays to an estimate: least-squares gains, and the error that they leave."""

import math

import numpy as np

from sparsechan.arrays import FloatArray
from sparsechan.estimation.fitting.noise import signal_and_noise
from sparsechan.estimation.problem import Problem
from sparsechan.estimation.results import Estimate
from sparsechan.kernel.paths import fit_paths

MAX_MISSED_SHARE = 0.2  # Paths that leave more of the channel's power than this do not explain it.
ROUNDING = 1e-10  # Of the power. Without noise, a residual this small is no sign of more paths.
NEAR_THE_NOISE = 4  # A path less than this many times above the noise's peaks suggests that others hide below them.


def path_estimate(problem: Problem, delays: FloatArray) -> tuple[Estimate, bool]:
    """Fit paths at the rising `delays` to every link. Also say whether they leave more than noise in the window."""
    observed, pilots = problem.observed, problem.pilots
    (links, count), paths = observed.shape, len(delays)
    gains, residual, response, leverage = fit_paths(observed, pilots, problem.carriers, delays * problem.spacing)
    powers = (gains.real**2 + gains.imag**2).sum(axis=0) / links

    missed, noise = signal_and_noise(Problem(residual, pilots, pilots, problem.spacing, problem.window))
    energy = np.vdot(observed, observed).real / count
    noise += ROUNDING * energy / links
    # By chance alone, some of a white residual seems to lie in the window.
    misfit = float((missed / noise).sum()) / links > (0.5 + 1.5 / math.sqrt(links)) / math.sqrt(count)
    spent = 1 + 0.5 / links  # Each path takes a complex gain from each link, and a real delay from all.
    noise = (noise if misfit else noise + missed) * (count / max(count - paths * spent, 1))
    peak = noise_peak(links, count) / count
    floor = peak * float(noise.sum()) / links
    if not misfit:
        doubt = min(NEAR_THE_NOISE * floor / (powers.min() + floor), 1) if paths else 1
        missed = doubt * (missed + peak * noise) / 2
    error = np.array([noise * spent + missed, missed]).T @ np.array([leverage, np.ones(len(leverage))])

    real = powers > floor
    signal = energy - noise.sum()
    sparse = 0 < np.count_nonzero(real) <= max_sparse_paths(problem) and missed.sum() <= MAX_MISSED_SHARE * signal
    return Estimate(response, error, noise, delays[real], powers[real], bool(sparse)), misfit


def noise_peak(links: int, delays: int) -> float:
    """How far above its mean the noise's power, averaged over the links, rises at the worst of that many delays."""
    chance = math.log(delays) / links
    return 1 + math.sqrt(2 * chance) + chance


def max_sparse_paths(problem: Problem) -> int:
    """How many paths are few: a third of the delays that the band resolves in the window, and at least eight."""
    cells = problem.window.width * problem.spacing * int(problem.pilots[-1] - problem.pilots[0])
    return max(int(cells / 3), 8)
