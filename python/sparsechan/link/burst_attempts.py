"""Detecting and decoding a run of bursts, and going through the stages again where that pays.

If the payload has a code, the decoder's bits are better decisions than the estimator's own.
"""

from collections.abc import Sequence
from itertools import repeat
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, IntArray
from sparsechan.equalization.equalizer import Equalizer
from sparsechan.estimation.decisions.bursts import places_in
from sparsechan.estimation.decisions.training import TrainingFit
from sparsechan.link.burst_kinds import Estimator, Kind
from sparsechan.link.burst_results import Attempt, Burst, Measures, add_measures
from sparsechan.standards.bursts import Headers
from sparsechan.sync.interface import Symbols

SAFE_NOISE = 0.6  # Of the distance to a decision boundary. Noise of that amplitude crosses it once in a hundred.
_passes = attrgetter("crc_ok")


class Estimated(NamedTuple):
    """Bursts of one kind between the two stages, which shared one prior and one estimator, and their `places`."""

    places: list[int]
    bursts: Sequence[Symbols]
    headers: Headers
    kind: Kind
    fit: TrainingFit
    estimator: Estimator
    attempt: Attempt


def joined(values: Sequence[ComplexArray]) -> tuple[ComplexArray, IntArray]:
    """Return all the bursts' values[rx, symbol, fft_len] in one, and the edges between them."""
    return np.concatenate(values, axis=1, dtype=np.complex64), np.cumsum([0, *[own.shape[1] for own in values]])


class Attempts:
    """For one `part`. The equalizer learns nothing from one burst for the next, so it may see any of them again."""

    def __init__(self, part: Estimated, equalizer: Equalizer) -> None:
        self._part, self._format, self._equalizer = part, part.kind.format, equalizer

    def best(self, refine: bool) -> list[Burst]:
        """As `BurstStages.detect`."""
        part, may_retry = self._part, self._format.has_code and self._part.estimator.attempts > 1
        first = self._decoded(part.bursts, part.headers, part.attempt)
        best, failed = list(first), part.headers["whole"] & _have_failures(first)
        if may_retry and failed.any():
            self._retry(best, failed, 0, first)
            second = self._retry(best, failed & _have_failures(best), 1)
            self._retry(best, failed & _have_failures(best), 1, second)
        for burst in best if self._format.names_senders else ():
            add_measures(burst.frames, *burst.figures[:3])
            for frame in burst.frames:
                burst.sender = burst.sender or frame.fields.get("sender")
        if may_retry and refine:
            self._refine(best, np.flatnonzero(part.headers["whole"] & ~failed & _unsure(part.attempt)))
        return best

    def _retry(
        self, best: list[Burst], which: BoolArray, number: int, decoded: list[Burst] | None = None
    ) -> list[Burst]:
        """Put some bursts through the attempt of that `number`, perhaps with their bits as `decoded` for pilots.

        Updates the `best`, and returns them all with those as they came out here.
        """
        chosen, latest = np.flatnonzero(which), list(best)
        if len(chosen):
            bursts, headers = [self._part.bursts[at] for at in chosen], self._part.headers[chosen]
            for at, burst in zip(
                chosen, self._decoded(bursts, headers, self._again(chosen, number, decoded)), strict=True
            ):
                latest[at], gain = burst, burst.passed - best[at].passed
                if gain > 0 or (gain == 0 and not decoded and _misfit(burst) < _misfit(best[at])):
                    best[at] = burst
        return latest

    def _again(self, chosen: IntArray, number: int, decoded: list[Burst] | None) -> Attempt:
        part, headers = self._part, self._part.headers[chosen]
        values, edges = joined([part.bursts[at].values for at in chosen])
        held = self._format.allocate(headers, edges)
        if decoded:
            held.data[:] = False
            for header, start, earlier in zip(headers, edges, (decoded[at] for at in chosen), strict=False):
                self._format.remodulate(header, earlier.attempt.bits[earlier.place], held.known[:, start:])
        return Attempt(held, part.estimator.estimate(values, held, part.fit.only(chosen), number))

    def _refine(self, bursts: list[Burst], unsure: IntArray) -> None:
        """Give the `unsure` ones a channel from their bits, and all with a sender one under that sender's prior."""
        part, again = self._part, self._again(unsure, 0, bursts) if len(unsure) else None
        for place, at in enumerate(unsure):
            assert again
            bursts[at].attempt, bursts[at].place = again, place
        if not (changed := [burst for burst in bursts if burst.sender or burst.attempt is again]):
            return
        channels = [burst.attempt.estimates.channels[burst.place] for burst in changed]
        channels = part.kind.senders.refine(channels, [burst.sender for burst in changed], part.fit.modes)
        values, edges = joined([burst.values for burst in changed])
        held = part.attempt.held._replace(edges=edges, rows=self._format.waveform.rows(places_in(edges)))
        self._equalize(final := Attempt(held, part.attempt.estimates._replace(values=values, channels=channels)))
        for place, burst in enumerate(changed):
            burst.attempt, burst.place = final, place

    def _decoded(self, bursts: Sequence[Symbols], headers: Headers, own: Attempt) -> list[Burst]:
        frames, own.bits = self._format.decode(*self._equalize(own), own.held.edges, headers)
        measures, places = Measures(bursts, own.held.edges, own.estimates, self._part.kind.meter), range(len(frames))
        return list(map(Burst, bursts, frames, repeat(measures), places, repeat(own), places))

    def _equalize(self, own: Attempt) -> tuple[ComplexArray, np.ndarray]:
        found = self._equalizer.equalize(own.estimates.values, own.estimates.channels, rows=own.held.rows)
        own.cells, own.noise = found
        return found


def _have_failures(bursts: Sequence[Burst]) -> BoolArray:
    return np.array([not all(map(_passes, burst.frames)) for burst in bursts])


def _unsure(attempt: Attempt) -> BoolArray:
    """Which bursts had a resource element too noisy for a safe decision."""
    assert attempt.noise is not None
    noise = attempt.noise.reshape(len(attempt.noise), -1)
    worst = np.maximum.reduceat(noise, attempt.held.edges[:-1] * attempt.noise.shape[2], axis=1).max(axis=0)
    distances = {key: abs(axes[0].real).min() for key, axes in {id(own): own for own in attempt.held.axes}.items()}
    return worst > (SAFE_NOISE * np.array([distances[id(axes)] for axes in attempt.held.axes])) ** 2


def _misfit(burst: Burst) -> float:
    return float(np.log(burst.measures.noise[burst.measured]).sum())
