"""Finds the frames of any waveform by its prefixes and pilots alone."""

from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from sparsechan.arrays import ComplexArray, IntArray
from sparsechan.sync.bursts.synchroniser import BurstSynchroniser
from sparsechan.sync.conditioning import conditioned
from sparsechan.sync.continuous import ContinuousSynchroniser
from sparsechan.sync.interface import Lock, Synchroniser
from sparsechan.sync.pilot_search import PilotMatch, PilotSearch
from sparsechan.sync.prefix_search import PrefixMatch, lag_products, repeat_length
from sparsechan.sync.stretches import SHORTEST_STRETCH
from sparsechan.waveform import Waveform

# A search looks at two steps and moves on by one. A step holds the whole pilot pattern, and at least this much.
STEP_SYMBOLS = 8
STEP_PAIRS = 200
STEP_SAMPLES = 3 * SHORTEST_STRETCH // 2

MIN_PREFIX_SAMPLES = 128  # In a step. With fewer, timings and offsets are tried one by one instead.
TRIED_TIMINGS, TRIED_OFFSETS = 4, 3  # For each symbol, and for each subcarrier spacing.
CLIMBS = 5  # Each halves the distance between tries.
PROMISING_SCORE = 0.5  # Of what a lock needs. A coarse try with less will not get there.
LEAD_SHARE = 1 / 3  # Of the longest delay. The prefixes show the strongest path, and the first may come well before.
ONSET_SHARE = 0.15  # Of what the later symbols score. Earlier ones that score less come before the signal.


def make_synchroniser(waveform: Waveform, antennas: int) -> Synchroniser:
    """Make the synchroniser for a waveform that belongs to no standard."""
    if waveform.burst:
        return BurstSynchroniser(waveform, antennas)
    return ContinuousSynchroniser(waveform, antennas, PilotAcquisition(waveform))


class Trial(NamedTuple):
    """The pilots' match, supposing that a frame starts at the sample `start` with `offset` subcarrier spacings."""

    match: PilotMatch
    starts: IntArray
    start: int
    offset: float


def rough_symbols(samples: ComplexArray, starts: IntArray, offset: float, fft_len: int) -> ComplexArray:
    """Return symbols[rx, symbol, fft_len] from those `starts`, with `offset` subcarrier spacings removed."""
    # Half a turn in each sample moves DC to the middle.
    ramp = np.exp(-2j * np.pi * (offset / fft_len - fft_len // 2 / fft_len) * np.arange(fft_len)).astype(np.complex64)
    windows = sliding_window_view(samples, fft_len, axis=1)[:, starts]
    windows *= ramp
    windows *= np.exp(-2j * np.pi * offset / fft_len * starts).astype(np.complex64)[:, None]
    return scipy.fft.fft(windows, norm="ortho", overwrite_x=True)


class PilotAcquisition:
    """Takes the timing and the fractional offset from the prefixes, and all else from the pilots."""

    def __init__(self, waveform: Waveform) -> None:
        self._waveform, self._pilots = waveform, PilotSearch(waveform)
        timing = np.column_stack([waveform.prefixes, waveform.silences])
        self._cycle, self._silences = timing[: repeat_length(timing)].T
        period, symbol_len = self._pilots.period, waveform.frame_len / waveform.symbols
        self._repeat = int(np.lcm(period, len(self._cycle)))
        symbols = max(self._repeat, STEP_SYMBOLS, STEP_PAIRS * period / self._pilots.pairs, STEP_SAMPLES / symbol_len)
        self._has_prefixes = symbols * waveform.prefixes.mean() >= MIN_PREFIX_SAMPLES
        self.step = round(symbols * symbol_len)
        self.span = 2 * self.step

    def search(self, samples: ComplexArray) -> Lock | None:
        waveform = self._waveform
        if samples.shape[1] < 2 * (waveform.fft_len + waveform.prefixes.max()):
            return None
        samples = conditioned(samples)
        prefixes = PrefixMatch(lag_products(samples, waveform.fft_len), self._cycle, waveform.fft_len, self._silences)
        if not self._has_prefixes:
            trial = self._climb(samples)
        elif prefixes.stands_out():
            trial = self._try(samples, prefixes.start, prefixes.offset)
        else:
            return None
        early, late = (half.sum() for half in np.array_split(trial.match.shares, 2))
        if trial.match.score < 1 or (samples.shape[1] >= self.span and early < ONSET_SHARE * late):
            return None
        offset_hz = (trial.offset + trial.match.shift) * waveform.carrier_spacing
        spread = min(self._cycle.min(), waveform.delay_window.stop * waveform.sample_rate)
        return Lock(waveform, self._frame_start(trial, prefixes) - int(LEAD_SHARE * spread), offset_hz)

    def restart(self, previous: Lock) -> None:
        """Every search is a full one."""

    @property
    def _early(self) -> int:
        """How far into the prefix a symbol is taken, for paths before the strongest."""
        return int(self._cycle.min()) // 4

    def _try(self, samples: ComplexArray, start: int, offset: float) -> Trial:
        waveform, last = self._waveform, samples.shape[1] - self._waveform.fft_len
        earlier = 2 * int((self._cycle + waveform.fft_len + self._silences).sum())
        indices = np.arange((last + 2 * earlier) // waveform.fft_len)
        starts = start - earlier - self._early + waveform.symbol_starts(indices)
        starts = starts[(starts >= 0) & (starts <= last)]
        match = self._pilots.match(rough_symbols(samples, starts, offset, waveform.fft_len), starts)
        return Trial(match, starts, start, offset)

    def _climb(self, samples: ComplexArray) -> Trial:
        """Search a coarse grid of timings and offsets, and then ever closer round the best."""

        def best(trials: list[Trial]) -> Trial:
            return max(trials, key=lambda trial: trial.match.shares.sum())

        stride, spacing = self._waveform.fft_len / TRIED_TIMINGS, 1 / TRIED_OFFSETS
        lengths = self._waveform.fft_len + self._cycle + self._silences
        timings = np.arange(0, lengths.sum() if np.ptp(self._silences) else lengths.max(), stride).astype(int)
        top = best([self._try(samples, start, n * spacing) for start in timings for n in range(TRIED_OFFSETS)])
        for _ in range(CLIMBS if top.match.score > PROMISING_SCORE else 0):
            stride, spacing = stride / 2, spacing / 2
            top = best([top, *(self._try(samples, top.start + int(n), top.offset) for n in (-stride, stride))])
            top = best([top, *(self._try(samples, top.start, top.offset + n) for n in (-spacing, spacing))])
        return top

    def _frame_start(self, trial: Trial, prefixes: PrefixMatch) -> int:
        """Where the pilots repeat within a frame, the prefixes choose, and after them the start of the signal."""
        waveform, period, shares = self._waveform, self._pilots.period, trial.match.shares
        onset = int(np.argmin(np.cumsum(np.r_[0, shares - ONSET_SHARE * shares[len(shares) // 2 :].mean()][:-1])))
        rows = (trial.match.row + onset) % period + np.arange(0, self._repeat, period)
        starts = trial.starts[onset] + self._early - waveform.symbol_starts(rows)
        if len(self._cycle) == 1 or not self._has_prefixes:
            return int(starts[0])
        return max(prefixes.best_near(start, int(self._cycle.max())) for start in starts)[1]
