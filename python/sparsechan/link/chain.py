"""All stages in a row: a radio's samples in; runs of channel estimates, equalized symbols and decoded frames out."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from sparsechan.checks import MAX_ANTENNAS, whole_number
from sparsechan.estimation.interface import batch_length, whole_batches
from sparsechan.estimation.methods.lookup import Method, method_name
from sparsechan.estimation.pilots import PilotLayout
from sparsechan.kernel.threads import thread_count
from sparsechan.link.feedback import Attempt
from sparsechan.link.pipeline import Pipeline
from sparsechan.link.run import Run
from sparsechan.link.stages import Decoding, Equalization, Estimation
from sparsechan.link.stamps import FrameTag
from sparsechan.link.stream import RadioStream
from sparsechan.link.summary import summarise
from sparsechan.standards import has_headers, standard_named
from sparsechan.sync.interface import Symbols
from sparsechan.waveform import Waveform

TOPICS = ("sync", "paths", "evm", "frames")


@dataclass
class _Bursts:
    """All that the synchroniser gave at once, of a standard whose bursts have headers."""

    symbols: list[Symbols] = field(default_factory=list)
    tags: list[FrameTag] = field(default_factory=list)
    attempts: list[Attempt] = field(default_factory=list)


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
        self._corrected: FrameTag | None = None  # The latest frame, where later stages improve on its offsets.
        self._bursts, self._has_headers = _Bursts(), has_headers(waveform)
        self._estimation = Estimation(
            waveform, antennas, report_interval, paths, method, lookahead, decision_directed, **options
        )
        self._equalization = Equalization(waveform, antennas, report_interval, evm, equalizer)
        self._decoding = Decoding(frames)
        self.tallies = self._estimation.tally, self._equalization.tally, self._decoding.tally
        self._layout = lru_cache(maxsize=1)(PilotLayout)
        # A single burst is too little work to be worth a change of thread. Pilots are taken out in the synchroniser's,
        # whose cache holds the symbols.
        threads = 0 if waveform.burst and not self._has_headers else min(thread_count() - 1, 2)
        self.pipeline: Pipeline[Run | _Bursts] = Pipeline([self._extract, self._estimate, self._detect], threads)
        make_ledger = standard_named(waveform.standard).ledger
        self.ledger = self.tallies[2].ledger = make_ledger() if make_ledger else None
        self.stream = RadioStream(waveform, antennas, input_rate, self._take, sync, self._taken, front_end)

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
        if run:
            self.pipeline.put(run)

    def summary(self, recent: bool = False) -> dict[str, Any]:
        names = {"method": method_name(self.method), "equalizer": self.equalizer}
        return summarise(self.stream, self._corrected or self.stream.latest, *self.tallies, recent) | names

    def _taken(self) -> None:
        """The synchroniser has given all that it has for now."""
        if self._bursts.tags:
            bursts, self._bursts = self._bursts, _Bursts()
            self.pipeline.put(bursts)

    def _take(self, symbols: Symbols, frame: FrameTag) -> None:
        """Cut what the synchroniser gives into runs of whole batches, or gather it if it is a burst with a header."""
        if self._has_headers:
            self._bursts.symbols.append(symbols)
            self._bursts.tags.append(frame)
            return
        lookahead, count, done = self._estimation.lookahead(symbols.waveform), symbols.values.shape[1], 0
        if self._waiting and self._waiting.frame is frame:
            start = self._waiting.symbols
            missing = batch_length(start.first, frame.symbols, lookahead) - start.values.shape[1]
            done = min(missing, count)
            self._waiting.symbols = replace(start, values=np.hstack([start.values, symbols.values[:, :done]]))
            if done < missing:
                return
        self.end_batch()
        stop = done + whole_batches(symbols.first + done, count - done, frame.symbols, lookahead)
        if stop > done:
            self.pipeline.put(Run(symbols.part(done, stop), frame))
        if stop < count:
            self._waiting = Run(symbols.part(stop, count), frame)

    def _extract(self, run: Run | _Bursts) -> None:
        if isinstance(run, Run):
            run.pilots = self._layout(run.frame.waveform).extract(run.symbols.values, run.symbols.first)

    def _estimate(self, run: Run | _Bursts) -> None:
        if isinstance(run, _Bursts):
            run.attempts = self._estimation.headers.estimate(run.symbols)
            return
        run.received = symbols = run.symbols
        cleaned, run.channels, run.neighbours = self._estimation.estimate(
            symbols.values, run.frame, symbols.first, symbols.resumed, run.pilots
        )
        if cleaned is not symbols.values:
            run.symbols = replace(symbols, values=np.asarray(cleaned))

    def _detect(self, run: Run | _Bursts) -> None:
        if isinstance(run, _Bursts):
            self._detect_bursts(run.attempts, run.tags)
            return
        symbols = run.symbols
        needed = None if self.wants_cells() else self._decoding.needed(symbols.waveform)
        run.cells, run.noise = self._equalization.equalize(
            symbols.values, run.channels, run.frame, symbols.first, needed=needed
        )
        run.frames = self._decoding.decode(run.cells, run.noise, run.frame, symbols.first)
        for decoded in run.frames if symbols.waveform.constellation is None else ():
            self._equalization.tally.add_measured(decoded.fields.get("evm"), run.frame.start)
        self._deliver(run)

    def _detect_bursts(self, attempts: list[Attempt], tags: list[FrameTag]) -> None:
        (channels, evm, frames), wanted = self.tallies, self.wants_runs()
        found = self._estimation.headers.detect(attempts, self._equalization.equalizers, refine=wanted)
        channels.add_bursts([burst.figures.antennas_snr_db for burst in found], tags, lambda at: found[at].statistics)
        for burst, tag in zip(found, tags, strict=True):
            for frame in burst.frames:
                frames.add(frame, tag.time)
            if tag.waveform.constellation is None:
                evm.add_measured(burst.frames[0].fields.get("evm"), tag.time)
            else:
                self._equalization.measure(burst.attempt.cells, burst.attempt.noise, burst.span, tag, 0)
            if wanted:
                self._deliver(burst.as_run(tag))
        self._corrected = replace(burst.tagged(tag), waveform=self.stream.waveform)
