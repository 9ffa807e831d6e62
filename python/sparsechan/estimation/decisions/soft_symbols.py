"""What equalized cells say about the points that were sent, and how much that can teach about the channel."""

from functools import cache

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.waveform.constellation import axis_levels, points

TABLE_NOISES = np.logspace(-4, 1, 51)
QUADRATURE_ORDER = 24


def soft_symbols(cells: ComplexArray, noise: FloatArray, constellation: str) -> tuple[ComplexArray, FloatArray]:
    """Return the mean and the variance of the point that was sent in each cell, whose `noise` must be above zero."""
    levels = axis_levels(constellation)
    axes = np.array([cells.real] if constellation == "bpsk" else [cells.real, cells.imag], float)
    exponents = np.subtract.outer(levels, axes) ** 2 / noise
    odds = np.exp(exponents.min(axis=0) - exponents)
    mean, square = np.tensordot([levels, levels**2], odds / odds.sum(axis=0), 1)
    return mean[0] + (0j if constellation == "bpsk" else 1j * mean[1]), np.maximum(square - mean**2, 0).sum(axis=0)


def efficiency(noise: FloatArray, constellation: str) -> FloatArray:
    """A data cell's Fisher information about the channel's phase, as a share of a pilot's. It falls fast with noise."""
    return np.interp(noise, TABLE_NOISES, _efficiencies(constellation), right=0)


@cache
def _efficiencies(constellation: str) -> FloatArray:
    nodes, weights = np.polynomial.hermite.hermgauss(QUADRATURE_ORDER)
    sent = points(constellation)
    sent = sent[(sent.real > 0) & (sent.imag >= 0)]  # The other quadrants mirror this one.
    shares = []
    for noise in TABLE_NOISES:
        cells = np.add.outer(sent, np.sqrt(noise) * np.add.outer(nodes, 1j * nodes))
        scores = (soft_symbols(cells, noise, constellation)[0].conj() * cells).imag
        shares.append(2 / noise * np.mean(scores**2 @ weights @ weights) / np.pi)
    return np.minimum(shares, 1)
