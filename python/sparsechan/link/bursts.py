"""The stages after the synchroniser, for a standard whose bursts say what they hold. Each takes a run of bursts.

The header becomes the allocation, in which decided data are observations beside the pilots. If the payload has a code,
the decoder's bits are better decisions still, and a burst that fails its checksum goes through the stages again.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.equalization.equalizer import Equalizer
from sparsechan.estimation.burst_statistics import BurstStatistics
from sparsechan.estimation.decisions.bursts import (
    Allocation,
    BurstEstimates,
    HoldingEstimator,
    TrackingEstimator,
    training_waveform,
)
from sparsechan.estimation.decisions.training import TrainingEstimator, TrainingFit
from sparsechan.estimation.grid import make_estimator
from sparsechan.estimation.methods.lookup import Method
from sparsechan.estimation.results import ChannelBatch
from sparsechan.link.stamps import prefix_start
from sparsechan.standards import standard_named
from sparsechan.standards.bursts import BurstStandard, Headers
from sparsechan.standards.interface import Frame
from sparsechan.sync.interface import Symbols
from sparsechan.waveform import Waveform

SAFE_NOISE = 0.6  # Of the distance to a decision boundary. Noise of that amplitude crosses it once in a hundred.

Estimator = TrackingEstimator | HoldingEstimator


@dataclass
class Attempt:
    """One pass of some bursts through the stages: what they hold, their channels, and then what those give."""

    held: Allocation
    estimates: BurstEstimates
    channels: list[ChannelBatch]
    cells: ComplexArray | None = None
    noise: FloatArray | None = None
    bits: Sequence[bytes] = ()


class Burst(NamedTuple):
    """One burst as `synchronised`, its `frame`, and its `place` in the `attempt` that gave that.

    If the payload could not be read, the symbols end with the header.
    """

    synchronised: Symbols
    channel: ChannelBatch
    frame: Frame
    attempt: Attempt
    place: int

    @property
    def symbols(self) -> Symbols:
        """Without the phase and the timing that the estimator followed, which correct the CFO and the clock."""
        found, span, given = self.attempt.estimates, self._span, self.synchronised
        waveform, training = given.waveform, given.waveform.training_symbols
        samples = max(prefix_start(waveform, span.stop - span.start - 1) - prefix_start(waveform, training - 1), 1)
        residual = found.phase.item(self.place) / (2 * np.pi * samples) * waveform.sample_rate
        return Symbols(
            found.values[:, span], waveform, 0, given.sample, given.carrier_offset_hz + residual,
            1e6 * found.delay.item(self.place) / samples, True,
        )  # fmt: skip

    @property
    def cells(self) -> ComplexArray:
        """The equalized resource elements [1, symbol, fft_len]."""
        assert self.attempt.cells is not None
        return self.attempt.cells[:, self._span]

    @property
    def noise(self) -> FloatArray:
        assert self.attempt.noise is not None
        return self.attempt.noise[:, self._span]

    @property
    def _span(self) -> slice:
        edges = self.attempt.held.edges
        return slice(edges.item(self.place), edges.item(self.place + 1))


class Estimated(NamedTuple):
    """Bursts between the two stages, which shared one prior and one estimator."""

    bursts: Sequence[Symbols]
    headers: Headers
    fit: TrainingFit
    estimator: Estimator
    attempt: Attempt


class BurstStages:
    """`estimate` and then `detect`, each perhaps in a thread of its own. The arguments are those of `Receiver`.

    All methods but `auto` use the training alone. Without `statistics` the channels carry none, which saves time.
    """

    def __init__(
        self, waveform: Waveform, antennas: int, method: Method = "auto", equalizer: str = "auto",
        statistics: bool = True, lookahead: int | None = None, decision_directed: bool = False, **options: Any,
    ) -> None:  # fmt: skip
        standard = standard_named(waveform.standard)
        assert isinstance(standard, BurstStandard)
        if lookahead is not None:
            raise ValueError(f"{waveform.name} is estimated a whole burst at a time, so leave `lookahead` out")
        self.waveform, self._antennas, self._format = waveform, antennas, standard.format(waveform)
        self._training = TrainingEstimator(waveform, self._format.settling)
        self._statistics = BurstStatistics(waveform) if statistics else None
        self._needs_decisions, self._first = decision_directed, (method, options)
        # Attempts after the first must not teach the equalizer, or it would learn in an order that depends on the runs.
        self._second_equalizer = Equalizer(waveform, antennas, "mmse")
        self.set_method(method, **options)
        self.set_equalizer(equalizer)

    def set_method(self, method: Method, **options: Any) -> None:
        """The method that came first gets its own options back, unless there are others."""
        options, name = options or (self._first[1] if method == self._first[0] else {}), self.waveform.name
        estimator = burst_estimator(self.waveform, self._antennas, self._format.settling, method, **options)
        if self._needs_decisions and method != "auto":
            raise ValueError(f"on {name} only auto learns from decisions; use it, or leave decision_directed off")
        self._estimator = estimator

    def set_equalizer(self, equalizer: str) -> None:
        self._equalizer = Equalizer(self.waveform, self._antennas, equalizer)

    def receive(self, bursts: Sequence[Symbols]) -> list[Burst]:
        """Both stages in one."""
        return [burst for part in self.estimate(bursts) for burst in self.detect(part)]

    def estimate(self, bursts: Sequence[Symbols]) -> list[Estimated]:
        parts = []
        while bursts:
            own, bursts, estimator = bursts[: self._training.room], bursts[self._training.room :], self._estimator
            values, edges = _joined(own)
            places = np.minimum(edges[:-1, None] + np.arange(self._format.head), edges[1:, None] - 1)
            heads = values.take(places, axis=1).swapaxes(0, 1)
            heads[np.diff(edges) < self._format.head, :, self.waveform.training_symbols + 1 :] = 0
            fit = self._training.fit(heads)
            headers = self._format.read(heads, fit)
            headers["whole"] &= headers["count"] <= np.diff(edges)
            held = self._format.allocate(headers, edges)
            found = estimator.estimate(values, held, fit)
            self._training.learn(found.response, found.noise)
            if self._statistics:
                described = self._statistics.describe(found, edges, [burst.sample for burst in own])
                channels = [ChannelBatch(*fields, each) for fields, each in zip(found.channels, described, strict=True)]
            else:
                channels = found.batches()
            parts.append(Estimated(own, headers, fit, estimator, Attempt(held, found, channels)))
        return parts

    def detect(self, part: Estimated, refine: bool = True) -> list[Burst]:
        """Equalize and decode. Each burst keeps the first attempt that passes, or else the one that fits it best.

        With `refine`, one that passed despite unsure decisions gets a better channel from its bits, and the same frame.
        """
        first = self._decoded(part.bursts, part.headers, part.attempt, self._equalizer)
        if not (self._format.has_code and part.estimator.attempts > 1):
            return first
        best, passed = list(first), np.array([burst.frame.crc_ok for burst in first])
        failed = part.headers["whole"] & ~passed
        self._retry(part, best, np.flatnonzero(failed | (refine and passed & _unsure(part.attempt))), 0, first)
        for decided in (False, True):
            failed &= [not burst.frame.crc_ok for burst in best] if failed.any() else False
            first = self._retry(part, best, np.flatnonzero(failed), 1, first if decided else None)
        return best

    def _retry(
        self, part: Estimated, best: list[Burst], chosen: IntArray, attempt: int, decoded: list[Burst] | None
    ) -> list[Burst]:
        """Put the `chosen` bursts through that attempt, perhaps with their bits as `decoded` for pilots.

        Updates the `best`, and returns them all with the chosen ones as they came out here.
        """
        if not len(chosen):
            return best
        bursts, headers, latest = [part.bursts[at] for at in chosen], part.headers[chosen], list(best)
        values, edges = _joined(bursts)
        held = self._format.allocate(headers, edges)
        if decoded:
            held.data[:] = False
            for header, start, earlier in zip(headers, edges, (decoded[at] for at in chosen), strict=False):
                self._format.remodulate(header, earlier.attempt.bits[earlier.place], held.known[start:])
        found = part.estimator.estimate(values, held, part.fit.only(chosen), attempt)
        again = self._decoded(bursts, headers, Attempt(held, found, found.batches()), self._second_equalizer)
        for at, burst in zip(chosen, again, strict=True):
            latest[at], rival = burst, best[at]
            if burst.frame.crc_ok or (not decoded and _misfit(burst) < _misfit(rival)):
                channel = replace(burst.channel, statistics=rival.channel.statistics)
                best[at] = burst._replace(channel=channel, frame=rival.frame if rival.frame.crc_ok else burst.frame)
        return latest

    def _decoded(self, bursts: Sequence[Symbols], headers: Headers, own: Attempt, equalizer: Equalizer) -> list[Burst]:
        own.cells, own.noise = equalizer.equalize(own.estimates.values, own.channels, rows=own.held.rows)
        frames, own.bits = self._format.decode(own.cells[0], own.noise[0], own.held.edges, headers)
        return list(map(Burst, bursts, own.channels, frames, [own] * len(frames), range(len(frames))))


def burst_estimator(waveform: Waveform, antennas: int, settling: int, method: Method, **options: Any) -> Estimator:
    """Make the estimator for bursts whose first `settling` symbols are of no use to it."""
    if method == "auto":
        if options:
            raise ValueError(f"auto takes no options on {waveform.name}, so leave out {', '.join(options)}")
        return TrackingEstimator(waveform)
    symbols = slice(settling, waveform.training_symbols)
    training = training_waveform(waveform, symbols)
    estimator = make_estimator(training, antennas, method, training.symbols - 1, False, **options)
    return HoldingEstimator(estimator, training, symbols)


def _joined(bursts: Sequence[Symbols]) -> tuple[ComplexArray, IntArray]:
    """Return values[rx, symbol, fft_len] of all the bursts, and the edges between them."""
    values = [burst.values for burst in bursts]
    return np.concatenate(values, axis=1, dtype=np.complex64), np.cumsum([0, *[own.shape[1] for own in values]])


def _unsure(attempt: Attempt) -> np.ndarray:
    """Which bursts had a resource element too noisy for a safe decision."""
    assert attempt.noise is not None
    worst = np.maximum.reduceat(attempt.noise.ravel(), attempt.held.edges[:-1] * attempt.noise.shape[2])
    distances = {key: abs(axes[0].real).min() for key, axes in {id(own): own for own in attempt.held.axes}.items()}
    return worst > (SAFE_NOISE * np.array([distances[id(axes)] for axes in attempt.held.axes])) ** 2


def _misfit(burst: Burst) -> float:
    return float(np.log(burst.attempt.estimates.noise[burst.place]).sum())
