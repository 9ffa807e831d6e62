"""The stage from symbols to their channel. It adapts to the waveform as found.

What it gives does not depend on how many batches a run holds, or on how many runs come at once.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, ClassVar

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.channel import ChannelBatch
from sparsechan.equalization.equalizer import Equalizers
from sparsechan.estimation.grid import make_estimator
from sparsechan.estimation.joint.estimator import JointEstimator
from sparsechan.estimation.methods.lookup import Method
from sparsechan.estimation.pilots import PilotLayout
from sparsechan.link.bursts import HeaderEstimator
from sparsechan.link.feedback import Attempt
from sparsechan.link.neighbours import BroadcastCanceller
from sparsechan.link.run import Run
from sparsechan.link.stamps import FrameTag
from sparsechan.link.tallies import ChannelTally, Publish
from sparsechan.standards import has_headers
from sparsechan.waveform import Waveform

# Finishes an estimate that needs the decoder's bits, and so gives the runs their resource elements and frames too.
# It takes the equalizers to use, and whether the channels are wanted.
Feedback = Callable[[Equalizers | None, bool], None]


def make_estimation(waveform: Waveform, *arguments: Any, **options: Any) -> "Estimation":
    return (BurstEstimation if has_headers(waveform) else Estimation)(waveform, *arguments, **options)


class Estimation:
    """The last arguments are those of `estimate_grid`. `corrected` is the latest frame, if it improves on its tag."""

    gathers = False  # Whether it gains from taking many runs at once.
    _factory: ClassVar[Callable[..., Any]] = staticmethod(make_estimator)

    def __init__(
        self, waveform: Waveform, antennas: int, report_interval: float, publish: Publish, method: Method = "auto",
        lookahead: int | None = None, decision_directed: bool = False, **options: Any,
    ) -> None:  # fmt: skip
        make = type(self)._factory
        self._make = partial(make, antennas=antennas, lookahead=lookahead, decision_directed=decision_directed)
        self._waveform, self._wanted = waveform, (method, options)
        self._first = self._made_with = self._wanted
        self._estimator, self._has_run = self._make(waveform, method=method, **options), False
        self._lookaheads, self._canceller = {waveform: self._estimator.lookahead}, BroadcastCanceller(antennas)
        self._layout = lru_cache(maxsize=1)(PilotLayout)
        self.tally = ChannelTally(antennas, report_interval, publish)
        self.corrected: FrameTag | None = None

    def set_method(self, method: Method, **options: Any) -> None:
        """Another thread may call this. The method is checked at once, and learns afresh from the next run on.

        The one that came first gets its own options back, unless there are others.
        """
        options = options or (self._first[1] if method == self._first[0] else {})
        self._make(self._waveform, method=method, **options)
        self._wanted = method, options

    def lookahead(self, waveform: Waveform) -> int:
        """A batch of that waveform has one symbol more than this."""
        if waveform not in self._lookaheads:
            self._lookaheads = {waveform: self._make(waveform, method=self._first[0], **self._first[1]).lookahead}
        return self._lookaheads[waveform]

    def extract(self, runs: Sequence[Run]) -> None:
        """Give the runs their `pilots`, as the pilot extractor block does."""
        for run in runs:
            run.pilots = self._layout(run.frame.waveform).extract(run.symbols.values, run.symbols.first)

    def estimate(self, runs: Sequence[Run]) -> Feedback | None:
        """Give the runs their `channels`, or return what will."""
        for run in runs:
            self._estimate(run)
        return None

    def _current(self, waveform: Waveform) -> Any:
        """The estimator for that waveform, by the method that is now wanted."""
        if waveform is not self._waveform or self._wanted is not self._made_with:
            self._waveform, self._made_with, self._has_run = waveform, self._wanted, False
            self._estimator = self._make(waveform, method=self._made_with[0], **self._made_with[1])
        return self._estimator

    def _estimate(self, run: Run) -> None:
        run.received = symbols = run.symbols
        estimator, waveform, place = self._current(run.frame.waveform), run.frame.waveform, symbols.first
        if symbols.resumed and self._has_run:
            estimator.interrupt()
        self._has_run = True
        if joint := isinstance(estimator, JointEstimator):
            estimator.canceller, self._canceller.overheard = self._canceller, run.neighbours
        run.channels = _without_silence(estimator.update(run.pilots, symbols.values, place), symbols.values, waveform)
        for channel in run.channels:
            self.tally.add(channel.statistics, channel.symbols, run.frame.time_of(place), waveform.beam_of(place))
            place += channel.symbols
        if joint:
            self.tally.pauses = estimator.wanted.pauses
            if estimator.cleaned is not symbols.values:
                run.symbols = replace(symbols, values=np.asarray(estimator.cleaned))


class BurstEstimation(Estimation):
    """For bursts with headers, which say where the pilots are. One burst is too little work for a call."""

    gathers = True
    _factory = HeaderEstimator

    def lookahead(self, waveform: Waveform) -> int:
        return HeaderEstimator.lookahead

    def extract(self, runs: Sequence[Run]) -> None:
        """The estimator reads the symbols themselves."""

    def estimate(self, runs: Sequence[Run]) -> Feedback | None:
        """A burst that is cut before its header gets no channel."""
        estimator, whole = self._current(self._waveform), list(filter(_has_its_start, runs))
        for run in whole:
            run.symbols.values = np.asarray(run.symbols.values)  # A block has one array for each antenna.
        return partial(self._finish, estimator, estimator.estimate([run.symbols for run in whole]), whole)

    def _finish(
        self, estimator: HeaderEstimator, attempts: list[Attempt], runs: list[Run], equalizers: Equalizers | None,
        wanted: bool,
    ) -> None:  # fmt: skip
        if not (found := estimator.detect(attempts, equalizers, refine=wanted)):
            return
        snrs, tags = [burst.figures.antennas_snr_db for burst in found], [run.frame for run in runs]
        self.tally.add_bursts(snrs, tags, lambda at: found[at].statistics)
        self.corrected = replace(found[-1].tagged(tags[-1]), waveform=self._waveform)
        for burst, run in zip(found, runs, strict=True):
            burst.fill(run, wanted)


def _has_its_start(run: Run) -> bool:
    symbols = run.symbols
    return not symbols.first and len(symbols.values[0]) >= symbols.waveform.training_symbols + (symbols.header is None)


def _without_silence(channels: list[ChannelBatch], symbols: ComplexArray, waveform: Waveform) -> list[ChannelBatch]:
    """Symbols that one antenna lacks are zeros. Their channel is then zero at once, so that the others decide."""
    column = waveform.fft_len // 2 + waveform.carriers.item(0)
    if len(symbols) == 1 or all(own[:, column].all() for own in symbols):
        return channels
    heard, done, result = np.array([own.any(axis=1) for own in symbols]), 0, []
    for channel in channels:
        result.append(replace(channel, weights=channel.weights * heard[:, None, done : done + channel.symbols, None]))
        done += channel.symbols
    return result
