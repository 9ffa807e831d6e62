"""The window of recent least-squares observations, what each pilot symbol shows of the modes, and its noise."""

from collections.abc import Iterator, Sequence

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from sparsechan.estimation.tracking import tuning
from sparsechan.estimation.tracking.chance import chance_limit
from sparsechan.estimation.tracking.modes import Modes
from sparsechan.estimation.tracking.schedule import Schedule

_BY_ANTENNA = ("values", "usable", "matched", "measured", "explained", "left")
_OF_STEPS = ("lags", "gaps", "steps", "step_variances", "coherences")
_BY_SYMBOL = ("times", "patterns", "phases", "ranks", "spare", "strengths", "floors", *_OF_STEPS, *_BY_ANTENNA)


class Observations:
    """The last `span` pilot symbols, the oldest first. All are stored with their common `phases[symbol]` undone.

    times[symbol], patterns[symbol, tx], values[symbol, rx, tx, pilot]
    usable[symbol, rx]   false if a value was not finite, the pilots were not sent, or the channel has changed since
    noise[rx]            the usual variance of a resource element
    independence         what each antenna counts for in a test; less than one if they share an interferer

    After `project`:
    matched, measured[symbol, rx, tx, mode]  the weighted products with the modes, and the least-squares gains
    explained, left[symbol, rx]              the weighted energy in the modes, and beyond them
    ranks, spare, strengths[symbol]          the dimensions of each, and the sum of the weights
    floors[symbol]                           the least noise that it is taken to have, as a share of its power

    After `oscillator.measure_steps`:
    lags, gaps[symbol]                       how many symbols and samples earlier its pilots were last heard, or zero
    steps, step_variances[symbol]            the logarithm of the common gain since then, and the noise of each part
    coherences[symbol]                       the logarithm of the two symbols' correlation
    """

    def __init__(self, schedule: Schedule, antennas: int) -> None:
        self._schedule, self.noise, self.span = schedule, np.zeros(antennas), schedule.memory
        self.independence, self._last_sent = 1.0, -np.inf
        links = (antennas, schedule.patterns.shape[1])
        self.times: IntArray = np.zeros(0, np.int64)
        self.patterns: IntArray = np.zeros((0, links[1]), int)
        self.values = np.zeros((0, *links, len(schedule.pilot_subcarriers)), np.complex64)
        self.usable = np.zeros((0, antennas), bool)
        self.matched, self.measured = np.zeros((2, 0, *links, 0), complex)
        self.explained, self.left = np.zeros((2, 0, antennas))
        self.phases, self.ranks, self.spare, self.strengths, self.floors = np.zeros((5, 0))
        self.lags, self.steps = np.zeros(0, int), np.zeros(0, complex)
        self.gaps, self.step_variances, self.coherences = np.zeros((3, 0))

    def __len__(self) -> int:
        return len(self.times)

    def append(self, pilots: Sequence[ComplexArray], rows: IntArray, times: IntArray) -> int:
        """Take the symbols of `pilots[rx][symbol, width]` that hold any, and return how many they are."""
        schedule = self._schedule
        picks = np.flatnonzero((schedule.patterns[rows] >= 0).any(axis=1))
        picks = picks[~self._in_short_pause(times[picks], np.any([own[picks].any(axis=1) for own in pilots], axis=0))]
        if not len(picks):
            return 0
        phase, new = self.phases[-1] if len(self) else 0.0, slice(-len(picks), None)
        for name in _BY_SYMBOL:
            old = getattr(self, name)[len(picks) - self.span :]
            setattr(self, name, np.concatenate([old, np.zeros((len(picks), *old.shape[1:]), old.dtype)]))
        self.times[new], self.patterns[new], values = times[picks], schedule.patterns[rows[picks]], self.values[new]
        for symbol, tx in np.argwhere(self.patterns[new] >= 0):
            row = rows[picks[symbol]]
            places, start = schedule.places[schedule.patterns[row, tx]], schedule.offsets[row, tx]
            values[symbol, :, tx][:, places] = [own[picks[symbol], start : start + len(places)] for own in pilots]
        sound = (abs(values.view(np.float32)) < tuning.LARGEST_VALUE).all(axis=(2, 3))
        self.usable[new] = sound & values.any(axis=(2, 3))
        values[~sound] = 0
        if phase:
            self.turn(len(self) - len(picks), np.full(len(picks), phase))
        return len(picks)

    def _in_short_pause(self, times: IntArray, sent: BoolArray) -> BoolArray:
        """Which of these symbols are all zeros, and soon after pilots. They take no place in the window."""
        pauses = np.zeros(len(times), bool)
        for symbol, time in enumerate(times):
            self._last_sent = time if sent[symbol] else self._last_sent
            pauses[symbol] = 0 < time - self._last_sent < tuning.PAUSE_SHARE * self._schedule.duration
        return pauses

    def keep_antenna(self, antenna: int) -> None:
        self.noise, self.independence = self.noise[[antenna]], 1.0
        for name in _BY_ANTENNA:
            setattr(self, name, getattr(self, name)[:, [antenna]])

    def turn(self, first: int, phases: FloatArray) -> None:
        """Undo that much more of the common phase, from the symbol `first` on."""
        self.phases[first:] += phases
        for array in (self.values, self.matched, self.measured):
            array[first:] *= np.exp(-1j * phases)[:, None, None, None]

    def share_ports(self, symbol: int) -> BoolArray:
        """Which symbols hold pilots of a transmit antenna that this one does."""
        return (self.patterns[:, self.patterns[symbol] >= 0] >= 0).any(axis=1)

    def longest_watch(self) -> float:
        """The most samples between two usable symbols of one transmit antenna."""
        held = (self.patterns >= 0) & self.usable.any(axis=1, keepdims=True)
        return float(max((np.ptp(self.times[own]) for own in held.T if own.any()), default=0))

    def by_pattern(self, first: int = 0) -> Iterator[tuple[int, IntArray, IntArray]]:
        """Yield each pattern, and the symbols from `first` on and the transmit antennas that hold it."""
        for pattern in np.unique(self.patterns[first:]):
            if pattern >= 0:
                symbols, senders = np.nonzero(self.patterns[first:] == pattern)
                yield int(pattern), first + symbols, senders

    def project(self, modes: Modes, first: int = 0) -> None:
        """Measure the modes in the symbols from `first` on."""
        if not first:
            self.matched, self.measured = np.zeros((2, *self.values.shape[:3], len(modes)), complex)
        for array in (self.explained, self.left, self.ranks, self.spare, self.strengths, self.floors):
            array[first:] = 0
        for pattern, symbols, senders in self.by_pattern(first):
            view, values = modes.view(pattern), self.values[symbols, :, senders][..., self._schedule.places[pattern]]
            self.matched[symbols, :, senders] = matched = (values * view.weights) @ view.shapes.conj()
            self.measured[symbols, :, senders] = measured = matched @ view.inverse.T
            explained = (measured.conj() * (matched + view.ridge * measured)).sum(axis=2).real
            total = abs(values.astype(complex)) ** 2 @ view.weights
            np.add.at(self.explained, symbols, explained)
            np.add.at(self.left, symbols, np.maximum(total - explained, tuning.ROUNDING * total))
            np.add.at(self.ranks, symbols, view.rank)
            np.add.at(self.spare, symbols, len(view.weights) - view.rank)
            np.add.at(self.strengths, symbols, view.weights.sum())
            np.maximum.at(self.floors, symbols, tuning.ROUNDING if view.separates else tuning.COUPLED_NOISE)
        if self._schedule.unchecked:
            floors = self.floors[first:]
            floors[floors > tuning.ROUNDING] = max(tuning.COUPLED_NOISE, tuning.UNCHECKED_NOISE * self._change())

    def _change(self) -> float:
        """The share of the channel that is new since the training before the last, or all of it if there was none."""
        full = np.flatnonzero((self.spare >= tuning.MIN_SPARE) & self.usable.any(axis=1))
        apart = self.times[full[-1:]] - self.times[full] > tuning.LEAST_WATCH * self._schedule.longest_gap
        if not len(earlier := full[apart & (self.patterns[full] == self.patterns[full[-1:]]).all(axis=1)]):
            return 1.0
        old, new = self.measured[[earlier[-1], full[-1]]]
        return float(1 - abs(np.vdot(old, new)) ** 2 / (np.vdot(old, old).real * np.vdot(new, new).real + 1e-300))

    def measure_noise(self) -> None:
        """Update the usual noise from the last symbols that have dimensions to spare, but for outliers."""
        for antenna, usable in enumerate(self.usable.T):
            symbols = np.flatnonzero(usable & (self.spare >= tuning.MIN_SPARE))[-tuning.NOISE_SYMBOLS :]
            if len(symbols):
                spare = self.spare[symbols]
                own = self.left[symbols, antenna] / spare
                most = np.sort(own)[(len(own) - 1) // 2] * chance_limit(spare, tuning.NOISE_DEVIATIONS)
                self.noise[antenna] = np.minimum(own, most) @ spare / spare.sum()
            elif not self.noise[antenna] and usable.any():
                energy = (self.explained + self.left)[usable, antenna].sum()
                self.noise[antenna] = energy / (self.ranks + self.spare)[usable].sum()

    def own_noise(self) -> FloatArray:
        """The noise [symbol, rx] of each symbol: the usual, unless it has clearly shown another."""
        spare = np.maximum(self.spare, tuning.MIN_SPARE)[:, None]
        own, limit = self.left / spare, chance_limit(spare, tuning.NOISE_DEVIATIONS)
        up, down = np.maximum([limit, limit**2], self._schedule.noise_ratio)
        other = (self.spare >= tuning.MIN_SPARE)[:, None] & ((own > up * self.noise) | (own * down < self.noise))
        least = self.explained * (self.floors / np.maximum(self.ranks + self.spare, 1))[:, None]
        return np.maximum(np.where(other | (self.noise == 0), own, self.noise), least + 1e-80)

    def weights(self) -> FloatArray:
        """One over that noise, or zero for a symbol that is not to be used."""
        return self.usable / self.own_noise()

    def levels(self, weights: FloatArray) -> FloatArray:
        """Each antenna's mean power of a link."""
        excess = (weights * self.explained).sum(axis=0) - self.ranks @ (weights > 0)
        return np.maximum(excess, tuning.LEAST_SIGNAL * (self.ranks @ (weights > 0)) ** 0.5) / (
            self.strengths @ weights + 1e-300
        )
