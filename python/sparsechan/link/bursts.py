"""The stages after the synchroniser, for a standard whose bursts say what they hold. Each takes a run of bursts.

The header becomes the allocation, in which decided data are observations beside the pilots. If the payload has a code,
the decoder's bits are better decisions still, and a burst that fails its checksum goes through the stages again.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, IntArray
from sparsechan.estimation.burst_statistics import BurstMeter, RecentPaths
from sparsechan.estimation.decisions.bursts import Allocation, places_in
from sparsechan.estimation.decisions.training import TrainingFit
from sparsechan.estimation.methods.lookup import Method
from sparsechan.estimation.results import ChannelStatistics
from sparsechan.link.burst_kinds import Equalizers, Estimator, Kind
from sparsechan.link.burst_results import Attempt, Burst, add_measures, measure
from sparsechan.standards.bursts import Headers
from sparsechan.sync.interface import Symbols
from sparsechan.waveform import Waveform

SAFE_NOISE = 0.6  # Of the distance to a decision boundary. Noise of that amplitude crosses it once in a hundred.


class Estimated(NamedTuple):
    """Bursts of one kind between the two stages, which shared one prior and one estimator, and their `places`."""

    places: list[int]
    bursts: Sequence[Symbols]
    headers: Headers
    kind: Kind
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
        if lookahead is not None:
            raise ValueError(f"{waveform.name} is estimated a whole burst at a time, so leave `lookahead` out")
        self.waveform, self._antennas, self._kinds = waveform, antennas, dict[tuple[Waveform, bool], Kind]()
        self._reader = self._kind(waveform).format.reader(waveform, antennas)
        self._paths = RecentPaths(waveform.sample_rate) if statistics else None
        self._needs_decisions, self._first = decision_directed, (method, options)
        self.set_method(method, **options)
        self.set_equalizer(equalizer)

    def set_method(self, method: Method, **options: Any) -> None:
        """The method that came first gets its own options back, unless there are others."""
        choice, name = (method, options or (self._first[1] if method == self._first[0] else {})), self.waveform.name
        self._kind(self.waveform).estimator(choice)
        if self._needs_decisions and method != "auto":
            raise ValueError(f"on {name} only auto learns from decisions; use it, or leave decision_directed off")
        self._choice = choice

    def set_equalizer(self, equalizer: str) -> None:
        self._equalizers = Equalizers(self.waveform, self._antennas, equalizer)

    def receive(self, bursts: Sequence[Symbols]) -> list[Burst]:
        """Both stages in one."""
        return self.detect(self.estimate(bursts))

    def estimate(self, bursts: Sequence[Symbols]) -> list[Estimated]:
        parts, bursts = [], [own if own.header else self._reader.label(own) for own in bursts]
        for kind, places, headers in self._sorted(bursts):
            while places:
                room, estimator = kind.training.room, kind.estimator(self._choice)
                own = [bursts[at] for at in places[:room]]
                values, edges = _joined([burst.values for burst in own])
                fit = kind.training.fit(_heads(values, edges, own[0].waveform))
                attempt = _attempt(own, values, kind.format.allocate(headers[:room], edges), kind, fit, estimator, 0)
                kind.training.learn(attempt.estimates.response, attempt.estimates.noise)
                parts.append(Estimated(places[:room], own, headers[:room], kind, fit, estimator, attempt))
                places, headers = places[room:], headers[room:]
        return parts

    def detect(self, parts: Sequence[Estimated], refine: bool = True) -> list[Burst]:
        """Equalize and decode. Each burst keeps the attempt in which most frames pass, or else that fits it best.

        With `refine`, one that passed gets a better channel and the same frames: from its bits if the decisions were
        unsure, and from its sender's prior.
        """
        found: dict[int, tuple[Burst, BurstMeter]] = {}
        for part in parts:
            bursts = self._best_attempts(part, refine)
            if part.kind.format.names_senders:
                self._by_sender(part, bursts, refine)
            found.update(zip(part.places, [(burst, part.kind.meter) for burst in bursts], strict=True))
        ordered = [found[place] for place in range(len(found))]
        for burst, meter in ordered if self._paths else ():
            self._describe(burst, meter)
        return [burst for burst, _ in ordered]

    def _kind(self, waveform: Waveform, rough: bool = False) -> Kind:
        if (waveform, rough) not in self._kinds:
            self._kinds[waveform, rough] = Kind(waveform, self._antennas, rough)
        return self._kinds[waveform, rough]

    def _sorted(self, bursts: Sequence[Symbols]) -> Iterator[tuple[Kind, list[int], Headers]]:
        """Yield each kind with its places among the `bursts`, and their headers."""
        by_waveform = defaultdict(list)
        for place, burst in enumerate(bursts):
            by_waveform[burst.waveform].append(place)
        for waveform, places in by_waveform.items():
            kind, values = self._kind(waveform), [bursts[at].values for at in places]
            counts = np.array([own.shape[1] for own in values])
            headers = kind.format.headers([bursts[at].header or b"" for at in places], counts)
            rough = headers["steered"].copy()
            if len(steered := np.flatnonzero(rough)):
                training = _joined([values[at][:, : waveform.training_symbols] for at in steered])
                rough[steered] = kind.flat.are_rough(_heads(*training, waveform))
            for is_rough in set(rough.tolist()):
                chosen = rough == is_rough
                yield self._kind(waveform, is_rough), np.compress(chosen, places).tolist(), headers[chosen]

    def _best_attempts(self, part: Estimated, refine: bool) -> list[Burst]:
        first = self._decoded(part.bursts, part.headers, part.kind, part.attempt)
        if not (part.kind.format.has_code and part.estimator.attempts > 1):
            return first
        best, failed = list(first), part.headers["whole"] & _have_failures(first)
        unsure = part.headers["whole"] & _unsure(part.attempt) if refine else False
        self._retry(part, best, np.flatnonzero(failed | unsure), 0, first)
        for decided in (False, True):
            failed &= _have_failures(best) if failed.any() else False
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
        values, edges = _joined([burst.values for burst in bursts])
        held = part.kind.format.allocate(headers, edges)
        if decoded:
            held.data[:] = False
            for header, start, earlier in zip(headers, edges, (decoded[at] for at in chosen), strict=False):
                part.kind.format.remodulate(header, earlier.attempt.bits[earlier.place], held.known[:, start:])
        again = _attempt(bursts, values, held, part.kind, part.fit.only(chosen), part.estimator, attempt)
        for at, burst in zip(chosen, self._decoded(bursts, headers, part.kind, again), strict=True):
            latest[at], rival = burst, best[at]
            if rival.passed == len(rival.frames):
                if burst.passed == rival.passed:
                    best[at] = Burst(rival.synchronised, rival.frames, rival.measures, again, burst.place)
            elif burst.passed > rival.passed or (
                burst.passed == rival.passed and not decoded and _misfit(burst) < _misfit(rival)
            ):
                best[at] = burst
        return latest

    def _decoded(self, bursts: Sequence[Symbols], headers: Headers, kind: Kind, own: Attempt) -> list[Burst]:
        self._equalize(kind, own)
        assert own.cells is not None and own.noise is not None
        frames, own.bits = kind.format.decode(own.cells, own.noise, own.held.edges, headers)
        return list(map(Burst, bursts, frames, own.measures, [own] * len(frames), range(len(frames))))

    def _equalize(self, kind: Kind, own: Attempt) -> None:
        equalizer, found = self._equalizers[kind.format.waveform], own.estimates
        own.cells, own.noise = equalizer.equalize(found.values, found.channels, rows=own.held.rows)

    def _by_sender(self, part: Estimated, bursts: list[Burst], refine: bool) -> None:
        """Name each burst's sender, and with `refine` give it the channel and the cells under that sender's prior."""
        for burst in bursts:
            add_measures(burst.frames, *burst.measures[:3])
            for frame in burst.frames:
                burst.sender = burst.sender or frame.fields.get("sender")
        named = [burst for burst in bursts if burst.sender] if refine and part.estimator.attempts > 1 else []
        if not named:
            return
        before = [burst.attempt.estimates.channels[burst.place] for burst in named]
        channels = part.kind.senders.refine(before, [burst.sender or "" for burst in named], part.fit.modes)
        values, edges = _joined([burst.values for burst in named])
        held = part.attempt.held._replace(edges=edges, rows=part.kind.format.waveform.rows(places_in(edges)))
        final = Attempt(held, part.attempt.estimates._replace(values=values, channels=channels), ())
        self._equalize(part.kind, final)
        for place, burst in enumerate(named):
            burst.attempt, burst.place = final, place

    def _describe(self, burst: Burst, meter: BurstMeter) -> None:
        assert self._paths
        given, own = burst.synchronised, burst.measures
        length = given.values.shape[1] * meter.symbol_len
        delays, powers, sparse, spread = self._paths.of(
            burst.sender, given.sample, length, lambda: meter.paths(given.values, own.response, own.noise_variance)
        )
        burst.statistics = ChannelStatistics(
            delays,
            powers,
            sparse,
            own.signal_power,
            own.noise_variance,
            spread,
            np.nan,
            meter.delays,
            own.profile_powers,
        )


def _attempt(
    bursts: Sequence[Symbols], values: ComplexArray, held: Allocation, kind: Kind, fit: TrainingFit,
    estimator: Estimator, number: int,
) -> Attempt:  # fmt: skip
    found = estimator.estimate(values, held, fit, number)
    return Attempt(held, found, measure(bursts, held, found, kind.meter))


def _joined(values: Sequence[ComplexArray]) -> tuple[ComplexArray, IntArray]:
    """Return all the bursts' values[rx, symbol, fft_len] in one, and the edges between them."""
    return np.concatenate(values, axis=1, dtype=np.complex64), np.cumsum([0, *[own.shape[1] for own in values]])


def _heads(values: ComplexArray, edges: IntArray, waveform: Waveform) -> ComplexArray:
    """Each burst's training, as [burst, rx, symbol, fft_len]."""
    return values.take(edges[:-1, None] + np.arange(waveform.training_symbols), axis=1).swapaxes(0, 1)


def _have_failures(bursts: Sequence[Burst]) -> BoolArray:
    return np.array([burst.passed < len(burst.frames) for burst in bursts])


def _unsure(attempt: Attempt) -> BoolArray:
    """Which bursts had a resource element too noisy for a safe decision."""
    assert attempt.noise is not None
    noise = attempt.noise.reshape(len(attempt.noise), -1)
    worst = np.maximum.reduceat(noise, attempt.held.edges[:-1] * attempt.noise.shape[2], axis=1).max(axis=0)
    distances = {key: abs(axes[0].real).min() for key, axes in {id(own): own for own in attempt.held.axes}.items()}
    return worst > (SAFE_NOISE * np.array([distances[id(axes)] for axes in attempt.held.axes])) ** 2


def _misfit(burst: Burst) -> float:
    return float(np.log(burst.measures.noise_variance).sum())
