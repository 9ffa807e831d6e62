"""When and where a waveform sends pilots, as the tracker needs it. Delays are in turns per subcarrier."""

import numpy as np
from scipy import fft, special

from sparsechan.arrays import BoolArray, FloatArray, IntArray
from sparsechan.estimation.pilots import PilotLayout
from sparsechan.estimation.tracking import tuning
from sparsechan.waveform import Waveform
from sparsechan.waveform.window import effective_step


class Schedule:
    """A pattern is one transmit antenna's pilots in one symbol. A port group's antennas send in the same symbols.

    subcarriers[used], pilot_subcarriers[pilot]  signed; the second are all that ever hold a pilot
    places[pattern], precisions[pattern]  its pilots among those, and one over their variance in noise of unit power
    patterns[row, tx], offsets[row, tx]   the pattern that a row of the grid holds, or -1, and where in the pilot vector
                          One more row than the grid's has no pilots, and serves to predict.
    port_groups[tx]
    coverage[pilot]       the precision that a pilot symbol gives on average
    memory, least_memory  how many pilot symbols the window holds, and how few on the fastest channel
    interval, duration    the samples between one port group's pilot symbols, and in the window
    longest_gap           the most samples between a port's full pilot symbols; a few pilots cannot follow each path
    unchecked             whether many symbols with few pilots lie between those
    first_guess           the Doppler spread before any is learned, in turns per sample
    learning_interval, learning_rate  the pilot symbols between steps of learning, and the share of each that is taken
    noise_ratio           by which a symbol's own noise must differ from the usual to count
    earliest, latest, cell  where paths may lie, and the delay that the band resolves
    deviations, hasty_deviations  of noise, by which a new path must stand out
    search_step, search_size  the lattice that holds all pilot subcarriers, and the length of an FFT over it
    comb_step, comb_size      likewise for the densest pattern; comb_places[pattern] are each one's on that lattice
    """

    patterns: IntArray
    offsets: IntArray

    def __init__(self, waveform: Waveform, lookahead: int) -> None:
        self.fft_len, self.subcarriers, self.lookahead = waveform.fft_len, waveform.carriers, lookahead
        self._find_patterns(PilotLayout(waveform))
        holds = self.patterns >= 0
        self.port_groups: IntArray = np.unique(holds, axis=1, return_inverse=True)[1].ravel()
        self.coverage: FloatArray = np.zeros(len(self.pilot_subcarriers))
        for count, places, precisions in zip(
            np.bincount(self.patterns[holds]), self.places, self.precisions, strict=True
        ):
            self.coverage[places] += precisions * count / holds.sum()

        self.interval = waveform.frame_len / holds.sum(axis=0).max()
        sizes = np.array([*map(len, self.places), 0])[self.patterns]
        full = sizes > np.minimum(tuning.WITNESS_SHARE * sizes.max(axis=0), tuning.MIN_SPARE)
        starts = waveform.symbol_starts(np.arange(waveform.symbols))
        wrapped = [np.r_[starts[own], starts[own][0] + waveform.frame_len] for own in full.T]
        self.longest_gap = float(max(np.diff(own).max() for own in wrapped))
        self.least_memory, self.memory = self._memories(holds, waveform)
        # Of transmitters that train in turn, one with new paths would seem noisy, and so never be learned.
        in_turn = self.port_groups.any() and np.all((full & ~np.roll(full, 1, axis=0)).sum(axis=0) == 1)
        self.noise_ratio = np.inf if in_turn else tuning.NOISE_RATIO
        self.unchecked = bool(self.interval < tuning.LEAST_WATCH * self.longest_gap)
        # A wide guess would stand where few pilots cannot narrow it. A stream's later trainings can, in time.
        blind = self.longest_gap if waveform.burst else (self.longest_gap * self.interval) ** 0.5
        self.first_guess = tuning.FIRST_GUESS / blind
        self.duration = self.memory * waveform.frame_len / holds.any(axis=1).sum()
        self.learning_interval, self.learning_rate = tuning.LEARNING_INTERVAL, tuning.LEARNING_RATE
        if waveform.precoding_block:
            self.learning_interval, self.learning_rate = tuning.PRECODED_INTERVAL, tuning.PRECODED_RATE

        span = int(np.ptp(self.pilot_subcarriers))
        self.search_step = int(np.gcd.reduce(np.diff(self.pilot_subcarriers)))
        self.search_size = 1 << int(np.ceil(np.log2(1.7 * (span / self.search_step + 1))))
        gaps = [int(np.diff(self.pilot_subcarriers[own]).min()) for own in self.places if len(own) > 1]
        self.comb_step = min(gaps, default=self.search_step)
        self.comb_size = fft.next_fast_len(max(int(1.25 * (span / self.comb_step + 2)), 8), real=True)
        combs = [self.pilot_subcarriers[own] - self.pilot_subcarriers[own[0]] for own in self.places]
        self.comb_places: list[IntArray] = [(own + self.comb_step // 2) // self.comb_step for own in combs]
        self.cell = 1 / (span + self.search_step)
        window = waveform.delay_window.in_turns(waveform.carrier_spacing)
        # A filter rings round the first path too, so where margins would alias each other the early one goes first.
        step = max(effective_step(np.flatnonzero(own.any(axis=0))) for own in waveform.pilot_places)
        spare, most = max(1 / step - window.width, 0), tuning.WINDOW_MARGIN * self.cell
        early = min(spare, most)
        self.earliest, self.latest = window.start - early, window.stop + min(spare - early, most)
        cells = max((self.latest - self.earliest) / self.cell, 1)
        self.deviations, self.hasty_deviations = -special.ndtri(
            np.r_[tuning.FALSE_PATHS, tuning.HASTY_FALSE_PATHS] / cells
        )
        self.patterns = np.pad(self.patterns, ((0, 1), (0, 0)), constant_values=-1)
        self.offsets = np.pad(self.offsets, ((0, 1), (0, 0)))

    def window_bins(self, step: int, size: int) -> IntArray:
        """The signed bins in which paths may lie, of an FFT over a lattice."""
        return np.arange(round(self.earliest * step * size), round(self.latest * step * size) + 1)[:size]

    def _find_patterns(self, layout: PilotLayout) -> None:
        self.offsets = layout.offsets.T
        self.patterns = np.full(self.offsets.shape, -1)
        self.precisions: list[FloatArray] = []
        known: dict[bytes, int] = {}
        subcarriers: list[IntArray] = []
        for tx, row in np.argwhere(layout.counts):
            own, precisions = layout.carriers(tx, row), abs(layout.inverses[row, layout.span(tx, row)]) ** -2.0
            key = own.tobytes() + np.round(10 * np.log(precisions)).astype(np.int16).tobytes()
            if key not in known:
                known[key] = len(subcarriers)
                subcarriers.append(own)
                self.precisions.append(precisions.astype(float))
            self.patterns[row, tx] = known[key]
        self.pilot_subcarriers: IntArray = np.unique(np.concatenate(subcarriers))
        self.places: list[IntArray] = [np.searchsorted(self.pilot_subcarriers, own) for own in subcarriers]

    def _memories(self, holds: BoolArray, waveform: Waveform) -> tuple[int, int]:
        any_pilots = holds.any(axis=1)
        frames = 0.0 if waveform.burst else tuning.FULL_SYMBOLS * self.longest_gap / waveform.frame_len
        for own in self.patterns.T:
            visits = np.bincount(np.concatenate([self.places[pattern] for pattern in own[own >= 0]]))
            frames = max(frames, tuning.VISITS / np.median(visits[visits > 0]))
        batch = self.lookahead + 1 if waveform.burst else min(self.lookahead + 1, waveform.symbols)
        held = np.cumsum(np.r_[0, any_pilots[waveform.rows(np.arange(waveform.symbols + batch))]])
        in_batch = int((held[batch:] - held[:-batch]).max())
        least, usual = (
            min(round(max(frames, symbols / holds.sum(axis=0).max()) * any_pilots.sum()), tuning.MAX_MEMORY)
            for symbols in (tuning.LEAST_MEMORY, tuning.MEMORY)
        )
        return max(least, in_batch + tuning.SETTLING), max(usual, in_batch + tuning.MEMORY // 2)
