"""`auto` with precoding blocks: a Wiener filter over each block's pilots, with a prior that outlives the blocks.

It takes the pilots as they were received, so that layers which share them by cover codes are separated by the same
filter, however the channel changes across a code.
"""

import math
from collections import defaultdict, deque
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from sparsechan.estimation.delay_statistics import SPARSE_POWER_SHARE
from sparsechan.estimation.observations import MAX_MAGNITUDE
from sparsechan.estimation.precoded.levels import RATIOS, Levels
from sparsechan.estimation.precoded.prior import Prior, Sample
from sparsechan.estimation.precoded.sections import KEPT_PLANS, Planner, Sections
from sparsechan.estimation.results import ChannelBatch, ChannelStatistics
from sparsechan.estimation.tracking.statistics import few_paths
from sparsechan.kernel.levels import level_sums
from sparsechan.kernel.time_lines import UNKNOWN_ERROR
from sparsechan.waveform import Waveform

MAX_PILOT_SYMBOLS = 4  # Of each layer, for one estimate: as many as an NR slot has.
LEAST_ERROR = RATIOS[-1] ** -2
MEMORY_VECTORS, MEMORY_BLOCKS = 256, 32  # The prior is learned from this many sections, or blocks in time if fewer.
FIRST_STEPS, EARLY_STEPS = 10, 2  # Of learning: at the first block, and until the memory is full. Later there is one.
EARLY_BLOCKS = 4  # In time. After these, the interval between steps doubles.
LEARNING_INTERVAL = 32  # Up to this, or up to the number of modes, since they make a step dear.
NOISE_JUMP = 2  # What the prior cannot explain counts as noise, so this rise suggests that the channel has changed.
CEILING_DECAY = 0.97  # For each block, of the noise that it counts from. Interference that comes and goes is no change.
SIGNIFICANT = 4  # Times the noise. A weaker peak of the profile is no path, and adds nothing to the delay spread.
PATH_SHARE = 0.01  # Of the power. A weaker peak of the profile is not listed.


class _Batch(NamedTuple):
    """The `pilot_symbols` among some symbols of a frame, as counted from the first, and their pilots' places."""

    pilot_symbols: list[int]
    is_pilot: BoolArray


class BlockWiener:
    """A StreamEstimator for one batch at a time, which must not span the edge of a precoding block."""

    def __init__(self, waveform: Waveform, antennas: int, lookahead: int) -> None:
        self.lookahead, self._waveform, self._antennas = lookahead, waveform, antennas
        self._planner, self._senders = Planner(waveform), waveform.pilots.any(axis=2)
        self._used = (waveform.subcarrier_blocks >= 0).astype(np.float32)
        self._prior, self._levels = Prior(waveform, self._planner.reach), Levels.unknown(antennas)
        self._memory: deque[list[Sample]] = deque(maxlen=MEMORY_BLOCKS)
        self._batch, self._pieces = lru_cache(KEPT_PLANS)(self._new_batch), lru_cache(KEPT_PLANS)(self._new_pieces)
        self._blocks, self._profile, self._ceiling = 0, _profile(self._prior), np.zeros(antennas)
        self._statistics = self._described()
        self.interrupt()

    def interrupt(self) -> None:
        self._held: dict[int, tuple[ComplexArray, BoolArray]] = {}  # Pilot symbols, and the antennas that heard each.
        self._learned_from: tuple[int, ...] = ()

    def update(self, pilots: ComplexArray, symbols: ComplexArray, first: int) -> list[ChannelBatch]:
        stop = first + len(symbols[0])
        if self._held:
            self._held = {symbol: self._held[symbol] for symbol in self._nearest(tuple(self._held), first)}
        batch = self._batch(first, stop)
        values = np.zeros((self._antennas, *batch.is_pilot.shape), complex)
        np.copyto(values, np.asarray(symbols).take(batch.pilot_symbols, axis=1), where=batch.is_pilot)
        peaks = abs(values.view(float)).max(axis=2)
        for at, heard in enumerate(((peaks > 0) & (peaks < MAX_MAGNITUDE)).T):
            if any(heard.tolist()):
                self._held[first + batch.pilot_symbols[at]] = values[:, at], heard
        return [self._estimate(*piece) for piece in self._pieces(tuple(self._held), first, stop)]

    def _new_batch(self, first: int, stop: int) -> _Batch:
        is_pilot = self._waveform.pilots[:, self._waveform.rows(np.arange(first, stop))].any(axis=0)
        return _Batch(np.flatnonzero(is_pilot.any(axis=1)).tolist(), is_pilot[is_pilot.any(axis=1)])

    def _new_pieces(self, held: tuple[int, ...], start: int, stop: int) -> list[tuple[tuple[int, ...], int, int]]:
        """Cut those symbols into pieces that few enough pilot symbols serve: (those symbols, start, stop)."""
        own, middle = np.array([symbol for symbol in held if start <= symbol < stop], int), (start + stop) // 2
        if self._senders[:, self._waveform.rows(own)].sum(axis=1).max() <= MAX_PILOT_SYMBOLS:
            return [(self._nearest(held, (start + stop - 1) / 2), start, stop)]
        return self._new_pieces(held, start, middle) + self._new_pieces(held, middle, stop)

    def _nearest(self, held: tuple[int, ...], middle: float) -> tuple[int, ...]:
        ranked = np.array(sorted(held, key=lambda symbol: abs(symbol - middle)), int)
        sends = self._senders[:, self._waveform.rows(ranked)]
        return tuple(sorted(ranked[(sends & (sends.cumsum(axis=1) <= MAX_PILOT_SYMBOLS)).any(axis=0)].tolist()))

    def _estimate(self, chosen: tuple[int, ...], start: int, stop: int) -> ChannelBatch:
        size, count, layers = self._waveform.fft_len, max(len(chosen), 1), self._waveform.transmitters
        links = self._antennas, layers
        rows = np.zeros((*links, count, size), np.complex64)
        weights = np.zeros((*links, stop - start, count), np.complex64)
        profile, explained = np.empty((*links, size), np.float32), np.zeros((*links, stop - start))
        profile[:] = self._used
        if chosen and len(heard := reduce(np.logical_and, [self._held[own][1] for own in chosen]).nonzero()[0]):
            received = np.concatenate([self._held[own][0] for own in chosen], axis=1)[heard]
            plan = self._planner.plan(chosen, start, stop)
            values = [received.take(sections.places, axis=1) * sections.turns for sections in plan]
            amounts = self._amounts(plan, values) if chosen == self._learned_from else self._learn(plan, values, heard)
            self._learned_from, inverse = chosen, 1 / self._levels.ratio[heard, None]
            rx = heard if len(heard) < self._antennas else slice(None)
            for sections, own in zip(plan, amounts, strict=True):
                shape, columns = sections.shape, sections.columns
                wiener, gains = self._prior.filter(shape), 1 / (self._prior.modes(shape).strengths + inverse)
                found = (own * gains[:, None]).astype(np.complex64).reshape(-1, gains.shape[1]) @ wiener.rows
                found = (found.reshape(-1, len(wiener.basis)) @ wiener.basis).reshape(*own.shape[:2], layers, count, -1)
                found = found.transpose(0, 2, 3, 1, 4).reshape(len(heard), layers, count, -1)
                left = np.maximum(1 - gains @ wiener.by_subcarrier, LEAST_ERROR).reshape(len(heard), layers, -1)
                left = np.concatenate([left] * own.shape[1], axis=2)
                for taken, placed in columns:
                    rows[rx, :, :, placed], profile[rx, :, placed] = found[..., taken], left[..., taken]
                share = found.shape[3] / len(self._waveform.carriers)
                weights[rx] = wiener.weights
                explained[rx] += (share * gains @ wiener.by_symbol).reshape(len(heard), layers, -1)
        noise, scale = self._levels.noise, np.maximum(1 - explained, LEAST_ERROR)
        power = self._levels.ratio * noise + UNKNOWN_ERROR * (noise == 0)
        scale *= (stop - start) * power[:, None, None] / scale.sum(axis=2, keepdims=True)
        noise = noise.astype(np.float32)[:, None] * self._used
        return ChannelBatch(rows, weights, profile, scale.astype(np.float32), noise, self._statistics)

    def _amounts(self, plan: list[Sections], values: list[ComplexArray]) -> list[ComplexArray]:
        """Of the modes in `values[sections][rx, section, pilot]`."""
        modes = (self._prior.modes(sections.shape).conjugates for sections in plan)
        return [
            (own.reshape(-1, len(vectors)) @ vectors).reshape(*own.shape[:2], -1)
            for own, vectors in zip(values, modes, strict=True)
        ]

    def _learn(self, plan: list[Sections], values: list[ComplexArray], heard: IntArray) -> list[ComplexArray]:
        """Take in new values, and return their amounts."""
        earlier = self._levels
        self._memory.appendleft([])
        amounts = self._measure(plan, values, heard, earlier)
        if any(0 < NOISE_JUMP * old < new for old, new in zip(self._ceiling.tolist(), self._levels.noise, strict=True)):
            self._prior.loosen()
            self._memory, self._blocks = deque([self._memory[0]], MEMORY_BLOCKS), 0
            earlier = Levels.unknown(self._antennas)
        interval = max(LEARNING_INTERVAL, 1 << max(own.shape[2] for own in amounts).bit_length())
        due = self._blocks < EARLY_BLOCKS or self._blocks % interval == 0 or self._blocks.bit_count() == 1
        steps = due * (FIRST_STEPS if not self._blocks else EARLY_STEPS if self._blocks < MEMORY_BLOCKS else 1)
        self._blocks += 1
        for _ in range(steps):
            self._prior.learn(self._samples())
            amounts = self._measure(plan, values, heard, earlier)
        if steps:
            self._profile = _profile(self._prior)
        self._ceiling = np.maximum(self._levels.noise, CEILING_DECAY * self._ceiling)
        self._statistics = self._described()
        return amounts

    def _measure(
        self, plan: list[Sections], values: list[ComplexArray], heard: IntArray, earlier: Levels
    ) -> list[ComplexArray]:
        """Find the signal and noise power of the antennas that heard these values, remember the values in that unit,
        and return their amounts."""
        while True:
            amounts = self._amounts(plan, values)
            sums = [
                level_sums(own, found, *self._prior.modes(sections.shape).terms, sections.shape.energy)
                for sections, own, found in zip(plan, values, amounts, strict=True)
            ]
            self._levels = earlier.with_pilots(heard, reduce(np.add, sums))
            if not self._prior.serve(self._levels.ratio.max()):
                break
        ratios, scales = self._levels.ratio[heard], self._levels.noise[heard, None, None] ** -0.5
        self._memory[0] = [
            Sample(sections.shape, (own * scales).reshape(-1, own.shape[2]), ratios.repeat(own.shape[1]))
            for sections, own in zip(plan, values, strict=True)
        ]
        return amounts

    def _samples(self) -> list[Sample]:
        alike, vectors = defaultdict(list), 0
        for block in self._memory:
            if vectors < MEMORY_VECTORS:
                for shape, values, ratios in block:
                    alike[shape].append((values, ratios))
                    vectors += len(values)
        return [Sample(shape, *map(np.concatenate, zip(*own, strict=True))) for shape, own in alike.items()]

    def _described(self) -> ChannelStatistics:
        (delays, shares, spread, doppler, powers, sparse), signal = self._profile, self._levels.signal
        mean = signal.sum() / len(signal)
        listed = slice(None if mean else 0)
        return ChannelStatistics(
            delays[listed], shares[listed] * mean, sparse, signal * self._waveform.transmitters, self._levels.noise,
            spread, doppler, self._prior.delays, powers * mean,
        )  # fmt: skip


def _profile(prior: Prior) -> tuple[FloatArray, FloatArray, float, float, FloatArray, bool]:
    """The paths' delays and shares, the delay and Doppler spreads, the powers on all delays, and whether it is sparse.

    A path is a peak of the profile, with all the power between the dips beside it.
    """
    slopes = np.diff(prior.powers)
    dips = np.r_[0, np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] >= 0)) + 1]
    shares, moments, squares = np.add.reduceat(prior.powers * prior.delays ** np.c_[:3], dips, axis=1)
    real, listed = shares >= min(SIGNIFICANT * prior.noise_share, shares.max()), shares > PATH_SHARE
    mean, square = moments[real].sum() / shares[real].sum(), squares[real].sum() / shares[real].sum()
    spread = math.sqrt(max(square - mean**2, 0))
    few = math.ceil(len(prior.powers) * min(few_paths(prior.cells) / prior.cells, 1))
    sparse = bool(np.sort(prior.powers)[-few:].sum() > SPARSE_POWER_SHARE and few < len(prior.powers))
    return (moments / shares)[listed & real], shares[listed & real], spread, prior.doppler_spread, prior.powers, sparse
