"""Keeping any estimator from reaching across the edges of precoding blocks, or from one beam to another."""

from collections.abc import Callable
from dataclasses import replace
from itertools import groupby, pairwise

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.estimation.interface import StreamEstimator, part
from sparsechan.estimation.problem import Problem
from sparsechan.estimation.results import ChannelBatch
from sparsechan.estimation.runs import Estimates, RunSolver
from sparsechan.waveform import Waveform


class BlockByBlock:
    """A StreamEstimator that interrupts another at each new block of symbols."""

    def __init__(self, estimator: StreamEstimator, block_symbols: int) -> None:
        self._estimator, self._length, self.lookahead = estimator, block_symbols, estimator.lookahead

    def update(self, pilots: ComplexArray, symbols: ComplexArray, first: int) -> list[ChannelBatch]:
        count, channels = len(symbols[0]), []
        for start, stop in pairwise(sorted({0, *range(-first % self._length, count, self._length), count})):
            if (first + start) % self._length == 0:
                self._estimator.interrupt()
            own_pilots, own_symbols = (part(each, slice(start, stop)) for each in (pilots, symbols))
            channels += self._estimator.update(own_pilots, own_symbols, first + start)
        return channels

    def interrupt(self) -> None:
        self._estimator.interrupt()


class BeamByBeam:
    """A StreamEstimator that has another for each beam, from `make`, so that each beam has its own prior."""

    def __init__(self, make: Callable[[], StreamEstimator], waveform: Waveform) -> None:
        self._make, self._waveform, self._unused = make, waveform, [make()]  # Now, as it may refuse the waveform.
        self._estimators: dict[int | None, StreamEstimator] = {}
        self._latest: StreamEstimator | None = None
        self.lookahead = self._unused[0].lookahead

    def update(self, pilots: ComplexArray, symbols: ComplexArray, first: int) -> list[ChannelBatch]:
        channels, stop = [], 0
        for beam, run in groupby(map(self._waveform.beam_of, range(first, first + len(symbols[0])))):
            if beam not in self._estimators:
                self._estimators[beam] = self._unused.pop() if self._unused else self._make()
            elif self._estimators[beam] is not self._latest:
                self._estimators[beam].interrupt()
            self._latest, start, stop = self._estimators[beam], stop, stop + len(list(run))
            own = slice(start, stop)
            channels += self._latest.update(part(pilots, own), part(symbols, own), first + start)
        return channels

    def interrupt(self) -> None:
        self._latest = None


def in_blocks(prepare: Callable[[Problem], RunSolver], waveform: Waveform, layout: Problem) -> RunSolver:
    """Solve each block of subcarriers alone. One with fewer than two pilots gets zeros, and its error says so."""
    blocks, middle = waveform.subcarrier_blocks, waveform.fft_len // 2
    at_pilots, wanted = blocks[layout.pilots + middle], blocks[layout.carriers + middle]
    solvers = []
    for block in np.flatnonzero(np.bincount(at_pilots) > 1):
        own, columns = np.flatnonzero(at_pilots == block), np.flatnonzero(wanted == block)
        part = replace(layout, observed=layout.observed.take(own, axis=1), pilots=layout.pilots[own])
        solvers.append((own, columns, prepare(replace(part, carriers=layout.carriers[columns]))))
    if not solvers:
        raise ValueError("this method needs two pilots of each layer in a precoding block and symbol; use auto")

    def solve(observed: ComplexArray) -> Estimates:
        response = np.zeros((*observed.shape[:2], len(wanted)), complex)
        error, found = np.mean(abs(observed) ** 2, axis=2, keepdims=True).repeat(len(wanted), axis=2), []
        for own, columns, solver in solvers:
            found.append(solver(observed.take(own, axis=2)))
            response[..., columns], error[..., columns] = found[-1].response, found[-1].error_variance
        noise = np.mean([each.noise_variance for each in found], axis=0)
        return found[len(found) // 2]._replace(response=response, error_variance=error, noise_variance=noise)

    return solve
