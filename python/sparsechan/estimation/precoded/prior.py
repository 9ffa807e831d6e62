"""The delay profile and the Doppler spectrum, which all precoding blocks, layers and antennas share."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import j0

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.estimation.precoded.sections import Shape
from sparsechan.waveform import Waveform

DELAYS_PER_CELL = 4  # Of the delay that a section resolves.
MIN_DELAYS = 64  # A narrow section resolves only a few, but at a high SNR it tells much finer ones apart.
# The largest Doppler shifts of the spectra that are mixed, as shares of the subcarrier spacing. OFDM fails beyond 0.1.
DOPPLERS = np.r_[0, 0.1 * 0.5 ** np.arange(9)]
USUAL_DOPPLER = 0.003  # The same share: where nothing is known, faster spectra start with less weight.
JAKES_ANGLES = 3.8 * np.linspace(0, 1, 200) ** 3  # Radians, up to the first minimum of J0. Small ones need most care.
SAME_SPECTRUM = 0.1  # Spectra whose losses of correlation differ by less than this share count as the same.
FLOOR = 0.01  # Of the noise. This much power stays spread over the window, so that a new path can grow.
MAX_FLOOR = 1e-3  # Of the signal, for when the noise is strong.
LOOSENING = 0.05  # The share of the first guess that comes back when the channel changes abruptly.
KEPT_FILTERS = 256  # Bounds their memory while nothing is learned.
TINY = 1e-300


class Filter(NamedTuple):
    """A shape's Wiener filter for layers of unit power, in the eigenvectors `modes[pilot, mode]` of its pilots.

    The response is weights[symbol, row] times the rows, which come from the weighted modes' amounts through
    rows[mode, tx, row, wanted]. A mode explains by_symbol[mode, tx, symbol] and by_subcarrier[mode, tx, wanted] of it.
    """

    strengths: FloatArray
    modes: ComplexArray
    rows: ComplexArray
    weights: ComplexArray
    by_symbol: FloatArray
    by_subcarrier: FloatArray


class Sample(NamedTuple):
    """Pilots values[vector, pilot] with noise of unit power, and each vector's ratio of signal to noise."""

    shape: Shape
    values: ComplexArray
    ratios: FloatArray


class Prior:
    """`powers` on `delays`; and a mix of Jakes spectra, with `shares` of the `dopplers`, round `shift` hertz."""

    def __init__(self, waveform: Waveform, reach: int) -> None:
        window, spacing = waveform.delay_window, waveform.carrier_spacing
        count = max(math.ceil(DELAYS_PER_CELL * window.width * spacing * reach), MIN_DELAYS)
        self.delays, self.dopplers = np.linspace(window.start, window.stop, count), DOPPLERS * spacing
        self._reach = reach
        self._steering = np.exp(-2j * np.pi * spacing * np.outer(np.arange(-reach, reach + 1), self.delays))
        self._first_shares = 1 / (1 + (DOPPLERS / USUAL_DOPPLER) ** 3)
        self.shift, self._has_seen_motion = 0.0, False
        self._modes: dict[Shape, tuple[FloatArray, ComplexArray]] = {}
        self._filters: dict[Shape, Filter] = {}
        self._set(np.ones(count), self._first_shares)

    def loosen(self) -> None:
        self._set(self.powers + LOOSENING / len(self.powers), self.shares + LOOSENING * self._first_shares)

    def modes(self, shape: Shape) -> tuple[FloatArray, ComplexArray]:
        """The eigenvalues and eigenvectors of the pilots' covariance."""
        if shape not in self._modes:
            over_time = self._in_time(np.subtract.outer(shape.times, shape.times))[np.ix_(shape.symbols, shape.symbols)]
            across = self._across[np.subtract.outer(shape.subcarriers, shape.subcarriers) + self._reach]
            strengths, modes = np.linalg.eigh(shape.codes.T @ shape.codes.conj() * over_time * across)
            self._modes[shape] = np.maximum(strengths, 0), modes
        return self._modes[shape]

    def filter(self, shape: Shape) -> Filter:
        if shape not in self._filters:
            if len(self._filters) == KEPT_FILTERS:
                self._filters, self._modes = {}, {}
            strengths, modes = self.modes(shape)
            across = self._across[shape.wanted - shape.subcarriers[:, None] + self._reach]
            sent = modes.T[:, None] * shape.codes.conj()
            rows = np.stack([sent[..., own] @ across[own] for own in shape.symbols == np.c_[: len(shape.times)]], 2)
            weights = self._in_time(np.subtract.outer(shape.wanted_times, shape.times))
            by_symbol = np.sum((weights @ (rows @ rows.conj().swapaxes(2, 3))) * weights.conj(), axis=3).real
            by_subcarrier = np.sum((weights.conj().T @ weights @ rows) * rows.conj(), axis=2).real
            self._filters[shape] = Filter(
                strengths, modes, rows, weights, by_symbol / len(shape.wanted), by_subcarrier / len(weights)
            )
        return self._filters[shape]

    def learn(self, samples: list[Sample]) -> None:
        """One step up the likelihood: each power grows by how much more the pilots show of it than is expected."""
        by_delay, by_doppler = np.zeros((2, len(self.powers))), np.zeros((2, len(self.shares)))
        turning = inertia = 0.0
        for shape, values, ratios in samples:
            strengths, modes = self.modes(shape)
            gains = 1 / (1 + np.outer(ratios, strengths))
            whitened = (values @ modes.conj() * gains) @ modes.T
            shown, expected, plain = (
                self._by_lag(shape, matrix) for matrix in (
                    (whitened.T * ratios) @ whitened.conj(), (modes * (ratios @ gains)) @ modes.conj().T,
                    (values.T * (ratios / (1 + ratios) ** 2)) @ values.conj(),
                )
            )  # fmt: skip
            lags, both = np.subtract.outer(shape.times, shape.times).ravel(), np.array([shown, expected])
            by_delay += (self._in_time(lags) @ both @ self._steering).real
            by_doppler += (both @ self._across @ self._spectra(lags, self.dopplers)).real
            left = (plain @ self._across * np.exp(2j * np.pi * self.shift * lags)).conj()
            turning += np.sum(abs(left) * lags * np.angle(left))
            inertia += np.sum(abs(left) * lags**2)
        if inertia:
            self.shift, self._has_seen_motion = self.shift + turning / (2 * np.pi * inertia), True
        floor = min(FLOOR / max(float(sample.ratios.max()) for sample in samples), MAX_FLOOR)
        powers, shares = (
            old * np.maximum(shown, TINY) / np.maximum(expected, TINY)
            for old, (shown, expected) in ((self.powers, by_delay), (self.shares, by_doppler))
        )
        self._set(powers / powers.sum() + floor / len(powers), shares / shares.sum() + floor * self._first_shares)
        self._simplify(np.concatenate([np.subtract.outer(own.shape.times, own.shape.times).ravel() for own in samples]))

    def _simplify(self, lags: FloatArray) -> None:
        """Two pilot symbols cannot tell steady motion from a little very fast motion, which would make the symbols
        between them seem uncertain. So one Jakes spectrum is taken, if it gives the same at those lags."""
        if len(lags := lags[lags > 0]):
            losses = 1 - j0(2 * np.pi * np.outer(lags, self.dopplers)) @ self.shares
            doppler = np.interp(losses[lags.argmax()], 1 - j0(JAKES_ANGLES), JAKES_ANGLES) / (2 * np.pi * lags.max())
            if np.allclose(1 - j0(2 * np.pi * doppler * lags), losses, rtol=0, atol=SAME_SPECTRUM * losses.max()):
                self._spectrum = np.array([doppler]), np.ones(1)

    @property
    def doppler_spread(self) -> float:
        """The root mean square width of the spectrum, in hertz."""
        dopplers, shares = self._spectrum
        return math.sqrt(shares @ dopplers**2 / 2) if self._has_seen_motion else math.nan

    def _by_lag(self, shape: Shape, matrix: ComplexArray) -> ComplexArray:
        """Sum the conjugate of matrix[pilot, pilot], weighted by the codes' overlap, as [pair of symbols, lag]."""
        count, width = len(shape.times), 2 * self._reach + 1
        pairs = np.add.outer(shape.symbols * count, shape.symbols)
        bins = (pairs * width + np.subtract.outer(shape.subcarriers, shape.subcarriers) + self._reach).ravel()
        terms = (shape.codes.T @ shape.codes.conj() * matrix.conj()).ravel()
        real, imaginary = (np.bincount(bins, part, count**2 * width) for part in (terms.real, terms.imag))
        return (real + 1j * imaginary).reshape(-1, width)

    def _spectra(self, lags: FloatArray, dopplers: FloatArray) -> ComplexArray:
        return j0(2 * np.pi * lags[..., None] * dopplers) * np.exp(2j * np.pi * self.shift * lags[..., None])

    def _in_time(self, lags: FloatArray) -> ComplexArray:
        dopplers, shares = self._spectrum
        return self._spectra(lags, dopplers) @ shares

    def _set(self, powers: FloatArray, shares: FloatArray) -> None:
        self.powers, self.shares = powers / powers.sum(), shares / shares.sum()
        self._across, self._spectrum = self._steering @ self.powers, (self.dopplers, self.shares)
        self._filters, self._modes = {}, {}
