"""Which sharp paths a profile has: the first guess by ESPRIT, then births and deaths."""

from dataclasses import replace

import numpy as np
from scipy import special

from sparsechan.arrays import BoolArray, FloatArray
from sparsechan.estimation.profile.likelihood import Likelihood
from sparsechan.estimation.profile.model import Profile
from sparsechan.kernel.lanczos import leading_subspace

# Beyond this many paths the channel is dense, and the segments describe it as well.
MAX_PATHS = 48
MAX_ESPRIT_SNAPSHOTS = 16
MAX_ESPRIT_ROWS = 1024
# How a new path's power starts out among its parts.
FIRST_SHARES = np.array([1.0, 1e-2, 1e-3])
# The chance that noise alone gives birth to a path in one scan, inside the window and outside it.
FALSE_BIRTHS, FALSE_BIRTHS_OUTSIDE = 5e-3, 1e-7
MAX_BIRTHS = 4
# A path dies when it takes less than this share of what one at the threshold of birth would.
DEATH = 0.92
# Paths are sought up to this many window widths from its centre, in case the window was stated too narrow.
REACH = 1.5
# Paths that come this close have met.
MET_CELLS = 0.02


def most_paths(likelihood: Likelihood) -> int:
    """Each path takes a delay and a gain, and enough pilots must be left to measure the noise."""
    pilots = sum(len(factor.positions.nodes) for factor in likelihood.factors)
    return min(MAX_PATHS, max(1, pilots // (3 if likelihood.count < 4 else 2)))


def esprit_paths(likelihood: Likelihood) -> Profile:
    """Add the paths whose singular values, in the block-Toeplitz matrix of the pilots, pass the noise edge."""
    profile, factor = likelihood.profile, likelihood.factors[0]
    pilots = len(factor.positions.nodes)
    if not factor.positions.comb or pilots < 4:
        return profile
    values = factor.values[np.argsort(-np.linalg.norm(factor.values, axis=1))[:MAX_ESPRIT_SNAPSHOTS]]
    rows = min(pilots * 2 // 3 if len(values) > 1 else pilots // 2 + 1, MAX_ESPRIT_ROWS)
    columns = len(values) * (pilots - rows + 1)
    order = min(most_paths(likelihood), rows - 1)
    basis = leading_subspace(values, rows, noise_edge=rows**0.5 + columns**0.5, max_order=order)[1].astype(complex)
    if not basis.shape[1]:
        return profile
    roots = np.linalg.eigvals(np.linalg.lstsq(basis[:-1], basis[1:], rcond=None)[0])
    period = 1 / factor.positions.lags.step
    delays = profile.layout.window.wrap(-np.angle(roots) / (2 * np.pi) * period, period)
    delays = delays[_within_reach(profile, delays)]

    steering = np.exp(-2j * np.pi * np.outer(factor.positions.nodes, delays))
    gram = steering.conj().T @ steering + np.eye(len(delays)) / profile.power
    gains = np.linalg.solve(gram, steering.conj().T @ factor.values.T)
    left = np.mean(abs(factor.values.T - steering @ gains) ** 2)
    diffuse = max(left - 1, 0) + 0.3 * profile.layout.cells / pilots / likelihood.count**0.5
    powers = np.mean(abs(gains) ** 2, axis=1) + 1 / pilots
    return profile.scaled(min(diffuse / profile.power, 1)).adding(delays, np.outer(powers, FIRST_SHARES))


def births(likelihood: Likelihood, profile: Profile) -> Profile:
    """Add a path at each peak that the likelihood shows and its profile cannot explain."""
    delays, seen, expected = likelihood.scan()
    ratio = np.where(_within_reach(profile, delays), seen / expected, 0)
    peaks = np.flatnonzero((ratio >= np.roll(ratio, 1)) & (ratio > np.roll(ratio, -1)))
    peaks = peaks[ratio[peaks] > _birth_ratio(likelihood, delays[peaks])]
    # A strong path's sidelobes are peaks too, so weaker ones wait for the next round.
    peaks = peaks[ratio[peaks] - 1 > 0.3 * (ratio.max() - 1)]
    peaks = peaks[np.argsort(-ratio[peaks])][: min(MAX_BIRTHS, max(most_paths(likelihood) - len(profile.delays), 0))]
    powers = (ratio[peaks] - 1) * likelihood.count / expected[peaks]
    return profile.adding(delays[peaks], np.outer(np.minimum(powers, profile.power + 1), FIRST_SHARES))


def deaths(likelihood: Likelihood, profile: Profile) -> Profile:
    """Drop the paths that noise could explain, and join those that have met. `profile` has the likelihood's paths."""
    seen, cell = likelihood.statistics[0].paths, profile.layout.cell
    taken = np.minimum(likelihood.modes.paths, likelihood.profile.path_powers * seen / likelihood.count).sum(axis=1)
    weak = taken < DEATH * (1 - 1 / _birth_ratio(likelihood, profile.delays))
    keep, powers = np.ones(len(taken), bool), profile.path_powers.copy()
    distances = abs(np.subtract.outer(profile.delays, profile.delays)) + np.diag(np.full(len(taken), np.inf))
    suspects = np.flatnonzero(weak | (distances < MET_CELLS * cell).any(axis=1))
    spared = np.zeros(len(taken), bool)
    for path in suspects[np.argsort(taken[suspects])]:
        if not spared[path]:
            # Neighbours may seem weak only because they share one mode, so they wait, and the nearest inherits.
            near = keep & (distances[path] < cell)
            keep[path], spared = False, spared | near
            if near.any():
                powers[np.argmin(np.where(near, distances[path], np.inf))] += powers[path]
    return replace(profile, path_powers=powers).keeping(keep)


def _birth_ratio(likelihood: Likelihood, delays: FloatArray) -> FloatArray:
    """Where there is no path, seen / expected is the mean of one exponential variable per snapshot."""
    layout = likelihood.profile.layout
    inside = abs(delays - layout.window.centre) < layout.window.width / 2 + layout.cell
    chances = np.array([FALSE_BIRTHS_OUTSIDE, FALSE_BIRTHS]) / max(layout.cells, 1)
    return (special.gammainccinv(likelihood.count, chances) / likelihood.count)[inside.astype(int)]


def _within_reach(profile: Profile, delays: FloatArray) -> BoolArray:
    window = profile.layout.window
    return abs(delays - window.centre) < REACH * window.width + 2 * profile.layout.cell
