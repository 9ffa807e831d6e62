"""Keeping any estimator from reaching across the edges of precoding blocks."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.estimation.interface import StreamEstimator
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
            own_pilots, own_symbols = (np.array([own[start:stop] for own in each]) for each in (pilots, symbols))
            channels += self._estimator.update(own_pilots, own_symbols, first + start)
        return channels

    def interrupt(self) -> None:
        self._estimator.interrupt()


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
