"""The published methods on a stream: each pilot symbol is estimated alone, with straight lines in between."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sparsechan.arrays import ComplexArray, IntArray
from sparsechan.checks import one_of, whole_number
from sparsechan.estimation.comb import UnevenPilotsError
from sparsechan.estimation.interface import StreamEstimator
from sparsechan.estimation.looks import Look, PilotGatherer, solve_together
from sparsechan.estimation.methods import spectral, symbol_method
from sparsechan.estimation.methods.irregular_cg import IrregularCg
from sparsechan.estimation.problem import Problem
from sparsechan.estimation.results import ChannelBatch, Estimate
from sparsechan.estimation.summary import Summary
from sparsechan.estimation.symbol import check_options
from sparsechan.estimation.time_lines import Anchor, TimeLine
from sparsechan.waveform import Waveform

Solver = Callable[[Problem], Estimate]

DEFAULT_RADIUS = 4  # The R of Gao et al.
MAX_RADIUS = 256
CHANCE_DEVIATIONS = 2
REHEARSED_LAYOUTS = 8


def published_estimator(
    waveform: Waveform, antennas: int, method: str, lookahead: int, **options: Any
) -> StreamEstimator:
    """Make the streaming form of a published method. It raises ValueError at once if it cannot use the pilots."""
    if method == "irregular-cg":
        check_options(method, IrregularCg, options)
        return IrregularCg(waveform, antennas, lookahead, **options)
    if method == "esprit-mimo":
        for name in options:
            one_of(f"option of {method}:", name, ("paths", "radius"))
        radius = whole_number("radius", options.pop("radius", DEFAULT_RADIUS), 0, MAX_RADIUS)
        return AveragingEstimator(waveform, antennas, lookahead, partial(symbol_method(method), **options), radius)
    check_options(method, symbol_method(method), options)
    return PerSymbolEstimator(waveform, antennas, lookahead, partial(symbol_method(method), **options))


def _rehearse(waveform: Waveform, antennas: int, solve: Solver) -> None:
    """Try the method on a flat channel, so that it refuses the pilots or an option now and not in mid-stream."""
    gatherer, seen = PilotGatherer(waveform, antennas), set()
    vectors = np.ones((antennas, gatherer.layout.width), np.complex64)
    settled = 0 if waveform.burst else waveform.symbols  # By the second frame, staggered combs have filled in.
    for time in range(settled + waveform.symbols):
        looks = gatherer.looks(vectors, time % waveform.symbols, time)
        layout = b"".join((look.pilots - look.pilots[0]).tobytes() for look in looks)
        if time >= settled and looks and layout not in seen:
            seen.add(layout)
            list(solve_together(looks, waveform, solve))
            if len(seen) == REHEARSED_LAYOUTS:
                return


class PerSymbolEstimator:
    """Runs `solve` on each pilot symbol, interpolates within a batch and holds the last estimate beyond it."""

    def __init__(self, waveform: Waveform, antennas: int, lookahead: int, solve: Solver) -> None:
        _rehearse(waveform, antennas, solve)
        self.waveform, self.antennas, self.lookahead = waveform, antennas, lookahead
        self._method = solve
        self._gatherer = PilotGatherer(waveform, antennas)
        self._summary = Summary(waveform, antennas)
        self._lines = [TimeLine(antennas, len(waveform.carriers)) for _ in range(waveform.transmitters)]
        self._clock = 0

    def interrupt(self) -> None:
        self._gatherer.forget()
        for line in self._lines:
            line.forget()

    def update(self, pilots: ComplexArray, symbols: ComplexArray, first: int) -> list[ChannelBatch]:
        if self.waveform.burst and first == 0:
            self.interrupt()
        values = np.asarray(pilots)
        times = self._clock + np.arange(values.shape[1])
        self._clock += len(times)
        rows = self.waveform.rows(first + np.arange(len(times)))
        looks = [self._gatherer.looks(values[:, at], int(row), int(times[at])) for at, row in enumerate(rows)]
        for look, found in self._estimates(looks):
            error = found.error_variance
            if look.drift is not None:
                error = error + np.maximum(look.drift - 2 * found.noise_variance, 0)[:, None]
            self._lines[look.tx].add(Anchor(look.time, look.antennas, found.response, error))
            self._summary.add(look.tx, look.antennas, found, look.pilot_power)
        return [self._batch(times)]

    def _estimates(self, looks: list[list[Look]]) -> Iterator[tuple[Look, Estimate]]:
        """Estimate the channel at each of a batch's `looks[symbol][tx]`, in order of time."""
        for together in looks:
            yield from solve_together(together, self.waveform, self._solve)

    def _solve(self, problem: Problem) -> Estimate:
        try:
            return self._method(problem)
        except UnevenPilotsError:  # The rehearsal passed, so a staggered comb has not yet filled in.
            return spectral.estimate(problem)

    def _batch(self, times: IntArray) -> ChannelBatch:
        links, size, columns = (self.antennas, len(self._lines)), self.waveform.fft_len, self.waveform.columns
        count = max(1, *(len(line.anchors) for line in self._lines))
        rows = np.zeros((*links, count, size), np.complex64)
        weights = np.zeros((*links, len(times), count), np.complex64)
        profile, scale = np.zeros((*links, size), np.float32), np.zeros((*links, len(times)), np.float32)
        for tx, line in enumerate(self._lines):
            responses, shares, profile[:, tx, columns], scale[:, tx] = line.draw(times)
            rows[:, tx, : responses.shape[1]][..., columns] = responses
            weights[:, tx, :, : responses.shape[1]] = shares
        return self._summary.batch(rows, weights, profile, scale)


class AveragingEstimator(PerSymbolEstimator):
    """First averages each look with those on the same pilots within `radius` symbols, as far as they have arrived."""

    def __init__(self, waveform: Waveform, antennas: int, lookahead: int, solve: Solver, radius: int) -> None:
        super().__init__(waveform, antennas, lookahead, solve)
        self._radius = radius
        self._past: list[list[Look]] = []

    def interrupt(self) -> None:
        super().interrupt()
        self._past = []

    def _estimates(self, looks: list[list[Look]]) -> Iterator[tuple[Look, Estimate]]:
        known, start = self._past + looks, len(self._past)
        self._past = known[max(len(known) - self._radius, 0) :]
        for at, own in enumerate(looks, start):
            near = [look for symbol in known[max(at - self._radius, 0) : at + self._radius + 1] for look in symbol]
            single = {look.tx: look for look in own}
            for mean, found in solve_together([_averaged(look, near) for look in own], self.waveform, self._solve):
                # What the symbol's own pilots differ from the mean by, beyond their noise, is the channel's motion.
                look = single[mean.tx]
                noise = found.noise_variance * (mean.pilot_power / look.pilot_power - 1)
                motion = np.mean(abs(look.observed - mean.observed) ** 2) - noise.mean()
                chance = CHANCE_DEVIATIONS * noise.mean() / np.sqrt(look.observed.size)
                yield mean, replace(found, error_variance=found.error_variance + motion * (motion > chance))


def _averaged(look: Look, near: list[Look]) -> Look:
    if look.drift is not None:  # Borrowed pilots would be counted many times.
        return look
    alike = [
        other.observed for other in near
        if other.tx == look.tx and np.array_equal(other.pilots, look.pilots)
        and np.array_equal(other.antennas, look.antennas)
    ]  # fmt: skip
    return replace(look, observed=np.mean(alike, axis=0), pilot_power=look.pilot_power * len(alike))
