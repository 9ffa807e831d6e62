"""Channels with more paths than can be told apart, as in a room at 20 MHz.

A least-squares fit then answers with pairs of huge paths that nearly cancel, and their directions mean little. The
first arrival is still there at the rising edge of the impulse response, before the echoes have grown.
"""

from dataclasses import replace

import numpy as np

from sparsechan.analysis.paths.fit import CELL, Block, Fit, Model
from sparsechan.analysis.paths.scan import Axis, Scan
from sparsechan.analysis.paths.search import RIVALS, Limits

CROWD = 4  # Paths that have a rival. Fewer are taken for a true pair or triple, however close.
# A fit has broken down if its paths hold this many times the energy of their sum: in a crowd, and anywhere.
CANCELLING, BOUNDLESS = 4.0, 100.0
TWINS, OVERGROWN = 0.95, 12  # Or if two of this many paths are as alike as this.
EXACT = 1e-6  # A fit that leaves less than this share has not.
RESOLVED, WEAKEST = 0.7, 0.01  # The most likeness and the least share of the paths that are kept instead.
# Where the edge is read, in dB under its peak. Higher up the echoes have arrived; lower down the filters ring.
EDGE_DB = np.arange(10.0, 17.0)
EDGE_OVER_NOISE = 8.0
OFFSETS = np.arange(-96, 49) * (CELL / 32)  # Round the first path: from three cells before it to one and a half after.
NOTE = (
    "the paths lie too close together to be told apart, so each one given stands for several, those 20 dB under the "
    "strongest are left out, and the errors are rough"
)


def is_dense(fit: Fit) -> bool:
    if fit.paths < CROWD or fit.cost < EXACT * fit.model.energy:
        return False
    likeness, cancelling = fit.likeness().max(axis=1), fit.energies.sum() / fit.model.energy
    broken = cancelling > CANCELLING or (likeness.max() > TWINS and fit.paths >= OVERGROWN)
    return bool(cancelling > BOUNDLESS or (broken and np.count_nonzero(likeness > RIVALS) >= CROWD))


def is_hopeless(fit: Fit) -> bool:
    """Whether a search may stop here, since more paths will not mend this."""
    return fit.paths >= OVERGROWN and fit.energies.sum() > CANCELLING * fit.model.energy and is_dense(fit)


def coarse(limits: Limits) -> Limits:
    return replace(limits, likeness=min(limits.likeness, RESOLVED), weakest=max(limits.weakest, WEAKEST))


def with_leading_edge(fit: Fit, scan: Scan, first: int, noise_variance: float) -> Fit:
    """Add a last path at the edge that rises to the path `first`, in place of any that is like it."""
    rates, delay = scan.band.rates[:, 0], fit.parameters[-1, first]
    taper = np.sin(np.pi * (rates - rates.min() + 0.02 * np.ptp(rates)) / (1.04 * np.ptp(rates))) ** 2
    kernel = taper[:, None] * np.exp(-1j * np.outer(rates, delay + OFFSETS))
    values = np.concatenate([block.values for block in fit.model.blocks]) @ kernel
    profile, start = np.mean(abs(values) ** 2, axis=(0, 1, 2)), int(np.argmin(abs(OFFSETS)))
    peak = start + int(np.argmax(np.diff(profile[start:], append=0) < 0))
    peak -= int(np.argmax(np.diff(profile[peak::-1], append=0) < 0))
    floor = min(EDGE_OVER_NOISE * noise_variance * np.sum(taper**2), profile[peak] / 2)
    levels = np.maximum(profile[peak] * 10 ** (-EDGE_DB / 10), floor)
    edges = peak - np.argmax(profile[peak::-1] <= np.maximum(levels, profile[: peak + 1].min())[:, None], axis=1)

    looks = np.moveaxis(values[..., edges] / np.sqrt(profile[edges]), 3, 0).reshape(-1, *values.shape[1:3], 1)
    one_delay = Scan(scan.times, scan.rates[1], scan.directions, Axis("delays", np.zeros(1), -1, 0.0))
    model = Model([Block(looks)], one_delay.rates)
    arrival = model.fit(one_delay.peaks(looks, model.count, 0.0, 0.0, 1)).refined(1e-8 * model.energy, 10)
    # A lone path's edge lies this far before it.
    lone = abs(kernel.T @ np.exp(1j * rates * delay)) ** 2
    leads = np.argmax(lone[start::-1] <= (lone[start] * profile[edges] / profile[peak])[:, None], axis=1)
    place = np.append(arrival.parameters, min(delay + OFFSETS[np.minimum(edges + leads, peak)].mean(), delay))
    both = fit.model.fit(np.column_stack([fit.parameters, place]))
    return fit.model.fit(both.parameters[:, both.likeness()[-1] <= RESOLVED])
