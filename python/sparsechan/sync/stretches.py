"""The synchroniser works on stretches of a few symbols. This is where their pilots and prefixes are."""

from dataclasses import dataclass
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.waveform import Waveform

# A stretch is long enough to make Python's cost small, and short enough to notice a loss well within a frame.
LONGEST_STRETCH = 1 << 16  # Samples, unless one of the next two is more.
LONGEST_TIME = 5e-3  # Seconds.
LONGEST_FFTS = 20
SHORTEST_STRETCH, FEWEST_SYMBOLS = 1 << 12, 4  # Samples, and symbols.
MERGED_SYMBOLS = 8  # Staggered combs this close in time count as one denser comb.
PROFILE_BUDGET = 10240  # FFT points per antenna and stretch.
PREFIX_BUDGET = 12288  # Samples per antenna and stretch in which the cyclic prefixes are looked for.
FALSE_PATH_RATE = 1e-6  # The share of stretches of noise whose profile seems to hold a path.
SAME_LAG = 0.1  # Pairs of pilots whose distances in time differ by less than this share turn alike.


class PilotTables(NamedTuple):
    """A stretch's pilots in the order of time, as `measure_pilots` takes them."""

    elements: IntArray
    inverses: ComplexArray
    steps_back: IntArray
    comb_pilots: IntArray
    comb_tapers: FloatArray
    comb_bins: IntArray
    combs: int
    bins: int


@dataclass(frozen=True)
class Stretch:
    """The symbols from `first` to before `stop`.

    times[symbol]   when each starts, in samples after the first
    middle          the mean time of the pilots that make the delay profile
    path_threshold  the least peak of that profile that noise does not explain
    prefix_symbols  those whose cyclic prefixes are correlated
    last_pilots     the last of its symbols that has pilots, counted from `first`, or -1
    """

    first: int
    stop: int
    pilots: PilotTables
    times: FloatArray
    middle: float
    path_threshold: float
    prefix_symbols: slice
    last_pilots: int


class Stretches:
    """Cuts a cycle of one or more frames into stretches.

    symbols, length  of the cycle, in symbols and in samples
    bins, bin_width  of a delay profile, which spans one FFT length; the width is in samples, as are the following
    resolution       the delay that the band resolves
    alias_period     at which a profile repeats
    image_period     at which one symbol's pilots repeat; a channel that moves leaves weak images there
    lobe             how many of a profile's bins hold the same noise
    band, taper      the columns that hold pilots, and their weights in a profile
    combs, comb_size how many combs make a profile at most, and their mean number of pilots
    lag, reach       the time between paired pilots, and how many pilots back the earlier one may be
    pilots_show_cfo  whether any pair lies within one precoding block
    """

    def __init__(self, waveform: Waveform) -> None:
        self.waveform = waveform
        edges = _edges(waveform)
        frames = edges[-1] // waveform.symbols
        self.symbols, self.length = edges[-1], frames * waveform.frame_len
        self.starts: IntArray = waveform.symbol_starts(np.arange(self.symbols))
        pilots = waveform.pilot_beams
        rows, senders, columns = (np.tile(axis, frames) for axis in np.nonzero(pilots.transpose(1, 0, 2)))
        self._inverses = np.exp(-1j * np.angle(pilots[senders, rows, columns])).astype(np.complex64)
        self._rows = rows + np.repeat(np.arange(frames) * waveform.symbols, len(rows) // frames)
        self._senders, self._columns = senders, columns

        span = int(np.ptp(columns)) + 1
        coherent = min(span, waveform.precoding_block[1]) if waveform.precoding_block else span
        self.bins = min(odd << ((2 * max(span, 16) - 1) // odd).bit_length() for odd in (1, 3, 5))  # Quick FFTs.
        self.bin_width, self.resolution = waveform.fft_len / self.bins, waveform.fft_len / coherent
        self.lobe = 2 * self.bins / span
        self.band = slice(int(columns.min()), int(columns.max()) + 1)
        self.taper = np.sin(np.pi * np.arange(1, span + 1) / (span + 1)).astype(np.float32) ** 2
        self.pilots_show_cfo = True
        self.lag, self._steps_back = self._pairs()
        self.reach = int(self._steps_back.max())
        combs, self.alias_period = self._resolving([self._combs(first, stop) for first, stop in pairwise(edges)])
        self.all = [self._stretch(*ends, own) for ends, own in zip(pairwise(edges), combs, strict=True)]
        fullest = max((stretch.pilots for stretch in self.all), key=lambda tables: tables.combs)
        self.combs = max(fullest.combs, 1)
        self.comb_size = max(len(fullest.comb_pilots) / self.combs, 1)
        alone = (self._rows == self._rows[-1]) & (senders == senders[-1])
        self.image_period = waveform.fft_len / float(np.median(np.diff(columns[alone]))) if alone.sum() > 1 else np.inf
        self._holders = [stretch for stretch in self.all for _ in stretch.times]

    def holding(self, symbol: int) -> Stretch:
        """The stretch that holds that symbol of the cycle."""
        return self._holders[symbol]

    def _pairs(self) -> tuple[float, IntArray]:
        """The commonest time between pilots on a subcarrier, and how far back each pilot's partner is, or zero."""
        count = len(self._rows)
        keys = np.tile(self._senders * self.waveform.fft_len + self._columns, 2)
        order = np.argsort(keys, kind="stable")
        previous = np.empty(2 * count, np.int64)
        previous[order] = np.roll(order, 1)
        times = np.r_[self.starts[self._rows], self.starts[self._rows] + self.length]
        lags = times[count:] - times[previous[count:]]
        paired = np.ones(count, bool)
        if self.waveform.precoding_block:  # A new precoder turns the pilots at random.
            into_block = self._rows % self.waveform.symbols % self.waveform.precoding_block[0]
            paired = lags <= self.starts[self._rows] - self.starts[self._rows - into_block]
            self.pilots_show_cfo = bool(paired.any())
            paired |= not self.pilots_show_cfo
        values, counts = np.unique(lags[paired], return_counts=True)
        usual = paired & (np.abs(lags / values[np.argmax(counts)] - 1) < SAME_LAG)
        return float(lags[usual].mean()), np.where(usual, np.arange(count, 2 * count) - previous[count:], 0)

    def _combs(self, first: int, stop: int) -> list[IntArray]:
        """The pilots of each comb in those symbols, by rising subcarrier."""
        pilots = np.arange(*np.searchsorted(self._rows, [first, stop]))
        return [
            comb
            for sender in range(len(self.waveform.pilot_beams))
            for comb in _merged_combs(pilots[self._senders[pilots] == sender], self._rows, self._columns)
        ]

    def _resolving(self, combs: list[list[IntArray]]) -> tuple[list[list[IntArray]], float]:
        """Drop each stretch's combs that are far too sparse for the delay window, and return the others' period."""
        periods = [[self.waveform.fft_len / np.median(np.diff(self._columns[comb])) for comb in own] for own in combs]
        every = np.array([period for own in periods for period in own] or [self.waveform.fft_len])
        least = min(self.waveform.delay_window.width * self.waveform.sample_rate / 2, every.max())
        kept = [list(compress(own, np.greater_equal(its, least))) for own, its in zip(combs, periods, strict=True)]
        return kept, float(np.median(every[every >= least]))

    def _stretch(self, first: int, stop: int, combs: list[IntArray]) -> Stretch:
        own = slice(*np.searchsorted(self._rows, [first, stop]))
        wanted = min(len(combs), max(PROFILE_BUDGET // self.bins, 2))
        combs = [combs[index] for index in np.linspace(0, len(combs) - 1, wanted).round().astype(int)]
        chosen = np.concatenate(combs or [np.zeros(0, int)])
        owners = np.repeat(np.arange(wanted), [len(comb) for comb in combs])
        fft_len = self.waveform.fft_len
        tables = PilotTables(
            (self._rows[own] - first) * fft_len + self._columns[own], self._inverses[own], self._steps_back[own],
            chosen - own.start, self.taper[self._columns[chosen] - self.band.start],
            owners * self.bins + (self._columns[chosen] - fft_len // 2) % self.bins, wanted, self.bins,
        )  # fmt: skip
        middle = float(self.starts[self._rows[chosen]].mean() - self.starts[first]) if wanted else 0.0
        threshold = float(gammainccinv(wanted, FALSE_PATH_RATE / self.bins) / wanted) if wanted else np.inf
        # The correlation reaches into the symbols on both sides, so those at the stretch's ends are left out.
        prefix_symbols = slice(1, -2, -(-(stop - first) // max(PREFIX_BUDGET // fft_len, FEWEST_SYMBOLS)))
        times = (self.starts[first:stop] - self.starts[first]).astype(float)
        last_pilots = int(self._rows[own].max(initial=first - 1)) - first
        return Stretch(first, stop, tables, times, middle, threshold, prefix_symbols, last_pilots)


def _edges(waveform: Waveform) -> list[int]:
    """The first symbol of each stretch, and the cycle's end. Stretches hold whole estimator batches if they can."""
    longest = max(LONGEST_STRETCH, LONGEST_TIME * waveform.sample_rate, LONGEST_FFTS * waveform.fft_len)
    samples = min(longest, max(waveform.frame_len / 2, SHORTEST_STRETCH))
    symbols = max(samples * waveform.symbols / waveform.frame_len, FEWEST_SYMBOLS)
    if symbols >= waveform.symbols:
        return [0, waveform.symbols * round(symbols / waveform.symbols)]
    parts, batch = round(waveform.symbols / symbols), waveform.lookahead + 1
    unit = batch if waveform.symbols % batch == 0 and waveform.symbols // batch >= parts else 1
    return [unit * round(part * waveform.symbols / unit / parts) for part in range(parts + 1)]


def _merged_combs(own: IntArray, rows: IntArray, columns: IntArray) -> list[IntArray]:
    """Group an antenna's `own` pilots by symbol, and join neighbouring symbols that use other subcarriers."""
    combs: list[IntArray] = []
    for pilots in np.split(own, np.flatnonzero(np.diff(rows[own])) + 1) if len(own) else []:
        if combs and (rows[pilots[0]] - rows[combs[-1][0]] < MERGED_SYMBOLS or len(combs[-1]) == 1):
            new = pilots[~np.isin(columns[pilots], columns[combs[-1]])]
            if 2 * len(new) > len(pilots):
                combs[-1] = np.r_[combs[-1], new]
                continue
        combs.append(pilots)
    return [comb[np.argsort(columns[comb])] for comb in combs if len(comb) > 1]
