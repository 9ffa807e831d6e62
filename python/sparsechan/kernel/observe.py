"""Turns what one symbol holds, pilots and decided data alike, into a least-squares observation of the channel."""

from typing import NamedTuple

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray
from sparsechan.kernel.kalman import Line

OUTLIER = 3  # A squared error of this many variances is no chance: it is a jump in phase, or interference.
TINY = 1e-30  # Keeps a dead antenna's variances above zero.


class Sent(NamedTuple):
    """The mean[tx, subcarrier] of what was sent, its variance, and its `worth` as a share of a pilot's."""

    mean: ComplexArray
    variance: FloatArray
    worth: FloatArray


class Comparison(NamedTuple):
    """The response plus `pulls[rx, tx, subcarrier]` over their `energies` is the least-squares observation.

    squares[rx, subcarrier] is the expected squared miss of each element in which anything was sent.
    """

    pulls: ComplexArray
    energies: FloatArray
    squares: FloatArray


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


def unsure_power(response: ComplexArray, sent: Sent) -> FloatArray:
    """What the decisions' errors add to each element [rx, subcarrier], through `response[rx, tx, subcarrier]`.

    With several streams it counts as noise in the weights, so that sure elements lead.
    """
    return (sent.variance * abs(response) ** 2).sum(axis=1)


def compare(values: ComplexArray, weights: FloatArray, response: ComplexArray, sent: Sent) -> Comparison:
    """Set `values[rx, subcarrier]`, with one over their noise for `weights`, beside the expected `response`."""
    energy, miss = abs(sent.mean) ** 2 + sent.variance, values - (response * sent.mean).sum(axis=1)
    pulls = weights[:, None] * (miss[:, None] * sent.mean.conj() - sent.variance * response)
    squares = (abs(miss) ** 2 + unsure_power(response, sent)) * energy.any(axis=0)
    return Comparison(pulls, weights[:, None] * energy, squares)
