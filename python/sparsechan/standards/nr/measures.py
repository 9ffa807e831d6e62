"""What a block's known resource elements show of its delay, frequency and channel. Delays are in taps."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.standards.nr.block import SUBCARRIERS, SYMBOLS
from sparsechan.standards.nr.numerology import PREFIX_SHARE

TAPS = 256  # In a symbol.
PREFIX_TAPS = round(PREFIX_SHARE * TAPS)
DELAYS = np.arange(TAPS) - TAPS // 2  # Of a profile.
NEAR = np.arange(-PREFIX_TAPS, 3 * PREFIX_TAPS // 2)  # Where the other paths lie, from the strongest or from the mean.
LOADING = 1e-4  # Of the strongest antenna's power, so that a dead antenna or two equal ones can be whitened.
PATH_SHARE = 0.05  # Of the strongest path. Its sidelobes are weaker.
NOISE_DEVIATIONS = 4  # By which a tap must stand out of the noise to count as a path.
TINY = 1e-30


class Errors(NamedTuple):
    """The `turn` of phase from one symbol to the next, and the `offset` that the subcarriers' leakage shows."""

    turn: float
    offset: float  # In subcarrier spacings.


def profiles(values: ComplexArray, sent: ComplexArray) -> FloatArray:
    """The power[block, delay] of the pilots `sent[block, symbol, subcarrier]` in `values[block, rx, ...]`.

    The antennas are whitened, so without those pilots each delay is a sum of as many exponentials of mean one.
    """
    observed = (values * sent.conj()[:, None]).astype(complex)
    flat = observed.reshape(*observed.shape[:2], -1)
    covariance = flat @ flat.conj().swapaxes(1, 2)
    loading = LOADING * np.einsum("baa->ba", covariance).real.max(axis=1) + TINY
    roots = np.linalg.cholesky(covariance + loading[:, None, None] * np.eye(values.shape[1]))
    taps = fft.ifft((np.linalg.inv(roots) @ observed.sum(axis=2)).astype(np.complex64), TAPS, norm="forward")
    return (taps.real**2 + taps.imag**2).sum(axis=1)[:, DELAYS]


def paths_of(profile: FloatArray, floor: float) -> FloatArray:
    """A profile's power above its noise `floor`, where it clearly has a path."""
    excess = profile - floor
    return excess * (excess >= min(max(NOISE_DEVIATIONS * floor**0.5, PATH_SHARE * excess.max()), excess.max()))


def mean_delay(paths: FloatArray, peak: int) -> float:
    """That of the `paths` within a prefix of the one at the delay `peak`."""
    near = paths * (abs(DELAYS - peak) <= PREFIX_TAPS)
    return float(near @ DELAYS / near.sum()) if near.sum() > 0 else float(peak)


def channel_of(values: ComplexArray, sent: ComplexArray) -> tuple[ComplexArray, FloatArray]:
    """The response[rx, subcarrier] and the noise[rx] of one block, by a Wiener filter for its own delay profile."""
    known, steering = sent != 0, _steering()
    observed, count = values.astype(complex) * sent.conj(), np.count_nonzero(known)
    gram, matched = (steering.T.conj() * known.sum(axis=0)) @ steering, observed.sum(axis=1) @ steering.conj()
    noise = np.sum(abs(observed) ** 2, axis=(1, 2)) / count + TINY
    ratios = np.mean(abs(matched) ** 2 / noise[:, None], axis=0) / count
    # The shrinking stands for the odds that a tap so weak is only noise.
    powers, shares = ratios * (ratios / (ratios + 2)) ** 2 / count + 1e-6, 1.0
    for _ in range(2):  # At first all that was received counts as noise.
        response = np.linalg.solve(gram + np.diag(shares / powers), matched.T).T @ steering.T
        left = np.sum(abs(observed - response[:, None] * known) ** 2, axis=(1, 2)) / count + TINY
        shares = max(float(np.min(left / noise)), LOADING)
    return response, left


def errors_of(values: ComplexArray, sent: ComplexArray) -> Errors:
    """Measure `values[rx, symbol, subcarrier]` on the resource elements that `sent` does not leave at zero."""
    response, noise = channel_of(values, sent)
    scales = (noise + LOADING * noise.max())[:, None, None] ** -0.5
    expected, values = response[:, None] * sent * scales, values * scales
    weights = np.sum(abs(expected) ** 2, axis=(0, 2)) + TINY
    gains = np.sum(values * expected.conj(), axis=(0, 2)) / weights
    lags = np.arange(SYMBOLS) - np.average(np.arange(SYMBOLS), weights=weights)
    turn = (weights * lags) @ np.angle(gains) / (weights @ lags**2) / (2 * np.pi)
    # An offset turns the phase within each symbol too, whatever its phase at the start.
    expected *= gains[:, None]
    leaked = fft.fft(fft.ifft(expected, TAPS) * (2j * np.pi * (DELAYS + 0.5) / TAPS))[..., :SUBCARRIERS] * (sent != 0)
    offset = np.vdot(leaked, values - expected).real / (np.vdot(leaked, leaked).real + TINY)
    return Errors(float(turn), float(offset))


@cache
def _steering() -> ComplexArray:
    return np.exp(-2j * np.pi * np.outer(np.arange(SUBCARRIERS), NEAR) / TAPS)
