"""Turns what one symbol holds, pilots and decided data alike, into a least-squares observation of the channel."""

from typing import NamedTuple

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray
from sparsechan.kernel.kalman import Line

# Of a pilot's. Unsure decisions pull weakly, which a longer step makes up for; under this share it would ring.
MIN_INFORMATION = 0.5
OUTLIER = 3  # A squared error of this many variances is no chance: it is a jump in phase, or interference.
TINY = 1e-30  # Keeps a dead antenna's variances above zero.


class Sent(NamedTuple):
    """The mean[tx, subcarrier] of what was sent, its variance, and its `worth` as a share of a pilot's."""

    mean: ComplexArray
    variance: FloatArray
    worth: FloatArray


class Observation(NamedTuple):
    """The step[rx, tx, mode] from the expected gains to the observed ones, and its inverse variance [rx, tx, 1].

    misfit[rx]     the expected squared miss of the `elements` that were sent on, over their noise
    explained[rx]  the sum of what each stream's step explains of that, with so many `fitted` degrees of freedom
    """

    step: ComplexArray
    precision: FloatArray
    misfit: FloatArray
    elements: int
    explained: FloatArray
    fitted: float


def decide(matched: ComplexArray, snr: FloatArray, axes: ComplexArray, known: ComplexArray, data: BoolArray) -> Sent:
    """Soft decisions on the `data` elements, whose equalized values times their `snr` are `matched`.

    A point of the constellation is the sum of one value from each of the orthogonal `axes[axis, value]`.
    """
    energies = abs(axes) ** 2
    fits = 2 * (matched[..., None, None] * axes.conj()).real - snr[..., None, None] * energies
    chances = np.exp(fits - fits.max(axis=-1, keepdims=True))
    chances /= chances.sum(axis=-1, keepdims=True)
    mean = (chances * axes).sum(axis=(-2, -1))
    variance = np.maximum((chances * energies).sum(axis=(-2, -1)) - abs(mean) ** 2, 0)
    # Points that blur into a Gaussian cloud, with a variance of 1 / (1 + snr), say nothing of the channel's phase.
    variance = np.where(data, variance, 0)
    return Sent(np.where(data, mean, known), variance, 1 - variance * (1 + snr))


def follow_phase(phase: Line, product: complex, weight: float) -> float:
    """Update the common phase from the `product` of what came and what was expected. Return how far it moved."""
    if not (weight > 0 and np.isfinite(weight + product)):
        return 0.0
    error, precision = np.angle(product), 2 * weight
    phase.variance = max(phase.variance, error**2 / 4 - OUTLIER / precision)
    return float(phase.update(error, precision))


def observe(
    values: ComplexArray, weights: FloatArray, response: ComplexArray, variance: FloatArray, sent: Sent,
    shapes: ComplexArray,
) -> Observation:  # fmt: skip
    """Take one step of Fisher scoring from the expected `response[rx, tx, subcarrier]`, whose error is `variance`.

    `weights[rx, subcarrier]` are one over the noise of the `values`. The gains of `shapes[mode, subcarrier]` count as
    uncoupled. What that leaves out grows with the error and with how unevenly the band was filled, and adds variance.
    """
    energy, miss = abs(sent.mean) ** 2 + sent.variance, values - (response * sent.mean).sum(axis=1)
    pulls = weights[:, None] * (miss[:, None] * sent.mean.conj() - sent.variance * response) @ shapes.conj().T
    own = weights[:, None] * energy
    if_known = own.mean(axis=2, keepdims=True) + TINY
    information = np.maximum((own * sent.worth).mean(axis=2, keepdims=True), 0)
    coupling = np.mean((own - if_known) ** 2 * variance, axis=2, keepdims=True)
    filled, shares = energy.any(axis=0), (energy > 0).mean(axis=1)
    misfit = (weights * (abs(miss) ** 2 + (sent.variance * abs(response) ** 2).sum(axis=1))) @ filled
    return Observation(
        pulls / np.maximum(information, MIN_INFORMATION * if_known),
        information**2 / (information + coupling + TINY),
        misfit,
        int(filled.sum()),
        (abs(pulls) ** 2 / if_known).sum(axis=2) @ shares,
        len(shapes) * shares.mean(),
    )
