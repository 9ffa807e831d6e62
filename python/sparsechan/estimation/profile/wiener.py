"""The Wiener filter of a learned profile, at the pilots' true positions."""

from dataclasses import dataclass

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.estimation.profile.fit import Fit
from sparsechan.estimation.profile.groups import Group
from sparsechan.estimation.profile.modes import profile_modes

# A channel with more modes is filtered in bands of about BAND_MODES each, which overlap by BAND_MARGIN of their width.
MAX_MODES, BAND_MODES, BAND_MARGIN = 300, 80, 0.2
# Modes under this share of the noise that a mode collects would change nothing.
WEAKEST_MODE = 0.01


@dataclass(frozen=True)
class _Pilots:
    """Aligned `values[link, pilot]`, whose noise is `excess` times unit variance."""

    values: ComplexArray
    excess: FloatArray
    subcarriers: IntArray

    def part(self, pilots: slice) -> "_Pilots":
        return _Pilots(self.values[:, pilots], self.excess[:, pilots], self.subcarriers[pilots])


def wiener_filter(
    observed: ComplexArray, excess: FloatArray, pilots: IntArray, wanted: IntArray, groups: list[Group]
) -> tuple[ComplexArray, FloatArray]:
    """Return response[link, subcarrier] on the rising `wanted` ones, and its variance. Links in no group get zeros.

    `excess[link, pilot]` is the factor on each link's noise at each pilot.
    """
    response, variance = np.zeros((len(observed), len(wanted)), complex), np.zeros((len(observed), len(wanted)))
    for group in groups:
        own, fit = group.antennas, group.fit
        scale, turns = np.sqrt(fit.noise)[:, None], 2j * np.pi * fit.shifts[:, None]
        given = _Pilots(observed[own] * np.exp(turns * pilots) / scale, excess[own], pilots)
        found, posterior = _filter(given, wanted, fit)
        # The delays were fitted to the same noise. Each takes about a dimension, which the snapshots share.
        fitting = len(fit.profile.delays) / fit.snapshots / max(fit.total_modes, 1)
        response[own], variance[own] = found * np.exp(-turns * wanted) * scale, posterior * scale**2 * (1 + fitting)
    return response, variance


def _filter(pilots: _Pilots, wanted: IntArray, fit: Fit) -> tuple[ComplexArray, FloatArray]:
    if fit.total_modes < MAX_MODES / 2:
        subcarriers, modes, left = _modes(pilots, wanted, fit, MAX_MODES)
        if len(modes) < MAX_MODES:
            return _apply(pilots, wanted, fit.gains, subcarriers, modes, left)
    # A dense channel has a short memory across subcarriers, so distant pilots add little.
    count = len(pilots.subcarriers)
    cells = max(min(fit.profile.layout.cells, count), fit.total_modes)
    starts = np.linspace(0, count, int(cells / BAND_MODES) + 2).astype(int)
    margin = int(BAND_MARGIN * starts[1])
    edges = np.r_[0, np.searchsorted(wanted, pilots.subcarriers[starts[1:-1]]), len(wanted)]
    bands = []
    for band in np.flatnonzero(np.diff(edges)):
        near = pilots.part(slice(max(starts[band] - margin, 0), starts[band + 1] + margin))
        own = wanted[edges[band] : edges[band + 1]]
        bands.append(_apply(near, own, fit.gains, *_modes(near, own, fit, 4 * MAX_MODES)))
    return np.hstack([band[0] for band in bands]), np.hstack([band[1] for band in bands])


def _modes(pilots: _Pilots, wanted: IntArray, fit: Fit, most: int) -> tuple[IntArray, ComplexArray, FloatArray]:
    subcarriers = np.union1d(pilots.subcarriers, wanted)
    return subcarriers, *profile_modes(
        fit.profile, subcarriers, WEAKEST_MODE / (len(pilots.subcarriers) * fit.gains.max()), most
    )


def _apply(
    pilots: _Pilots, wanted: IntArray, gains: FloatArray, subcarriers: IntArray, modes: ComplexArray, left: FloatArray
) -> tuple[ComplexArray, FloatArray]:
    """Links with white noise share one decomposition, and each other link has its own."""
    at_pilots, at_wanted = (
        modes[:, np.searchsorted(subcarriers, pilots.subcarriers)],
        np.searchsorted(subcarriers, wanted),
    )
    response, variance = np.empty((len(gains), len(wanted)), complex), np.outer(gains, left[at_wanted])
    white = (pilots.excess == 1).all(axis=1)
    for links in filter(len, [np.flatnonzero(white), *np.flatnonzero(~white)[:, None]]):
        weighted = at_pilots.conj() / pilots.excess[links[0]]
        strengths, rotation = np.linalg.eigh(weighted @ at_pilots.T)
        shapes = rotation.T @ modes[:, at_wanted]
        posterior = 1 / (np.maximum(strengths, 0) + 1 / gains[links, None])
        response[links] = (pilots.values[links] @ weighted.T @ rotation.conj() * posterior) @ shapes
        variance[links] += posterior @ abs(shapes) ** 2
    return response, variance
