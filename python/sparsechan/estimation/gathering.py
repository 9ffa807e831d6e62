"""A stream's observations, sorted into runs of problems with the same pilots."""

from bisect import bisect_left
from collections import defaultdict
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.estimation.observations import Observation, PilotGatherer, Pilots, usable
from sparsechan.waveform import Waveform

CHANCE_DEVIATIONS = 2  # A drift within this many standard deviations of the noise's is taken as none.
KEPT_PLANS = 32  # Bounds their memory. A frame is seldom cut in more ways.

Senders = tuple[tuple[Pilots, tuple[int, ...]], ...]  # Each with the receive antennas that heard it.


class Run(NamedTuple):
    """The values[problem, link, pilot] and pilot_power[problem, link] of the pilot symbols `numbers[problem]`.

    Transmit antennas whose pilots differ only by a shift share a problem. `mixed` holds all the observations, if some
    have values from other symbols.
    """

    senders: Senders
    numbers: IntArray
    values: ComplexArray
    pilot_power: FloatArray
    mixed: list[Observation]

    def staleness(self, noise: FloatArray) -> FloatArray:
        """The error[problem, link] that those values bring, given the noise[problem, link] of the run's."""
        levels = np.split(noise.ravel(), np.cumsum([len(own.antennas) for own in self.mixed])[:-1])
        return np.concatenate(list(map(_staleness, self.mixed, levels))).reshape(noise.shape)


class RunGatherer:
    """Averages each observation with those on the same pilots within `radius` symbols, up to its batch's end."""

    def __init__(self, waveform: Waveform, antennas: int, radius: int = 0) -> None:
        self._waveform, self._antennas, self._radius = waveform, antennas, radius
        self._gatherer = PilotGatherer(waveform, antennas)
        self._shifts = not waveform.subcarrier_blocks.max()  # A shift would move the edges of precoding blocks.
        self._plan = lru_cache(KEPT_PLANS)(self._new_plan)
        self._recent: dict[int, list[Observation]] = {}

    def forget(self) -> None:
        self._gatherer.forget()
        self._recent = {}

    def gather(self, vectors: ComplexArray, first: int, edges: list[int]) -> tuple[IntArray, list[Run]]:
        """Return the times of the pilot symbols in `vectors[rx, symbol, width]`, and their runs.

        The symbols start at `first` in a frame, and their batches lie between the times `edges`.
        """
        if not (self._radius or self._gatherer.borrows):
            symbols, plan = self._plan(first, vectors.shape[1])
            runs = [run._replace(values=vectors.take(run.values)) for run in plan]
            links = [run.values.reshape(-1, run.values.shape[2]) for run in runs]
            if all(len(usable(values)) == len(values) for values in links):
                return edges[0] + symbols, runs
        found = self._gatherer.observe(vectors, self._waveform.rows(first + np.arange(vectors.shape[1])))
        observed = {edges[0] + symbol: own for symbol, own in found.items()}
        means = self._averaged(observed, edges) if self._radius else observed
        return np.array(list(observed), int), _runs(means, self._shifts)

    def frame_senders(self) -> list[Senders]:
        """Who shares a problem in a frame that every antenna hears. This ends any stream."""
        rows = np.arange(self._waveform.symbols)
        vectors = np.ones((self._antennas, len(rows), self._gatherer.layout.width), np.complex64)
        if not self._waveform.burst:  # By the second frame, staggered combs have filled in.
            self._gatherer.observe(vectors, rows)
        runs = _runs(self._gatherer.observe(vectors, rows), self._shifts)
        self.forget()
        return [run.senders for run in runs]

    def _new_plan(self, first: int, count: int) -> tuple[IntArray, list[Run]]:
        """The runs when every antenna hears every pilot, with places in the vectors instead of values."""
        shape = self._antennas, count, self._gatherer.layout.width
        places = 1.0 + np.arange(np.prod(shape)).reshape(shape)  # Zero would be silence.
        found = self._gatherer.observe(places, self._waveform.rows(first + np.arange(count)))
        runs = [run._replace(values=run.values.astype(int) - 1) for run in _runs(found, self._shifts)]
        return np.array(list(found), int), runs

    def _averaged(self, observed: dict[int, list[Observation]], edges: list[int]) -> dict[int, list[Observation]]:
        known, means = self._recent | observed, {}
        self._recent = {time: own for time, own in known.items() if time >= edges[-1] - self._radius}
        for time, together in observed.items():
            reach = range(time - self._radius, min(time + self._radius + 1, edges[bisect_left(edges, time + 1)]))
            near = [other for moment in reach for other in known.get(moment, ())]
            means[time] = [_mean(own, near) for own in together]
        return means


def _runs(observed: dict[int, list[Observation]], shifts: bool) -> list[Run]:
    """In order of their last transmit antenna, so that within a symbol the order does not depend on the others."""
    members: dict[Senders, dict[int, list[Observation]]] = defaultdict(dict)
    for number, together in enumerate(observed.values()):
        by_pattern = defaultdict(list)
        for own in together:
            by_pattern[own.pilots.pattern, 0 if shifts else own.pilots.first].append(own)
        for alike in by_pattern.values():
            members[tuple((own.pilots, own.antennas) for own in alike)][number] = alike
    runs = []
    for senders, problems in members.items():
        flat = [own for alike in problems.values() for own in alike]
        powers = np.repeat([own.pilot_power for own in flat], [len(own.antennas) for own in flat])
        powers = powers.reshape(len(problems), -1)
        values = np.concatenate([own.values for own in flat]).reshape(*powers.shape, -1)
        mixed = flat if any(own.drift is not None for own in flat) else []
        runs.append(Run(senders, np.array(list(problems)), values, powers, mixed))
    return sorted(runs, key=lambda run: run.senders[-1][0].tx)


def _mean(own: Observation, near: list[Observation]) -> Observation:
    if own.drift is not None:  # Borrowed pilots would be counted many times.
        return own
    alike = [other.values for other in near if other[:2] == own[:2]]
    if len(alike) == 1:
        return own
    mean = np.mean(alike, axis=0, dtype=complex)
    drift = np.mean(abs(own.values - mean) ** 2, axis=1)
    return Observation(own.pilots, own.antennas, mean, own.pilot_power * len(alike), drift, len(alike))


def _staleness(own: Observation, noise: FloatArray) -> FloatArray:
    """The error that values from other symbols bring: what of their drift is beyond the `noise[link]` of `own`."""
    if own.drift is None:
        return np.zeros_like(noise)
    if own.averaged == 1:
        return np.maximum(own.drift - 2 * noise, 0)
    expected = noise.mean() * (own.averaged - 1)
    motion = own.drift.mean() - expected
    return np.full_like(noise, motion * (motion > CHANCE_DEVIATIONS * expected / np.sqrt(own.values.size)))
