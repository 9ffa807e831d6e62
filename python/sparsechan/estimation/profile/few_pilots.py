"""With a dozen pilots, the likeliest profile is often wrong: it takes a weak path or a filter's droop for noise.

So its estimate is averaged with those of many plain profiles, each weighted by its likelihood (Bayesian model
averaging). Each link's SNR and scale are integrated out, so nothing is fitted.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.estimation.profile.groups import Group
from sparsechan.estimation.profile.model import Layout

MOST_PILOTS = 16  # With more, the learned profile wins anyway.
MOST_CELLS = 2 * MOST_PILOTS  # A wider window than that is a claim of sparsity, which no plain profile meets.
SNRS = 10 ** (np.arange(-5, 61, 5) / 10)  # Taken to be equally likely.
# A plain profile is one peak with heavy tails, on a floor that fills the window.
CENTRES_PER_CELL, POINTS_PER_CELL = 4, 12
NARROWEST_CELLS, WIDTHS, FLOORS = 0.03, 4, (0.0, 0.1)
KEPT_PROFILES = 48  # The likeliest, which hold nearly all of the weight.
# In log-likelihood: what the learned profile gains by chance from its fitted powers, and from each fitted path.
FIT_PRICE, PATH_PRICE = 5.0, 3.0


class Posterior(NamedTuple):
    """response[link, subcarrier], its variance[link, subcarrier], and noise[link]."""

    response: ComplexArray
    variance: FloatArray
    noise: FloatArray


class _Fits(NamedTuple):
    """Links under several profiles, in the terms of each one's eigenvectors.

    log_likelihoods[profile, link]
    gains[profile, link, mode]    what each mode's covariance with a subcarrier is multiplied by
    signal, noise[profile, link]
    explained[profile, link, mode]  times the square of that covariance, what the mode takes off the variance
    """

    log_likelihoods: FloatArray
    gains: ComplexArray
    signal: FloatArray
    noise: FloatArray
    explained: FloatArray


def averaged(
    learned: Posterior, observed: ComplexArray, pilots: IntArray, wanted: IntArray, groups: list[Group]
) -> Posterior:
    """Average what the `groups`' profiles have `learned` on the `wanted` subcarriers, if the pilots are few."""
    if not groups or len(pilots) > MOST_PILOTS or (layout := groups[0].fit.profile.layout).cells > MOST_CELLS:
        return learned
    live = np.concatenate([group.antennas for group in groups])
    delays, powers, strengths, modes = _plain_profiles(layout, tuple(pilots - pilots[0]))
    fits = _fit(observed[live], strengths, modes)
    plain = fits.log_likelihoods.sum(axis=1)
    lead = sum(_log_likelihood(observed, pilots, group) for group in groups) - special.logsumexp(
        plain, b=1 / len(plain)
    )
    kept = np.argsort(-plain)[:KEPT_PROFILES]
    weights = np.r_[special.expit(lead), special.expit(-lead) * special.softmax(plain[kept])]

    at_pilots, at_wanted = (np.exp(-2j * np.pi * np.outer(each - pilots[0], delays)) for each in (pilots, wanted))
    first, variance = learned.response[live], weights[0] * learned.variance[live]
    change = np.zeros_like(first)  # From the learned response, which keeps the variance exact when that wins.
    for weight, at in zip(weights[1:], kept, strict=True):
        covariances = (at_wanted @ (powers[at, :, None] * (at_pilots.conj().T @ modes[at]))).T
        own = fits.gains[at] @ covariances - first
        left = np.maximum(fits.signal[at, :, None] - fits.explained[at] @ abs(covariances) ** 2, 0)
        change, variance = change + weight * own, variance + weight * (left + abs(own) ** 2)
    result = Posterior(*(each.copy() for each in learned))
    result.response[live], result.variance[live] = first + change, variance - abs(change) ** 2
    result.noise[live] = np.exp(weights @ np.log(np.vstack([learned.noise[live], fits.noise[kept]])))
    return result


@lru_cache(maxsize=16)
def _plain_profiles(layout: Layout, pilots: tuple[int, ...]) -> tuple[FloatArray, FloatArray, FloatArray, ComplexArray]:
    """Return delays[point] and powers[profile, point], and the eigenvalues and vectors of their covariances."""
    delays = np.linspace(*layout.window, int(POINTS_PER_CELL * layout.cells) + 2)
    centres = np.linspace(*layout.window, int(CENTRES_PER_CELL * layout.cells) + 2)
    widths = np.geomspace(NARROWEST_CELLS * layout.cell, layout.window.width / 3, WIDTHS)
    peaks = (1 + (np.subtract.outer(centres, delays) / widths[:, None, None]) ** 2).reshape(-1, len(delays)) ** -1.5
    peaks /= peaks.sum(axis=1, keepdims=True)
    powers = np.vstack([(1 - floor) * peaks + floor / len(delays) for floor in FLOORS])
    at_pilots = np.exp(-2j * np.pi * np.outer(pilots, delays))
    strengths, modes = np.linalg.eigh((at_pilots * powers[:, None]) @ at_pilots.conj().T)
    return delays, powers, strengths, modes


def _fit(observed: ComplexArray, strengths: FloatArray, modes: ComplexArray) -> _Fits:
    """Take `observed[link, pilot]`, and the covariances' strengths[profile, mode] and modes[profile, pilot, mode]."""
    count, values = observed.shape[1], observed @ modes.conj()
    inverses = 1 / (1 + np.maximum(strengths, 0)[..., None] * SNRS)
    noises = abs(values) ** 2 @ inverses / count  # [profile, link, SNR]
    logs = np.log(inverses).sum(axis=1)[:, None] - count * np.log(noises)
    chances, filters = special.softmax(logs, axis=2), (inverses * SNRS).swapaxes(1, 2)
    signals = chances * noises * SNRS * count / (count - 1)
    return _Fits(
        special.logsumexp(logs, axis=2), values * (chances @ filters), signals.sum(axis=2),
        np.exp(np.sum(chances * np.log(noises), axis=2)), signals @ filters,
    )  # fmt: skip


def _log_likelihood(observed: ComplexArray, pilots: IntArray, group: Group) -> float:
    """Of the group's links under its profile, on the same terms as the plain ones."""
    profile, lags = group.fit.profile, np.subtract.outer(pilots, pilots)[..., None]
    centres, widths, powers = profile.boxes()
    covariance = (np.exp(-2j * np.pi * lags * centres) * np.sinc(lags * widths)) @ (powers / profile.power)
    aligned = observed[group.antennas] * np.exp(2j * np.pi * np.outer(group.fit.shifts, pilots))
    fits = _fit(aligned, *np.linalg.eigh(covariance[None]))
    return float(fits.log_likelihoods.sum()) - FIT_PRICE - PATH_PRICE * len(profile.delays)
