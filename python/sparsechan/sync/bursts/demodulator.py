"""From detected bursts to their OFDM symbols, with the CFO refined and the receiver's DC taken out."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sparsechan.arrays import ComplexArray, IntArray
from sparsechan.kernel.burst_demodulate import demodulate_bursts
from sparsechan.kernel.burst_match import NEAR, NEAR_SHARE, PATH_SHARE
from sparsechan.sync.bursts.training import shortest_prefix
from sparsechan.waveform import Waveform

# The trigger's CFO is good to a few hundredths of a subcarrier, so its error turns by well under half a cycle over
# this many symbols.
MAX_PAIR_SYMBOLS = 4
# A DC offset is taken out if it explains this share of what the empty middle subcarrier holds in three symbols or more.
DC_SHARE, MIN_DC_SYMBOLS = 0.9, 3
MIN_DC_GAIN = 0.2  # Near a whole number of subcarriers of CFO, the middle one sees too little of the DC to measure it.
# A short prefix is found anew in each segment, from a few of its symbols. At 40 ppm a segment drifts by under a sample.
SEGMENT_SYMBOLS, CENTRING_SYMBOLS = 256, 16


class BurstDemodulator:
    """Works on records of bursts, with the fields `origin` of the FFTs, `backoff`, `cfo` and `dc[rx]`.

    The first `settling` symbols are not trusted for the CFO.
    """

    def __init__(self, waveform: Waveform, settling: int) -> None:
        self._waveform, self._starts = waveform, waveform.symbol_starts(np.arange(waveform.symbols))
        self.guard, self._settling = shortest_prefix(waveform), settling
        self._dc_is_empty = 0 not in waveform.carriers
        # Each training symbol is paired with the next that has pilots in common with it.
        pilots, self._pairs = waveform.pilots[:, : waveform.training_symbols], []
        for early in range(settling, pilots.shape[1]):
            later = range(early + 1, min(early + 1 + MAX_PAIR_SYMBOLS, pilots.shape[1]))
            weights = ((late, (pilots[:, early] * pilots[:, late].conj()).sum(axis=0)) for late in later)
            self._pairs += [(early, late, own) for late, own in weights if own.any()][:1]

    def length(self, counts: IntArray | int) -> IntArray:
        """How many samples so many symbols take."""
        if (most := np.max(counts, initial=0)) > len(self._starts):
            self._starts = self._waveform.symbol_starts(np.arange(2 * most))
        return self._starts[np.subtract(counts, 1)] + self._waveform.fft_len

    def demodulate(self, samples: ComplexArray, zero: int, bursts: np.ndarray, counts: IntArray) -> ComplexArray:
        """Return values[rx, symbol, fft_len] of so many symbols of each burst. `samples[rx, time]` start at `zero`."""
        return demodulate_bursts(
            samples, bursts["origin"] - zero, counts, self._starts, self._waveform.fft_len, bursts["backoff"],
            bursts["cfo"], bursts["dc"],
        )  # fmt: skip

    def heads(self, samples: ComplexArray, zero: int, bursts: np.ndarray, count: int) -> ComplexArray:
        """Return the first values[burst, rx, symbol, fft_len]."""
        values = self.demodulate(samples, zero, bursts, np.full(len(bursts), count))
        return values.reshape(len(values), len(bursts), count, -1).swapaxes(0, 1)

    def refine(self, samples: ComplexArray, zero: int, bursts: np.ndarray, count: int) -> None:
        """Measure the bursts' DC and correct their CFO, on their first `count` symbols."""
        heads = self.heads(samples, zero, bursts, count)
        with np.errstate(all="ignore"):
            if self._dc_is_empty and count >= MIN_DC_SYMBOLS:
                bursts["dc"] = self._dc(heads[..., self._waveform.fft_len // 2].astype(complex), bursts["cfo"])
                if len(again := np.flatnonzero(bursts["dc"].any(axis=1))):
                    heads[again] = self.heads(samples, zero, bursts[again], count)
            slope, weight = np.zeros((2, len(bursts)))
            for early, late, sent in self._pairs:
                first, second = heads[:, :, early].astype(complex), heads[:, :, late].astype(complex)
                energies = ((_power(first) + _power(second)) * abs(sent)).sum(axis=2)
                # An antenna counts by how well its symbols agree, not by how loud it is.
                agreements = np.where(energies > 0, (first.conj() * second * sent).sum(axis=2) / energies, 0)
                products, gap = (agreements * _power(agreements)).sum(axis=1), self._starts[late] - self._starts[early]
                slope, weight = slope + abs(products) * gap * np.angle(products), weight + abs(products) * gap**2
            bursts["cfo"] += np.where((weight > 0) & (weight < np.inf), slope / weight / (2 * np.pi), 0)

    def retime(self, heads: ComplexArray, bursts: np.ndarray) -> None:
        """Narrow each burst's `start` and `spread` to the paths that the settled training confirms.

        A training that repeats, so as to be found while the gain settles, has echoes in the match that pass for paths.
        """
        if not self._settling or not len(wide := np.flatnonzero(2 * bursts["spread"] > self.guard)):
            return
        symbols, delays = slice(self._settling, self._waveform.training_symbols), np.arange(self.guard + 1)
        observed = (heads[wide, :, symbols] * self._waveform.pilots[0, symbols].conj()).sum(axis=2, dtype=complex)
        powers = _power(np.fft.ifft(observed))
        profiles = np.sum(powers / (powers.sum(axis=2, keepdims=True) + np.finfo(float).tiny), axis=1)[:, delays]
        profiles *= delays <= bursts["spread"][wide, None]
        near = sliding_window_view(np.pad(profiles, ((0, 0), (NEAR, NEAR))), 2 * NEAR + 1, axis=1).max(axis=2)
        paths = profiles >= np.maximum(PATH_SHARE * profiles.max(axis=1, keepdims=True), NEAR_SHARE * near)
        first, last = paths.argmax(axis=1), self.guard - paths[:, ::-1].argmax(axis=1)
        bursts["start"][wide] += first
        bursts["spread"][wide] = last - first

    def demodulate_centred(
        self, samples: ComplexArray, zero: int, bursts: np.ndarray, counts: IntArray
    ) -> ComplexArray:
        """As `demodulate`, with the FFTs in the middle of where the data's prefixes repeat, up to a whole prefix late.

        The training cannot show that place: a transmitter's cyclic shift moves the paths but not the prefix, and in a
        long burst the sample clock moves both.
        """
        self.length(counts)
        backoffs = bursts["backoff"] = self._centres(samples, zero, bursts, np.minimum(counts, SEGMENT_SYMBOLS))
        bursts["origin"] = bursts["start"] - backoffs
        values, firsts = self.demodulate(samples, zero, bursts, counts), np.cumsum(counts) - counts
        for first in range(SEGMENT_SYMBOLS, counts.max(initial=0), SEGMENT_SYMBOLS):
            longer, stops = np.flatnonzero(counts > first), np.minimum(counts, first + SEGMENT_SYMBOLS)
            moves = self._centres(samples, zero, bursts[longer], stops[longer]) - backoffs[longer]
            for at, move in zip(longer[moves != 0], moves[moves != 0], strict=True):
                own = bursts[at : at + 1]
                again = demodulate_bursts(
                    samples, own["origin"] - move - zero, stops[at : at + 1] - first, self._starts[first:],
                    self._waveform.fft_len, own["backoff"] + move, own["cfo"], own["dc"],
                )  # fmt: skip
                values[:, firsts[at] + first : firsts[at] + stops[at]] = again * np.exp(2j * np.pi * own["cfo"] * move)
        return values

    def _centres(self, samples: ComplexArray, zero: int, bursts: np.ndarray, stops: IntArray) -> IntArray:
        """The backoffs for the segments that end before those symbols."""
        size, reach, stops = self._waveform.fft_len, self.guard // 2 - 1, stops[:, None]
        firsts = np.maximum(stops - SEGMENT_SYMBOLS, self._waveform.training_symbols)
        rows = np.minimum((stops - firsts) * np.arange(CENTRING_SYMBOLS) // CENTRING_SYMBOLS + firsts, stops - 1)
        offsets = np.arange(-self.guard - reach, self.guard)
        places = (bursts["start"] - zero)[:, None, None] + self._starts[rows, None]
        turns = np.exp(2j * np.pi * size * bursts["cfo"]).astype(np.complex64)[:, None, None]
        early, late = (samples[:, places + offsets + shift] for shift in (0, size))
        misses = _power(late - early * turns).sum(axis=2, dtype=float)
        misses = np.sum(misses / (misses.sum(axis=2, keepdims=True) + np.finfo(float).tiny), axis=0)
        weighed = sliding_window_view(misses, 2 * reach + 1, axis=1) * (reach + 1 - abs(np.arange(-reach, reach + 1)))
        return -offsets[reach + weighed.sum(axis=2).argmin(axis=1)]

    def _dc(self, middle: ComplexArray, cfos: np.ndarray) -> ComplexArray:
        """Undoing the CFO would spread the receiver's DC over subcarriers beside the `middle[burst, rx, symbol]`."""
        size, count = self._waveform.fft_len, middle.shape[2]
        gains = (np.sinc(cfos * size) / np.sinc(cfos) * np.exp(-1j * np.pi * cfos * (size - 1)))[:, None]
        seen = (middle * np.exp(2j * np.pi * cfos[:, None, None] * self._starts[:count])).mean(axis=2)
        present = (_power(seen) * count > DC_SHARE * _power(middle).sum(axis=2)) & (abs(gains) > MIN_DC_GAIN)
        return np.where(present, seen / gains / size**0.5, 0)


def _power(values: ComplexArray) -> np.ndarray:
    return values.real**2 + values.imag**2
