"""`auto` with precoding blocks: a Wiener filter over each block's pilots, with a prior that outlives the blocks.

It takes the pilots as they were received, so that layers which share them by cover codes are separated by the same
filter, however the channel changes across a code.
"""

from collections import defaultdict, deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.estimation.observations import usable
from sparsechan.estimation.precoded.prior import Prior, Sample
from sparsechan.estimation.precoded.sections import Planner, Sections
from sparsechan.estimation.results import ChannelBatch, ChannelStatistics
from sparsechan.kernel.time_lines import UNKNOWN_ERROR
from sparsechan.waveform import Waveform

MAX_PILOT_SYMBOLS = 4  # Of each layer, for one estimate: as many as an NR slot has.
RATIOS = 10 ** (np.arange(-20, 61) / 10)  # Of signal to noise. Above these, single precision would spoil the rows.
MAX_POWER = 1.5  # Times what was received. With more, the prior's floor could pass for a path that it lacks.
LEVEL_PILOTS = 256  # The noise rests on about this many pilots, from earlier blocks if need be.
MEMORY_VECTORS, MEMORY_BLOCKS = 256, 32  # The prior is learned from this many sections, or blocks in time if fewer.
FIRST_STEPS, EARLY_STEPS, LATER_STEPS = 24, 4, 3  # Of learning: at the first block, at the early ones, and later.
EARLY_BLOCKS, LEARNING_INTERVAL = 4, 32  # In time. After the early ones, the interval doubles up to this.
NOISE_JUMP = 2  # What the prior cannot explain counts as noise, so this rise suggests that the channel has changed.
PATH_SHARE = 0.01  # Of the power. A weaker peak of the profile is not listed.


class _Levels(NamedTuple):
    """Decaying sums over so many `pilots[rx]`: of what was `sent[rx]` and `received[rx]`, and for each ratio, of their
    whitened energies and the logarithms of their variances."""

    energies: FloatArray
    logs: FloatArray
    pilots: FloatArray
    sent: FloatArray
    received: FloatArray

    def likeliest(self) -> tuple[FloatArray, FloatArray]:
        """Return ratio[rx] and noise[rx]. The noise is zero on an antenna that was never heard."""
        count = np.maximum(self.pilots, 1)[:, None]
        noise = self.energies / count
        possible = RATIOS * noise * self.sent[:, None] <= MAX_POWER * self.received[:, None]
        best = np.argmin(np.where(possible, noise * np.exp(self.logs / count), np.inf), axis=1)
        return RATIOS[best], noise[np.arange(len(best)), best]


class BlockWiener:
    """A StreamEstimator for one batch at a time, which must not span the edge of a precoding block."""

    def __init__(self, waveform: Waveform, antennas: int, lookahead: int) -> None:
        self.lookahead, self._waveform, self._antennas = lookahead, waveform, antennas
        self._planner, self._senders = Planner(waveform), waveform.pilots.any(axis=2)
        self._is_pilot, self._used = waveform.pilots.any(axis=0), waveform.subcarrier_blocks >= 0
        self._prior = Prior(waveform, self._planner.reach)
        self._levels = _Levels(*np.zeros((2, antennas, len(RATIOS))), *np.zeros((3, antennas)))
        self._ratio, self._noise = self._levels.likeliest()
        self._memory: deque[list[Sample]] = deque(maxlen=MEMORY_BLOCKS)
        self._blocks = 0
        self._describe()
        self.interrupt()

    def interrupt(self) -> None:
        self._held: dict[int, tuple[ComplexArray, IntArray]] = {}
        self._learned_from: tuple[int, ...] = ()

    def update(self, pilots: ComplexArray, symbols: ComplexArray, first: int) -> list[ChannelBatch]:
        stop = first + len(symbols[0])
        self._held = {symbol: self._held[symbol] for symbol in self._nearest(first)}
        for symbol, row in enumerate(self._waveform.rows(np.arange(first, stop)).tolist(), first):
            if self._senders[:, row].any():
                values = np.array([own[symbol - first] for own in symbols])
                if len(heard := usable(np.compress(self._is_pilot[row], values, axis=1))):
                    self._held[symbol] = values, np.bincount(heard, minlength=len(values))
        return [self._estimate(*piece) for piece in self._pieces(first, stop)]

    def _pieces(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        own = [symbol for symbol in self._held if start <= symbol < stop]
        if self._senders[:, self._waveform.rows(np.array(own, int))].sum(axis=1).max() <= MAX_PILOT_SYMBOLS:
            yield start, stop
        else:
            yield from self._pieces(start, (start + stop) // 2)
            yield from self._pieces((start + stop) // 2, stop)

    def _nearest(self, middle: float) -> tuple[int, ...]:
        held = np.array(sorted(self._held, key=lambda symbol: abs(symbol - middle)), int)
        sends = self._senders[:, self._waveform.rows(held)]
        return tuple(sorted(held[(sends & (sends.cumsum(axis=1) <= MAX_PILOT_SYMBOLS)).any(axis=0)].tolist()))

    def _estimate(self, start: int, stop: int) -> ChannelBatch:
        chosen, size = self._nearest((start + stop - 1) / 2), self._waveform.fft_len
        links, count = (self._antennas, self._waveform.transmitters), max(len(chosen), 1)
        rows = np.zeros((*links, count, size), np.complex64)
        weights = np.zeros((*links, stop - start, count), np.complex64)
        by_subcarrier, by_symbol = np.zeros((*links, size)), np.zeros((*links, stop - start))  # What is explained.
        if len(heard := np.flatnonzero(sum(self._held[own][1] for own in chosen) == count)):
            received = np.concatenate([self._held[own][0][heard] for own in chosen], axis=1)
            plan = self._planner.plan(chosen, start, stop)
            values = [received.take(sections.places, axis=1) * sections.turns.astype(complex) for sections in plan]
            if chosen != self._learned_from:
                self._learn(plan, values, heard)
                self._learned_from = chosen
            for (shape, _, _, columns), own in zip(plan, values, strict=True):
                wiener = self._prior.filter(shape)
                gains = 1 / (wiener.strengths + 1 / self._ratio[heard, None])
                found = (own @ wiener.modes.conj() * gains[:, None]) @ wiener.rows.reshape(gains.shape[1], -1)
                found = found.reshape(*own.shape[:2], *wiener.rows.shape[1:]).transpose(0, 2, 3, 1, 4)
                for rx, gain, response in zip(heard.tolist(), gains, found, strict=True):
                    rows[rx][..., columns], weights[rx] = response, wiener.weights
                    by_subcarrier[rx][:, columns] = (wiener.by_subcarrier.T @ gain).T[:, None]
                    by_symbol[rx] += (wiener.by_symbol.T @ gain).T * columns.size / len(self._waveform.carriers)
        power = np.where(self._noise > 0, self._ratio * self._noise, UNKNOWN_ERROR)[:, None, None]
        profile, scale = (np.maximum(1 - each, 1 / RATIOS[-1] ** 2) for each in (by_subcarrier, by_symbol))
        scale *= power / scale.mean(axis=2, keepdims=True)
        noise = np.outer(self._noise, self._used).astype(np.float32)
        profile = (profile * self._used).astype(np.float32)
        return ChannelBatch(rows, weights, profile, scale.astype(np.float32), noise, self._statistics)

    def _learn(self, plan: list[Sections], values: list[ComplexArray], heard: IntArray) -> None:
        """Take in new `values[sections][rx, section, pilot]`."""
        earlier, noise = self._levels, self._noise[heard]
        self._memory.appendleft(self._measure(plan, values, heard, earlier))
        if np.any((self._noise[heard] > NOISE_JUMP * noise) & (noise > 0)):
            self._prior.loosen()
            self._memory, self._blocks = deque([self._memory[0]], MEMORY_BLOCKS), 0
            earlier = _Levels(*map(np.zeros_like, earlier))
        due = LATER_STEPS * (self._blocks % LEARNING_INTERVAL == 0 or self._blocks.bit_count() == 1)
        steps = FIRST_STEPS if not self._blocks else EARLY_STEPS if self._blocks < EARLY_BLOCKS else due
        self._blocks += 1
        for _ in range(steps):
            self._prior.learn(self._samples())
            self._memory[0] = self._measure(plan, values, heard, earlier)
        if steps:
            self._describe()

    def _measure(
        self, plan: list[Sections], values: list[ComplexArray], heard: IntArray, earlier: _Levels
    ) -> list[Sample]:
        """Find the signal and noise power of the antennas that heard these values, and return them in that unit."""
        count = sum(sections.places.size for sections in plan)
        energies, logs, counts, sent, received = self._levels = _Levels(*map(np.copy, earlier))
        for each in self._levels:
            each[heard] *= max(1 - count / LEVEL_PILOTS, 0)
        counts[heard] += count
        for sections, own in zip(plan, values, strict=True):
            strengths, modes = self._prior.modes(sections.shape)
            variances, amounts = 1 + np.outer(strengths, RATIOS), own @ modes.conj()
            by_mode = (amounts.real**2 + amounts.imag**2).sum(axis=1)
            energies[heard] += by_mode @ (1 / variances)
            sent[heard] += own.shape[1] * strengths.sum()
            received[heard] += by_mode.sum(axis=1)
            logs[heard] += own.shape[1] * np.log(variances).sum(axis=0)
        self._ratio, self._noise = self._levels.likeliest()
        ratios, scales = self._ratio[heard], self._noise[heard, None, None] ** -0.5
        return [
            Sample(sections.shape, np.concatenate(own * scales), ratios.repeat(own.shape[1]))
            for sections, own in zip(plan, values, strict=True)
        ]

    def _samples(self) -> list[Sample]:
        alike, vectors = defaultdict(list), 0
        for block in self._memory:
            if vectors < MEMORY_VECTORS:
                for shape, values, ratios in block:
                    alike[shape].append((values, ratios))
                    vectors += len(values)
        return [Sample(shape, *map(np.concatenate, zip(*own, strict=True))) for shape, own in alike.items()]

    def _describe(self) -> None:
        """A path is a peak of the profile, with all the power between the dips beside it."""
        prior, signal = self._prior, self._ratio * self._noise
        slopes = np.diff(prior.powers)
        dips = np.r_[0, np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] >= 0)) + 1]
        shares, moments = np.add.reduceat([prior.powers, prior.powers * prior.delays], dips, axis=1)
        listed = (shares > PATH_SHARE) & signal.any()
        spread = np.sqrt(prior.powers @ (prior.delays - prior.powers @ prior.delays) ** 2)
        self._statistics = ChannelStatistics(
            (moments / shares)[listed], shares[listed] * signal.mean(), False, signal * self._waveform.transmitters,
            self._noise, float(spread), prior.doppler_spread, prior.delays, prior.powers * signal.mean(),
        )  # fmt: skip
