"""The published methods on a stream: each pilot symbol is estimated alone, with straight lines in between."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sparsechan.arrays import ComplexArray, IntArray
from sparsechan.estimation.interface import StreamEstimator
from sparsechan.estimation.looks import Look, PilotGatherer, solve_together
from sparsechan.estimation.methods import symbol_method
from sparsechan.estimation.problem import Problem
from sparsechan.estimation.results import ChannelBatch, Estimate
from sparsechan.estimation.summary import Summary
from sparsechan.estimation.symbol import check_options
from sparsechan.estimation.time_lines import Anchor, TimeLine
from sparsechan.waveform import Waveform


def published_estimator(
    waveform: Waveform, antennas: int, method: str, lookahead: int, **options: Any
) -> StreamEstimator:
    """Make the streaming form of a published method. It raises ValueError at once if it cannot use the pilots."""
    solve = symbol_method(method)
    check_options(method, solve, options)
    return PerSymbolEstimator(waveform, antennas, lookahead, partial(solve, **options))


class PerSymbolEstimator:
    """Runs `solve` on each pilot symbol, interpolates within a batch and holds the last estimate beyond it."""

    def __init__(self, waveform: Waveform, antennas: int, lookahead: int, solve: Callable[[Problem], Estimate]) -> None:
        self.waveform, self.antennas, self.lookahead = waveform, antennas, lookahead
        self._solve = solve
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
            self._lines[look.tx].add(Anchor(look.time, look.antennas, found.response, error))
            self._summary.add(look.tx, look.antennas, found, look.pilot_power)
        return [self._batch(times)]

    def _estimates(self, looks: list[list[Look]]) -> list[tuple[Look, Estimate]]:
        """Estimate the channel at each of a batch's `looks[symbol][tx]`, in order of time."""
        return [pair for together in looks for pair in solve_together(together, self.waveform, self._solve)]

    def _batch(self, times: IntArray) -> ChannelBatch:
        links, size, columns = (self.antennas, len(self._lines)), self.waveform.fft_len, self.waveform.columns
        count = max(1, *(len(line.anchors) for line in self._lines))
        rows, weights = (
            np.zeros((*links, count, size), np.complex64),
            np.zeros((*links, len(times), count), np.complex64),
        )
        profile, scale = np.zeros((*links, size), np.float32), np.zeros((*links, len(times)), np.float32)
        for tx, line in enumerate(self._lines):
            responses, shares, profile[:, tx, columns], scale[:, tx] = line.draw(times)
            rows[:, tx, : responses.shape[1]][..., columns] = responses
            weights[:, tx, :, : responses.shape[1]] = shares
        statistics = self._summary.statistics()
        noise = np.zeros((self.antennas, size), np.float32)
        noise[:, columns] = statistics.noise_variance[:, None]
        return ChannelBatch(rows, weights, profile, scale, noise, statistics)
