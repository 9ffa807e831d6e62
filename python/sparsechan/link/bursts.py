"""The estimator for bursts whose headers say what they hold. One burst is too little work, so it takes many at once.

The header names the waveform and becomes the allocation, in which decided data are observations beside the pilots.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np

from sparsechan.equalization.equalizer import Equalizers
from sparsechan.estimation.bursts.estimator import BurstEstimator
from sparsechan.estimation.bursts.statistics import RecentPaths
from sparsechan.estimation.methods.lookup import Method
from sparsechan.link.feedback import Attempt, Burst, joined, with_feedback
from sparsechan.standards import burst_format
from sparsechan.standards.bursts import BurstFormat, Headers
from sparsechan.sync.interface import Symbols
from sparsechan.waveform import Waveform


class HeaderEstimator:
    """`estimate` and then `detect`, perhaps in two threads. The arguments are those of `make_estimator`."""

    lookahead = 2048  # Wi-Fi's longest burst has 1540 symbols, and the stock link's on 16 subcarriers is no longer.

    def __init__(
        self, waveform: Waveform, antennas: int, method: Method = "auto", lookahead: int | None = None,
        decision_directed: bool = False, **options: Any,
    ) -> None:  # fmt: skip
        name = waveform.name
        if lookahead is not None:
            raise ValueError(f"{name} is estimated a whole burst at a time, so leave `lookahead` out")
        if decision_directed and method != "auto":
            raise ValueError(f"on {name} only auto learns from decisions; use it, or leave decision_directed off")
        self._format = cache(burst_format)
        self._estimator = cache(
            lambda own, rough: BurstEstimator(self._format(own).training, antennas, method, rough, **options)
        )
        self._estimator(waveform, False)
        self._equalizers = Equalizers(waveform, antennas, "auto")
        self._reader, self._paths = self._format(waveform).reader(waveform, antennas), RecentPaths(waveform.sample_rate)

    def estimate(self, bursts: Sequence[Symbols]) -> list[Attempt]:
        """The first attempt, for each group that shares a waveform and a prior."""
        attempts, bursts = [], [own if own.header else self._reader.label(own) for own in bursts]
        for layout, estimator, places, headers in self._sorted(bursts):
            while places:
                room = estimator.room
                own = [bursts[at] for at in places[:room]]
                values, edges = joined([burst.values for burst in own])
                found = estimator.estimate(values, held := layout.allocate(headers[:room], edges))
                attempts.append(Attempt(layout, estimator, places[:room], own, headers[:room], held, found))
                places, headers = places[room:], headers[room:]
        return attempts

    def detect(
        self, attempts: Sequence[Attempt], equalizers: Equalizers | None = None, refine: bool = True, paths: bool = True
    ) -> list[Burst]:
        """As `with_feedback`, for all bursts in their order. Without `paths` they have no statistics."""
        found, equalizers = dict[int, Burst](), equalizers or self._equalizers
        for first in attempts:
            found.update(
                zip(first.places, with_feedback(first, equalizers.get(first.format.waveform), refine), strict=True)
            )
        ordered = [found[place] for place in range(len(found))]
        for burst in ordered if paths else ():
            given, symbol_len = burst.synchronised, burst.measures.meter.symbol_len
            length = given.values.shape[1] * symbol_len
            burst.paths = self._paths.of(burst.sender, given.sample, length, burst.resolve_paths)
        return ordered

    def _sorted(self, bursts: Sequence[Symbols]) -> Iterator[tuple[BurstFormat, BurstEstimator, list[int], Headers]]:
        """Yield each kind of burst with its places among the `bursts`, and their headers."""
        by_waveform = defaultdict(list)
        for place, burst in enumerate(bursts):
            by_waveform[burst.waveform].append(place)
        for waveform, places in by_waveform.items():
            layout, values = self._format(waveform), [bursts[at].values for at in places]
            counts = np.array([own.shape[1] for own in values])
            headers = layout.headers([bursts[at].header or b"" for at in places], counts)
            rough = headers["steered"].copy()
            if len(steered := np.flatnonzero(rough)):
                heads = np.array([values[at][:, : waveform.training_symbols] for at in steered])
                rough[steered] = self._estimator(waveform, False).are_rough(heads)
            for is_rough in set(rough.tolist()):
                chosen = rough == is_rough
                yield layout, self._estimator(waveform, is_rough), np.compress(chosen, places).tolist(), headers[chosen]
