"""The place in the pilot pattern, and the CFO in whole subcarriers, from symbols of rough timing.

Neighbouring pilots of one antenna see much the same channel, so their product is known but for a constant, which
depends only on how far apart they lie. Each such lag gives one correlation over all places and offsets at once.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy.special import gammainccinv

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from sparsechan.sync.interface import DEFAULT_MAX_CFO_HZ, DEFAULT_MAX_CFO_SHARE
from sparsechan.sync.prefix_search import repeat_length
from sparsechan.waveform import Waveform

TINY = np.finfo(np.float32).tiny
FALSE_ALARM_RATE = 1e-9  # For each search of noise.
MAX_LAGS = 16  # Of each kind. Each costs a two-dimensional FFT.
PAIRS_PER_PILOT = 1.5  # Each kind of lag, across subcarriers and along one, is added until there are this many pairs.
STEADY_SYMBOLS = 8  # A channel is expected to stay alike for about this long.
QUIET_SHARE = 0.1  # Of a symbol's mean power. Elements above this count alike, so that no interferer dominates.
TONES, TONE_POWER = 3, 2.0  # A tone would pass for a steady pilot, so the strongest few subcarriers are left out.
RIVAL_SHARE = 0.9  # Of the best score. Equal pilots also fit a whole comb step away, so the band's edges then decide.
SURE_SHARE = 0.25  # Of a perfect match. A pattern that also fits wrong places well never needs more than this.


@dataclass(frozen=True)
class PilotMatch:
    """The best fit.

    score      its strength over that which is needed, so above 1 for a signal
    row        the first symbol's place in the pattern
    shift      in subcarriers, upward
    shares[symbol]  how much of the score each symbol gave
    """

    score: float
    row: int
    shift: int
    shares: FloatArray


class PilotSearch:
    """`period` is the pattern's length in symbols, and `pairs` how many products of pilots it gives."""

    def __init__(self, waveform: Waveform) -> None:
        self.period = repeat_length(waveform.pilots.swapaxes(0, 1))
        pilots = waveform.pilot_beams[:, : self.period]
        pilots = np.divide(pilots, abs(pilots), out=np.zeros_like(pilots), where=pilots != 0)
        self._band = scipy.fft.rfft(np.isin(np.arange(waveform.fft_len), waveform.columns)).conj()
        self._pilot_subcarriers = int(np.count_nonzero(pilots.any(axis=(0, 1))))
        self._lags = _best_lags(pilots != 0, waveform.delay_window.width * waveform.carrier_spacing)
        self._patterns = [(np.roll(pilots, (-rows, -step), (1, 2)) * pilots.conj()).sum(0) for rows, step in self._lags]
        self._spectra = [scipy.fft.fft2(pattern).conj() for pattern in self._patterns]
        self.pairs = sum(np.count_nonzero(pattern) for pattern in self._patterns)
        reach = max(DEFAULT_MAX_CFO_SHARE * waveform.fft_len, DEFAULT_MAX_CFO_HZ / waveform.carrier_spacing + 1)
        reach = min(int(reach), (waveform.fft_len - 1) // 2)
        self._shifts = np.array(sorted(range(-reach, reach + 1), key=abs))
        self._threshold = gammainccinv(len(self._lags), FALSE_ALARM_RATE / (self.period * len(self._shifts)))

    def match(self, symbols: ComplexArray, starts: IntArray) -> PilotMatch:
        """Search `symbols[rx, symbol, fft_len]`, which were taken at the samples `starts`."""
        elements, levels = self._levelled(symbols)
        scores = np.zeros((self.period, len(self._shifts)))
        found, perfect = [], 0.0
        for lag, pattern, spectrum in zip(self._lags, self._patterns, self._spectra, strict=True):
            products = _products(elements, starts, *lag)
            present = products.any(axis=1)
            if present.any():
                # How many products each place adds up, and the greatest variance that one of them has in noise.
                terms = _correlate_rows(self._folded(present), np.count_nonzero(pattern, axis=1))[:, None]
                variance = (products.real**2 + products.imag**2).sum(axis=0).max() / present.sum()
                sums = scipy.fft.ifft2(scipy.fft.fft2(self._folded(products)) * spectrum)[:, self._shifts]
                weighted = sums / np.maximum(terms * variance, np.sqrt(TINY))
                scores += (sums * weighted.conj()).real * (terms > 0)
                perfect += terms.max()
                found.append((products, pattern, weighted))
        filled = len(starts) * scipy.fft.irfft(scipy.fft.rfft(levels) * self._band, len(levels))[self._shifts]
        rivals = np.where(scores >= RIVAL_SHARE * scores.max(), scores + filled, -1)
        best = np.unravel_index(np.argmax(rivals), scores.shape)
        row, shift = -int(best[0]) % self.period, int(self._shifts[best[1]])
        shares = np.zeros(len(starts))
        for products, pattern, weighted in found:
            expected = np.roll(pattern, shift, axis=1)[(row + np.arange(len(products))) % self.period]
            shares[: len(products)] += ((products * expected.conj()).sum(axis=1) * weighted[best].conj()).real
        return PilotMatch(float(scores[best] / self._needed(scores, perfect)), row, shift, shares)

    def _folded(self, rows: ComplexArray) -> ComplexArray:
        """Add up the rows that are whole periods apart."""
        folded = np.zeros((self.period, *rows.shape[1:]), np.complex64)
        for start in range(0, len(rows), self.period):
            folded[: len(rows) - start] += rows[start : start + self.period]
        return folded

    def _needed(self, scores: FloatArray, perfect: float) -> float:
        """Another signal's own repetitions raise every score, and so the threshold."""
        usual = np.quantile(scores, 0.25) / gammainccinv(len(self._lags), 0.75)
        return float(max(self._threshold, min(2 * usual * self._threshold, SURE_SHARE * perfect)))

    def _levelled(self, symbols: ComplexArray) -> tuple[ComplexArray, FloatArray]:
        """Return elements of much the same power, and how full each subcarrier is, from 0 to 1."""
        powers = (symbols.real**2 + symbols.imag**2).sum(axis=0)
        gains = 1 / np.sqrt(powers + QUIET_SHARE * powers.mean(axis=1, keepdims=True) + TINY)
        levels = powers.mean(axis=0)
        order = np.argsort(-levels)
        tones, usual = order[:TONES], levels[order[self._pilot_subcarriers // 2]] + TINY
        gains[:, tones[levels[tones] > TONE_POWER * usual]] = 0
        return symbols * gains, np.minimum(levels, usual) / usual


def _correlate_rows(seen: ComplexArray, expected: IntArray) -> FloatArray:
    return np.rint(scipy.fft.ifft(scipy.fft.fft(seen) * scipy.fft.fft(expected).conj()).real)


def _products(elements: ComplexArray, starts: IntArray, rows: int, step: int) -> ComplexArray:
    """Return products[symbol, fft_len] of each element with the one `rows` symbols later and `step` columns up."""
    count = max(len(starts) - rows, 0)
    products = (np.roll(elements[:, rows:], -step, axis=2) * elements[:, :count].conj()).sum(axis=0)
    if count:
        # An offset turns each product by the time between its symbols, so only those equally far apart add up.
        gaps = starts[rows:] - starts[:count]
        products[gaps != np.sort(gaps)[count // 2]] = 0
    return products


def _best_lags(sent: BoolArray, window_turns: float) -> list[tuple[int, int]]:
    """Return the common, short lags in (symbols, subcarriers) between pilots of `sent[tx, symbol, fft_len]`.

    Echoes may cancel any lag across subcarriers, and lags along one cannot see the pilots' values if these repeat,
    so both kinds are taken.
    """
    period, fft_len = sent.shape[1:]
    power = sum(abs(scipy.fft.rfft2(own, (period, 2 * fft_len))) ** 2 for own in sent)
    rows, steps = np.arange(max(period, STEADY_SYMBOLS) + 1)[:, None], np.arange(1 - fft_len, fft_len)
    counts = np.rint(scipy.fft.irfft2(power, (period, 2 * fft_len)))[rows % period, steps]
    counts[0, steps <= 0] = 0
    worth = counts / (1 + (2 * window_turns * steps) ** 2) / (1 + (rows / STEADY_SYMBOLS) ** 2)
    lags = []
    for kind in (worth * (steps != 0), worth * (steps == 0)):
        order = np.argsort(-kind, axis=None, kind="stable")[: min(MAX_LAGS, np.count_nonzero(kind))]
        enough = np.searchsorted(np.cumsum(counts.flat[order]), PAIRS_PER_PILOT * sent.sum()) + 1
        lags += [(int(place // len(steps)), int(steps[place % len(steps)])) for place in order[:enough]]
    return lags
