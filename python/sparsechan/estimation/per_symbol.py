"""A one-symbol method on a stream: each pilot symbol is estimated alone, with straight lines in between."""

from collections.abc import Callable
from functools import cache, lru_cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.estimation.fitting.comb import UnevenPilotsError
from sparsechan.estimation.gathering import Run, RunGatherer, Senders
from sparsechan.estimation.interface import batches
from sparsechan.estimation.methods import spectral
from sparsechan.estimation.observations import resolved_window
from sparsechan.estimation.precoded.edges import in_blocks
from sparsechan.estimation.problem import Problem
from sparsechan.estimation.results import ChannelBatch, Estimate
from sparsechan.estimation.runs import Estimates, RunSolver, one_by_one
from sparsechan.estimation.summary import Summary
from sparsechan.kernel.time_lines import draw_lines
from sparsechan.waveform import Waveform
from sparsechan.waveform.sequences import pilot_sequence

TRIED_LAYOUTS = 8  # A method that takes this many of a frame's pilot layouts is trusted with the rest.
TRIAL_NOISE = 0.1  # An amplitude. A method need not cope with a channel that has none.
KEPT_LAYOUTS = 16  # Bounds the memory that a method's tables take.
STATISTICS_INTERVAL = 10e-3  # Seconds, within a frame. They cost more than a pilot symbol, and change slowly.
NEVER = -1  # The time of an estimate that was not made.


class _Group(NamedTuple):
    """Links that are solved as one problem, and `places[link, used subcarrier]` in its flattened response."""

    solve: RunSolver
    rx: IntArray
    tx: IntArray
    places: IntArray


class _Anchors(NamedTuple):
    """Estimates at pilot symbols: response[anchor, rx, tx, used subcarrier], its error, and times[anchor, rx, tx]."""

    response: ComplexArray
    error: FloatArray
    times: IntArray


class PerSymbolEstimator:
    """A StreamEstimator. It interpolates within a batch, and holds the last estimate beyond it.

    `prepare` makes the solver for a pilot layout. Observations are first averaged within `radius` symbols.
    """

    def __init__(
        self, waveform: Waveform, antennas: int, lookahead: int, prepare: Callable[[Problem], RunSolver],
        radius: int = 0,
    ) -> None:  # fmt: skip
        self.waveform, self.antennas, self.lookahead = waveform, antennas, lookahead
        self._prepare = prepare
        self._gatherer, self._summary = RunGatherer(waveform, antennas, radius), Summary(waveform, antennas)
        self._group = lru_cache(KEPT_LAYOUTS)(self._new_group)
        self._interval = round(STATISTICS_INTERVAL * waveform.sample_rate * waveform.symbols / waveform.frame_len) or 1
        self._clock, self._links = 0, np.indices((antennas, waveform.transmitters))
        self._try_layouts()
        self.interrupt()

    def interrupt(self) -> None:
        self._gatherer.forget()
        self._held, self._slopes = self._empty(1), np.zeros((self.antennas, self.waveform.transmitters))
        self._settled = False

    def update(self, pilots: ComplexArray, symbols: ComplexArray, first: int) -> list[ChannelBatch]:
        if self.waveform.burst and first == 0:
            self.interrupt()
        start, count = self._clock, len(pilots[0])
        self._clock += count
        edges = [start, *(start + batch.stop for batch in batches(first, count, self.lookahead))]
        times, runs = self._gatherer.gather(np.ascontiguousarray(pilots), first, edges)
        anchors, noise, paths = self._estimate(times, runs)
        parts, self._slopes = draw_lines(*anchors, self._slopes, edges, self.waveform.columns, self.waveform.fft_len)
        latest = anchors.times.argmax(axis=0)[None], *self._links
        self._held = _Anchors(*(each[latest] for each in anchors))

        channels, done = [], 0
        places = pairwise(first + edge - start for edge in edges)
        for (begin, end), known, own in zip(places, times.searchsorted(edges[1:]).tolist(), parts, strict=True):
            ends = end == self.waveform.symbols or end // self._interval > begin // self._interval
            due = ends or self.waveform.burst or not self._settled
            if known > done and (due or end == first + count):
                self._summarise(anchors.response[done + 1 : known + 1], noise[done:known], *paths[known - 1])
                done = known
            if due:
                self._figures, self._settled = self._summary.figures(), self._summary.settled
            channels.append(ChannelBatch(*own, *self._figures))
        return channels

    def _estimate(
        self, times: IntArray, runs: list[Run]
    ) -> tuple[_Anchors, FloatArray, dict[int, tuple[Estimates, int]]]:
        """Return the held anchor and the new ones; and of the latter noise[anchor, rx, tx], and where the paths are."""
        anchors, noise, paths = self._empty(1 + len(times)), np.full((len(times), *self._slopes.shape), np.nan), {}
        for each, held in zip(anchors, self._held, strict=True):
            each[:1] = held
        for run in runs:
            group, numbers = self._group(run.senders), run.numbers[:, None]
            found = group.solve(run.values.astype(complex))
            response, error = (each.reshape(len(numbers), -1).take(group.places, axis=1) for each in found[:2])
            if run.mixed:
                error += run.staleness(found.noise_variance)[..., None]
            place = numbers + 1, group.rx, group.tx
            anchors.response[place], anchors.error[place], anchors.times[place] = response, error, times[numbers]
            noise[numbers, group.rx, group.tx] = found.noise_variance * run.pilot_power
            paths.update({number: (found, at) for at, number in enumerate(run.numbers.tolist())})
        return anchors, noise, paths

    def _summarise(self, response: ComplexArray, noise: FloatArray, found: Estimates, at: int) -> None:
        parts, heard, none = response.view(np.float32), ~np.isnan(noise), np.zeros(0)
        signal = np.where(heard, np.einsum("...i,...i", parts, parts) / response.shape[-1], np.nan)
        delays, powers = np.asarray(found.delays[at]), np.asarray(found.powers[at])
        newest = Estimate(response[-1][heard[-1]], none, none, delays, powers, bool(found.sparse[at]))
        self._summary.extend(signal, noise, newest)

    def _empty(self, count: int) -> _Anchors:
        shape = count, self.antennas, self.waveform.transmitters, len(self.waveform.carriers)
        return _Anchors(np.zeros(shape, np.complex64), np.zeros(shape, np.float32), np.full(shape[:3], NEVER))

    def _layout(self, senders: Senders) -> tuple[Problem, IntArray]:
        """Shifting the subcarriers turns each path's gain and leaves its delay, so such links still share delays."""
        waveform, pilots = self.waveform, senders[0][0].subcarriers
        shifted = np.array([waveform.carriers - (own.first - pilots[0]) for own, heard in senders for _ in heard])
        carriers, places = np.unique(shifted, return_inverse=True)
        flat = 1 + TRIAL_NOISE * pilot_sequence(0, len(shifted) * len(pilots)).reshape(len(shifted), -1).astype(complex)
        problem = Problem(flat, pilots, carriers, waveform.carrier_spacing, resolved_window(pilots, waveform))
        return problem, places.reshape(shifted.shape) + len(carriers) * np.arange(len(shifted))[:, None]

    def _new_group(self, senders: Senders) -> _Group:
        layout, places = self._layout(senders)
        prepared = cache(lambda: self._prepare(layout))

        def solve(observed: ComplexArray) -> Estimates:
            try:
                return prepared()(observed)
            except UnevenPilotsError:  # The frame's own layouts passed, so a staggered comb has not yet filled in.
                fallback = partial(one_by_one, spectral.estimate)
                return in_blocks(fallback, self.waveform, layout)(observed)

        rx, tx = np.transpose([(rx, own.tx) for own, heard in senders for rx in heard])
        return _Group(solve, rx, tx, places)

    def _try_layouts(self) -> None:
        """Try the method on a flat channel, so that it refuses the pilots or an option now and not in mid-stream."""
        by_pattern = {senders[0][0].pattern: senders for senders in self._gatherer.frame_senders()}
        for senders in list(by_pattern.values())[:TRIED_LAYOUTS]:
            layout = self._layout(senders)[0]
            self._prepare(layout)(layout.observed[None])
