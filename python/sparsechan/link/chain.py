"""All stages in a row: a radio's samples in; runs of channel estimates, equalized symbols and decoded frames out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sparsechan.checks import MAX_ANTENNAS, whole_number
from sparsechan.estimation.interface import batch_length, whole_batches
from sparsechan.estimation.methods.lookup import Method, method_name
from sparsechan.kernel.threads import thread_count
from sparsechan.link.detection import Decoding, Equalization
from sparsechan.link.estimation import Feedback, make_estimation
from sparsechan.link.pipeline import Pipeline
from sparsechan.link.run import Run
from sparsechan.link.stamps import FrameTag
from sparsechan.link.stream import RadioStream
from sparsechan.link.summary import summarise
from sparsechan.standards import standard_named
from sparsechan.sync.interface import Symbols
from sparsechan.waveform import Waveform

TOPICS = ("sync", "paths", "evm", "frames")


@dataclass
class _Work:
    """What goes from stage to stage: some `runs`, and what is left to do of their estimates."""

    runs: list[Run]
    feedback: Feedback | None = None


class Chain:
    """Push samples into `stream`. It calls `deliver` with each finished run, and `report` with a topic and a message.

    Both are called from other threads while the `pipeline` is started. The other arguments are Receiver's.
    """

    def __init__(
        self, waveform: Waveform, antennas: int, deliver: Callable[[Run], None], report: Callable[[str, Any], None], *,
        input_rate: float | None = None, method: Method = "auto", equalizer: str = "auto", report_interval: float = 0.1,
        lookahead: int | None = None, decision_directed: bool = False, front_end: bool = True, **options: Any,
    ) -> None:  # fmt: skip
        antennas = whole_number("the number of receive antennas", antennas, 1, MAX_ANTENNAS)
        sync, paths, evm, frames = (partial(report, topic) for topic in TOPICS)
        self.method, self.equalizer, self._deliver = method, equalizer, deliver
        self.wants_runs: Callable[[], bool] = lambda: True  # If not, the chain may spare itself their delivery.
        self.wants_cells: Callable[[], bool] = lambda: True  # If not, it equalizes only what is decoded.
        self._waiting: Run | None = None  # The start of a batch.
        self._ready: list[Run] = []
        self._estimation = make_estimation(
            waveform, antennas, report_interval, paths, method, lookahead, decision_directed, **options
        )
        self._equalization = Equalization(waveform, antennas, report_interval, evm, equalizer)
        self._decoding = Decoding(frames)
        self.tallies = self._estimation.tally, self._equalization.tally, self._decoding.tally
        # A single burst is too little work to be worth a change of thread. Pilots are taken out in the synchroniser's,
        # whose cache holds the symbols.
        threads = 0 if waveform.burst and not self._estimation.gathers else min(thread_count() - 1, 2)
        self.pipeline: Pipeline[_Work] = Pipeline([self._extract, self._estimate, self._detect], threads)
        make_ledger = standard_named(waveform.standard).ledger
        self.ledger = self.tallies[2].ledger = make_ledger() if make_ledger else None
        self.stream = RadioStream(waveform, antennas, input_rate, self._take, sync, self._put, front_end)

    def set_method(self, method: Method, **options: Any) -> None:
        self._estimation.set_method(method, **options)
        self.method = method

    def set_equalizer(self, equalizer: str) -> None:
        self._equalization.set_method(equalizer)
        self.equalizer = equalizer

    def flush(self) -> None:
        """Say that the stream has ended."""
        self.stream.flush()
        self.end_batch()

    def end_batch(self) -> None:
        """Go on with the symbols that wait for the rest of their batch, which will not come."""
        run, self._waiting = self._waiting, None
        self._ready += [run] if run else []
        self._put()

    def summary(self, recent: bool = False) -> dict[str, Any]:
        names = {"method": method_name(self.method), "equalizer": self.equalizer}
        return summarise(self.stream, self._estimation.corrected or self.stream.latest, *self.tallies, recent) | names

    def _take(self, symbols: Symbols, frame: FrameTag) -> None:
        """Cut what the synchroniser gives into runs of whole batches."""
        lookahead, count, done = self._estimation.lookahead(symbols.waveform), symbols.values.shape[1], 0
        if self._waiting and self._waiting.frame is frame:
            start = self._waiting.symbols
            missing = batch_length(start.first, frame.symbols, lookahead) - start.values.shape[1]
            done = min(missing, count)
            self._waiting.symbols = replace(start, values=np.hstack([start.values, symbols.values[:, :done]]))
            if done < missing:
                return
        if self._waiting:
            self.end_batch()
        stop = done + whole_batches(symbols.first + done, count - done, frame.symbols, lookahead)
        if stop > done:
            self._ready.append(Run(symbols.part(done, stop), frame))
        if stop < count:
            self._waiting = Run(symbols.part(stop, count), frame)
        if not self._estimation.gathers:
            self._put()

    def _put(self) -> None:
        runs, self._ready = self._ready, []
        if runs:
            self.pipeline.put(_Work(runs))

    def _extract(self, work: _Work) -> None:
        self._estimation.extract(work.runs)

    def _estimate(self, work: _Work) -> None:
        work.feedback = self._estimation.estimate(work.runs)

    def _detect(self, work: _Work) -> None:
        equalization, decoding = self._equalization, self._decoding
        if work.feedback:
            work.feedback(equalization.equalizers, self.wants_runs())
        for run in work.runs:
            values, frame, first = run.symbols.values, run.frame, run.symbols.first
            if not work.feedback:
                needed = None if self.wants_cells() else decoding.needed(frame.waveform)
                run.cells, run.noise = equalization.equalize(values, run.channels, frame, first, needed=needed)
                run.frames = decoding.decode(run.cells, run.noise, frame, first)
            equalization.measure(run.cells, run.noise, run.channels, frame, first)
            decoding.count(run.frames, frame)
            if frame.waveform.constellation is None:  # Then only the decoder knows the EVM; a burst has one for all.
                for decoded in run.frames[:1] if frame.waveform.burst else run.frames:
                    equalization.tally.add_measured(decoded.fields.get("evm"), frame.start)
            if run.channels:
                self._deliver(run)
