"""The stages after the synchroniser, for a standard whose bursts say what they hold. Each takes a run of bursts.

The header names the waveform and becomes the allocation, in which decided data are observations beside the pilots.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sparsechan.arrays import ComplexArray, IntArray
from sparsechan.estimation.burst_statistics import RecentPaths
from sparsechan.estimation.methods.lookup import Method
from sparsechan.link.burst_attempts import Attempts, Estimated, joined
from sparsechan.link.burst_kinds import Equalizers, Kind
from sparsechan.link.burst_results import Attempt, Burst
from sparsechan.standards.bursts import Headers
from sparsechan.sync.interface import Symbols
from sparsechan.waveform import Waveform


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
                values, edges = joined([burst.values for burst in own])
                fit = kind.training.fit(_heads(values, edges, own[0].waveform))
                held = kind.format.allocate(headers[:room], edges)
                attempt = Attempt(held, found := estimator.estimate(values, held, fit))
                kind.training.learn(found.response, found.noise)
                parts.append(Estimated(places[:room], own, headers[:room], kind, fit, estimator, attempt))
                places, headers = places[room:], headers[room:]
        return parts

    def detect(self, parts: Sequence[Estimated], refine: bool = True) -> list[Burst]:
        """Equalize and decode. Each burst keeps the attempt in which most frames pass, or else that fits it best.

        With `refine`, one that passed gets a better channel and the same frames: from its bits if the decisions were
        unsure, and from its sender's prior.
        """
        found: dict[int, Burst] = {}
        for part in parts:
            attempts = Attempts(part, self._equalizers[part.kind.format.waveform])
            found.update(zip(part.places, attempts.best(refine), strict=True))
        ordered = [found[place] for place in range(len(found))]
        if self._paths:
            for burst in ordered:
                given, symbol_len = burst.synchronised, burst.measures.meter.symbol_len
                length = given.values.shape[1] * symbol_len
                burst.paths = self._paths.of(burst.sender, given.sample, length, burst.resolve_paths)
        return ordered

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
                training = joined([values[at][:, : waveform.training_symbols] for at in steered])
                rough[steered] = kind.flat.are_rough(_heads(*training, waveform))
            for is_rough in set(rough.tolist()):
                chosen = rough == is_rough
                yield self._kind(waveform, is_rough), np.compress(chosen, places).tolist(), headers[chosen]


def _heads(values: ComplexArray, edges: IntArray, waveform: Waveform) -> ComplexArray:
    """Each burst's training, as [burst, rx, symbol, fft_len]."""
    return values.take(edges[:-1, None] + np.arange(waveform.training_symbols), axis=1).swapaxes(0, 1)
