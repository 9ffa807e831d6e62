"""The default: learn the delay profile that the links share, and apply its Wiener filter."""

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.estimation.problem import Problem
from sparsechan.estimation.profile.fit import MIN_NOISE_SHARE, Fit
from sparsechan.estimation.profile.groups import Group, learn
from sparsechan.estimation.profile.looks import make_looks
from sparsechan.estimation.profile.model import Layout
from sparsechan.estimation.profile.modes import profile_modes
from sparsechan.estimation.profile.outliers import excess_noise
from sparsechan.estimation.profile.summary import summarise
from sparsechan.estimation.results import Estimate
from sparsechan.waveform import DelayWindow

# A channel with more modes is filtered in bands of about BAND_MODES each, which overlap by BAND_MARGIN of their width.
MAX_MODES, BAND_MODES, BAND_MARGIN = 300, 80, 0.2
# Modes under this share of the noise that a mode collects would change nothing.
WEAKEST_MODE = 0.01
# Pilots with excess noise are drawn toward the fit, which is then made again, until their weights have settled.
MAX_PASSES, SETTLED, MIN_SPARE_PILOTS = 4, 0.02, 16


def estimate(problem: Problem) -> Estimate:
    links = len(problem.observed)
    window = DelayWindow(problem.window.start * problem.spacing, problem.window.stop * problem.spacing)
    layout = Layout.of(window, problem.pilots)
    carriers = np.union1d(problem.pilots, problem.carriers)
    at_pilots, wanted = np.searchsorted(carriers, problem.pilots), np.searchsorted(carriers, problem.carriers)

    values, excess = problem.observed, np.ones(problem.observed.shape)
    for _ in range(MAX_PASSES):
        groups = learn(make_looks([(problem.pilots, values, np.arange(links))]), layout, links)
        response, variance, noise = _filter_groups(values, problem.pilots, carriers, groups)
        residual = problem.observed - response[:, at_pilots]
        # Residuals are a fair measure of the noise only if the fit has left them most of it.
        if len(problem.pilots) < MIN_SPARE_PILOTS + max((group.fit.total_modes for group in groups), default=0):
            break
        before, excess = excess, excess_noise(abs(residual) ** 2 + MIN_NOISE_SHARE * abs(response[:, at_pilots]) ** 2, 1)
        if abs(np.mean(excess / before, axis=1) - 1).max() < SETTLED:
            break
        values = response[:, at_pilots] + residual / excess
    paths = summarise(groups, links, problem.spacing)
    return Estimate(response[:, wanted], variance[:, wanted], noise, paths.delays, paths.powers, paths.sparse)


def _filter_groups(
    values: ComplexArray, pilots: IntArray, wanted: IntArray, groups: list[Group]
) -> tuple[ComplexArray, FloatArray, FloatArray]:
    shape = len(values), len(wanted)
    response, variance, noise = np.zeros(shape, complex), np.zeros(shape), np.zeros(len(values))
    for group in groups:
        own = group.antennas
        response[own], variance[own] = _filter(values[own], pilots, wanted, group.fit)
        noise[own] = group.fit.noise
    return response, variance, noise


def _filter(observed: ComplexArray, pilots: IntArray, wanted: IntArray, fit: Fit) -> tuple[ComplexArray, FloatArray]:
    """The Wiener estimate [link, carrier] at the true pilot positions, and its variance."""
    scale = np.sqrt(fit.noise)[:, None]
    values = observed * np.exp(2j * np.pi * np.outer(fit.shifts, pilots)) / scale
    whole = _filter_band(values, pilots, wanted, fit, MAX_MODES) if fit.total_modes < MAX_MODES / 2 else None
    response, variance = whole or _filter_in_bands(values, pilots, wanted, fit)
    return response * np.exp(-2j * np.pi * np.outer(fit.shifts, wanted)) * scale, variance * scale**2


def _filter_in_bands(
    values: ComplexArray, pilots: IntArray, wanted: IntArray, fit: Fit
) -> tuple[ComplexArray, FloatArray]:
    """A dense channel has a short memory across carriers, so distant pilots add little."""
    cells = max(min(fit.profile.layout.cells, len(pilots)), fit.total_modes)
    starts = np.linspace(0, len(pilots), int(cells / BAND_MODES) + 2).astype(int)
    margin = int(BAND_MARGIN * starts[1])
    edges = np.r_[0, np.searchsorted(wanted, pilots[starts[1:-1]]), len(wanted)]
    response, variance = np.empty((len(values), len(wanted)), complex), np.empty((len(values), len(wanted)))
    for band in np.flatnonzero(np.diff(edges)):
        near, own = slice(max(starts[band] - margin, 0), starts[band + 1] + margin), slice(*edges[band : band + 2])
        found = _filter_band(values[:, near], pilots[near], wanted[own], fit, most=None)
        assert found is not None
        response[:, own], variance[:, own] = found
    return response, variance


def _filter_band(
    values: ComplexArray, pilots: IntArray, wanted: IntArray, fit: Fit, most: int | None
) -> tuple[ComplexArray, FloatArray] | None:
    """Filter whitened, aligned values, unless that takes `most` modes or more."""
    carriers = np.union1d(pilots, wanted)
    weakest = WEAKEST_MODE / (len(pilots) * fit.gains.max())
    modes, left = profile_modes(fit.profile, carriers, weakest, most or 4 * MAX_MODES)
    if len(modes) == most:
        return None
    at_pilots, at_wanted = modes[:, np.searchsorted(carriers, pilots)], np.searchsorted(carriers, wanted)
    strengths, rotation = np.linalg.eigh(at_pilots.conj() @ at_pilots.T)
    shapes = rotation.T @ modes[:, at_wanted]
    doubt = 1 / (np.maximum(strengths, 0) + 1 / fit.gains[:, None])
    gains = values @ at_pilots.conj().T @ rotation.conj() * doubt
    variance = doubt @ abs(shapes) ** 2 + np.outer(fit.gains, left[at_wanted])
    # The delays were fitted to the same noise: each takes half a dimension, shared among the links.
    fitted = 0.5 * len(fit.profile.delays) / fit.snapshots / max(fit.total_modes, 1)
    return gains @ shapes, variance * (1 + 2 * fitted)
