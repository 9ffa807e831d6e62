"""The delay profile and the Doppler spectrum, which all precoding blocks, layers and antennas share."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.special import j0

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.estimation.precoded.levels import likelihood_terms
from sparsechan.estimation.precoded.sections import Shape
from sparsechan.waveform import DelayWindow, Waveform

DELAYS_PER_CELL = 4  # Of the delay that a section resolves.
MIN_DELAYS = 64  # A narrow section resolves only a few, but at a high SNR it tells much finer ones apart.
# The largest Doppler shifts of the spectra that are mixed, as shares of the subcarrier spacing. OFDM fails beyond 0.1.
DOPPLERS = np.r_[0, 0.1 * 0.5 ** np.arange(9)]
USUAL_DOPPLER = 0.003  # The same share: where nothing is known, faster spectra start with less weight.
JAKES_ANGLES = 3.8 * np.linspace(0, 1, 200) ** 3  # Radians, up to the first minimum of J0. Small ones need most care.
MOTION_VECTORS = 8  # Fewer sections say too little of the Doppler spread to report it.
SAME_SPECTRUM = 0.1  # Spectra whose losses of correlation differ by less than this share count as the same.
FLOOR = 0.02  # Of the noise in a mode. This much power stays spread over the window, so that a new path can grow.
FAINT_MODE = 0.05  # Likewise. A weaker mode is left out, which is what makes a wide band affordable.
FIRST_RATIO, RATIO_MARGIN = 10.0, 4.0  # Modes are kept for that ratio of signal to noise, until it is this much higher.
SPARE_SEQUENCES = 2.5  # Times the logarithm of the cells. With so many more, the basis holds every delay to -100 dB.
PRECISION = 1e-11  # Of sums in double precision, over the basis.
MAX_FLOOR = 1e-3  # Of the signal, for when the noise is strong.
LOOSENING = 0.05  # The share of the first guess that comes back when the channel changes abruptly.
KEPT_FILTERS = 256  # Bounds their memory while nothing is learned.
TINY = 1e-300


class Modes(NamedTuple):
    """The eigenvalues of a shape's pilots that stand out of the noise, and the eigenvectors' `conjugates[pilot, mode]`.

    seen[mode, tx, symbol, basis] is each one's correlation with each sender's pilots, in the basis of the window.
    """

    strengths: FloatArray
    conjugates: ComplexArray
    seen: ComplexArray
    terms: tuple[FloatArray, FloatArray]


class Filter(NamedTuple):
    """A shape's Wiener filter for layers of unit power.

    The response is weights[symbol, row] times the rows. They come from the weighted modes' amounts, through
    rows[mode, tx and row and basis] and basis[basis, wanted]. A mode explains by_symbol[mode, tx and symbol] and
    by_subcarrier[mode, tx and wanted] of it.
    """

    rows: ComplexArray
    basis: ComplexArray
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
        turns, self._basis, self._steering = _window_basis(
            waveform.delay_window.in_turns(waveform.carrier_spacing), reach
        )
        self.delays, self.dopplers = turns / waveform.carrier_spacing, DOPPLERS * waveform.carrier_spacing
        self.cells = waveform.delay_window.width * waveform.carrier_spacing * (reach + 1)  # That a section resolves.
        self._first_shares = 1 / (1 + (DOPPLERS / USUAL_DOPPLER) ** 3)
        self.shift, self._has_seen_motion, self._best_ratio = 0.0, False, FIRST_RATIO
        self.noise_share = 0.0  # Of the power: a path so weak is as strong as the noise in the best section.
        self._modes: dict[Shape, Modes] = {}
        self._filters: dict[Shape, Filter] = {}
        self._set(np.ones(len(turns)), self._first_shares)

    def loosen(self) -> None:
        self._set(self.powers + LOOSENING / len(self.powers), self.shares + LOOSENING * self._first_shares)

    def serve(self, ratio: float) -> bool:
        """Keep enough modes for that ratio of signal to noise, and return whether that takes new ones."""
        if more := ratio > RATIO_MARGIN * self._best_ratio:
            self._best_ratio, self._filters, self._modes = ratio, {}, {}
        return more

    def modes(self, shape: Shape) -> Modes:
        if shape not in self._modes:
            if len(self._modes) == KEPT_FILTERS:
                self._filters, self._modes = {}, {}
            # The covariance is a sum over layers, and over products of a mode in time with one across the band.
            across, by_basis = np.linalg.eigh(self._across)
            over_time, by_symbol = np.linalg.eigh(self._in_time(np.subtract.outer(shape.times, shape.times)))
            powers = np.outer(np.maximum(over_time, 0), np.maximum(across, 0))
            density = np.sum(abs(shape.codes) ** 2, axis=1).max() / len(shape.times) / (np.ptp(shape.subcarriers) + 1)
            late, wide = np.nonzero(powers >= min(FAINT_MODE / (density * self._best_ratio), powers.max()))
            first = wide.min()
            products = (self._basis[shape.subcarriers] @ by_basis[:, first:])[:, wide - first]
            products *= (by_symbol[:, late] * np.sqrt(powers[late, wide]))[shape.symbols]
            strengths, vectors = _left_singular(np.hstack([own[:, None] * products for own in shape.codes]))
            self._modes[shape] = Modes(
                strengths, vectors.conj(), self._seen(shape, vectors.T), likelihood_terms(strengths)
            )
        return self._modes[shape]

    def filter(self, shape: Shape) -> Filter:
        if shape not in self._filters:
            seen, basis = self.modes(shape).seen, self._basis[shape.wanted].T
            rows = seen.reshape(-1, len(basis)) @ self._across.T
            spread = (rows @ basis).reshape(*seen.shape[:3], -1)
            weights = self._in_time(np.subtract.outer(shape.wanted_times, shape.times))
            by_symbol = np.sum((weights @ (spread @ spread.conj().swapaxes(2, 3))) * weights.conj(), axis=3).real
            by_subcarrier = np.sum((weights.conj().T @ weights @ spread) * spread.conj(), axis=2).real
            self._filters[shape] = Filter(
                rows.reshape(len(seen), -1).astype(np.complex64),
                np.ascontiguousarray(basis, np.complex64),
                weights.astype(np.complex64),
                by_symbol.reshape(len(seen), -1) / len(shape.wanted),
                by_subcarrier.reshape(len(seen), -1) / len(weights),
            )
        return self._filters[shape]

    def learn(self, samples: list[Sample]) -> None:
        """One step up the likelihood: each power grows by how much more the pilots show of it than is expected."""
        by_basis, by_doppler = np.zeros((2, *self._across.shape), complex), np.zeros((2, len(self.shares)))
        turning = inertia = total = best = 0.0
        for shape, values, ratios in samples:
            strengths, conjugates, seen, _ = self.modes(shape)
            shrinking, plain = 1 - 1 / (1 + np.outer(ratios, strengths)), self._seen(shape, values)
            fitted = (values @ conjugates * shrinking) @ seen.reshape(len(seen), -1)
            lags, energy = np.subtract.outer(shape.times, shape.times), shape.energy
            in_time, spectra = self._in_time(lags), self._spectra(lags.ravel(), self.dopplers)
            # What the whitened pilots show, and by how much the whitening lowers what is expected of them.
            for at, (own, weights) in enumerate(
                ((plain - fitted.reshape(plain.shape), ratios), (seen, ratios @ shrinking))
            ):
                own = own * np.sqrt(weights)[:, None, None, None]
                flat = own.reshape(-1, own.shape[3])
                by_basis[at] += (in_time @ own).reshape(flat.shape).T @ flat.conj()
                by_doppler[at] += (self._by_symbols(own).ravel() @ spectra).real
            left = self._by_symbols(plain * (np.sqrt(ratios) / (1 + ratios))[:, None, None, None])
            left = (left * np.exp(2j * np.pi * self.shift * lags)).conj() * shape.shows_turns
            turning += np.sum(abs(left) * lags * np.angle(left))
            inertia += np.sum(abs(left) * lags**2)
            total, best = total + energy * ratios.sum(), max(best, energy / len(shape.codes) * ratios.max())
        if inertia:
            self.shift += turning / (2 * np.pi * inertia)
            self._has_seen_motion |= sum(len(sample.values) for sample in samples) >= MOTION_VECTORS
        by_delay = np.sum(self._steering.conj() * (by_basis @ self._steering), axis=1).real
        powers, shares = (
            old * np.maximum(shown, TINY) / np.maximum(total - lowered, PRECISION * total)
            for old, (shown, lowered) in ((self.powers, by_delay), (self.shares, by_doppler))
        )
        floor, self.noise_share = min(FLOOR * len(self._across) / best, MAX_FLOOR), 1 / best
        self._best_ratio = max(float(sample.ratios.max()) for sample in samples)
        self._set(powers / powers.sum() + floor / len(powers), shares / shares.sum() + floor * self._first_shares)
        self._simplify(np.concatenate([np.subtract.outer(own.shape.times, own.shape.times).ravel() for own in samples]))

    def _simplify(self, lags: FloatArray) -> None:
        """Two pilot symbols cannot tell steady motion from a little very fast motion, which would make the symbols
        between them seem uncertain. So one Jakes spectrum is taken, if it gives the same at those lags."""
        if len(lags := lags[lags > 0]):
            losses = 1 - j0(2 * np.pi * np.outer(lags, self.dopplers)) @ self.shares
            doppler = jakes_doppler(losses[lags.argmax()], lags.max())
            if np.allclose(1 - j0(2 * np.pi * doppler * lags), losses, rtol=0, atol=SAME_SPECTRUM * losses.max()):
                self._spectrum = np.array([doppler]), np.ones(1)

    @property
    def doppler_spread(self) -> float:
        """The root mean square width of the spectrum, in hertz."""
        dopplers, shares = self._spectrum
        return math.sqrt(shares @ dopplers**2 / 2) if self._has_seen_motion else math.nan

    def _seen(self, shape: Shape, values: ComplexArray) -> ComplexArray:
        """Correlate `values[vector, pilot]` with what is sent, as [vector, tx, symbol, basis]."""
        seen = np.zeros((len(values), len(shape.codes), len(shape.times), len(self._across)), complex)
        for symbol, tx in np.ndindex(len(shape.times), len(shape.codes)):
            own = np.flatnonzero((shape.symbols == symbol) & (shape.codes[tx] != 0))
            seen[:, tx, symbol] = (
                values[:, own] @ (shape.codes[tx, own, None] * self._basis[shape.subcarriers[own]]).conj()
            )
        return seen

    def _by_symbols(self, seen: ComplexArray) -> ComplexArray:
        """The correlation[symbol, symbol] of what `_seen` gives, along the delay profile."""
        along = (seen.reshape(-1, seen.shape[3]) @ self._across.T).reshape(seen.shape)
        first, second = (own.swapaxes(0, 2).reshape(seen.shape[2], -1) for own in (seen, along))
        return first.conj() @ second.T

    def _spectra(self, lags: FloatArray, dopplers: FloatArray) -> ComplexArray:
        return j0(2 * np.pi * lags[..., None] * dopplers) * np.exp(2j * np.pi * self.shift * lags[..., None])

    def _in_time(self, lags: FloatArray) -> ComplexArray:
        dopplers, shares = self._spectrum
        return self._spectra(lags, dopplers) @ shares

    def _set(self, powers: FloatArray, shares: FloatArray) -> None:
        self.powers, self.shares = powers / powers.sum(), shares / shares.sum()
        self._across = (self._steering * self.powers) @ self._steering.conj().T  # The covariance in the basis.
        self._spectrum = self.dopplers, self.shares
        self._filters, self._modes = {}, {}


def jakes_doppler(loss: float, lag: float) -> float:
    """The largest Doppler shift of the spectrum whose correlation falls by that `loss` over the `lag`."""
    return float(np.interp(loss, 1 - j0(JAKES_ANGLES), JAKES_ANGLES)) / (2 * np.pi * lag)


@lru_cache(maxsize=8)
def _window_basis(window: DelayWindow, reach: int) -> tuple[FloatArray, ComplexArray, ComplexArray]:
    """The delays to learn, in turns as the `window` is; a basis[subcarrier, basis] of their responses; and those
    responses in it, as [basis, delay]. It is Slepian's sequences, turned to the window's centre."""
    cells, subcarriers = window.width * (reach + 1), np.arange(reach + 1)
    turns = np.linspace(window.start, window.stop, max(math.ceil(DELAYS_PER_CELL * cells), MIN_DELAYS))
    count = min(math.ceil(cells + SPARE_SEQUENCES * math.log(8 * cells + 8)), reach + 1)
    diagonal, beside = (reach / 2 - subcarriers) ** 2 * math.cos(np.pi * window.width), subcarriers * subcarriers[::-1]
    sequences = eigh_tridiagonal(
        diagonal, (beside + subcarriers)[1:] / 2, select="i", select_range=(reach + 1 - count, reach)
    )
    basis = sequences[1] * np.exp(-2j * np.pi * window.centre * subcarriers)[:, None]
    return turns, basis, basis.conj().T @ np.exp(-2j * np.pi * np.outer(subcarriers, turns))


def _left_singular(factor: ComplexArray) -> tuple[FloatArray, ComplexArray]:
    """The eigenvalues and eigenvectors of factor @ factor^H that are not zero, by the smaller of its two products."""
    tall = factor.shape[0] > factor.shape[1]
    strengths, vectors = np.linalg.eigh(factor.conj().T @ factor if tall else factor @ factor.conj().T)
    kept = strengths > PRECISION * strengths[-1]
    return strengths[kept], factor @ (vectors[:, kept] / np.sqrt(strengths[kept])) if tall else vectors[:, kept]
