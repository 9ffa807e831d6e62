"""All stages in a row: a radio's samples in; runs of channel estimates, equalized symbols and decoded frames out."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.checks import MAX_ANTENNAS, whole_number
from sparsechan.estimation.interface import batch_length, whole_batches
from sparsechan.estimation.methods.lookup import Method, method_name
from sparsechan.estimation.results import ChannelBatch
from sparsechan.kernel.threads import thread_count
from sparsechan.link.neighbours import Overheard
from sparsechan.link.pipeline import Pipeline
from sparsechan.link.stages import Decoding, Equalization, Estimation
from sparsechan.link.stamps import FrameTag
from sparsechan.link.stream import RadioStream
from sparsechan.link.summary import summarise
from sparsechan.link.tallies import Publish
from sparsechan.standards import standard_named
from sparsechan.standards.interface import Frame
from sparsechan.sync.interface import Symbols
from sparsechan.waveform import Waveform

TOPICS = ("sync", "paths", "evm", "frames")


@dataclass
class Run:
    """Consecutive batches of one frame, with what the stages have made of them so far.

    cells[stream, symbol, fft_len] are the equalized resource elements, and `noise` their variances. What `neighbours`
    are known to send is taken out of `symbols`, but not of `received`.
    """

    symbols: Symbols
    frame: FrameTag
    channels: list[ChannelBatch] = field(init=False)
    cells: ComplexArray = field(init=False)
    noise: FloatArray = field(init=False)
    frames: list[Frame] = field(init=False)
    neighbours: list[Overheard] = field(init=False, default_factory=list)
    received: Symbols = field(init=False)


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
        options |= {"lookahead": lookahead, "decision_directed": decision_directed}
        self._make_stages(waveform, antennas, report_interval, paths, evm, frames, **options)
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

    def _make_stages(
        self, waveform: Waveform, antennas: int, interval: float, paths: Publish, evm: Publish, frames: Publish,
        **options: Any,
    ) -> None:  # fmt: skip
        self._estimation = Estimation(waveform, antennas, interval, paths, self.method, **options)
        self._equalization = Equalization(waveform, antennas, interval, evm, self.equalizer)
        self._decoding = Decoding(frames)
        self.tallies = self._estimation.tally, self._equalization.tally, self._decoding.tally
        # A burst is too little work to be worth a change of thread.
        threads = 0 if waveform.burst else thread_count() - 1
        self.pipeline: Pipeline[Any] = Pipeline([self._estimate, self._detect], threads)

    def _taken(self) -> None:
        """The synchroniser has given all that it has for now."""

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
        self.end_batch()
        stop = done + whole_batches(symbols.first + done, count - done, frame.symbols, lookahead)
        if stop > done:
            self.pipeline.put(Run(symbols.part(done, stop), frame))
        if stop < count:
            self._waiting = Run(symbols.part(stop, count), frame)

    def _estimate(self, run: Run) -> None:
        run.received = symbols = run.symbols
        cleaned, run.channels, run.neighbours = self._estimation.estimate(
            symbols.values, run.frame, symbols.first, symbols.resumed
        )
        if cleaned is not symbols.values:
            run.symbols = replace(symbols, values=np.asarray(cleaned))

    def _detect(self, run: Run) -> None:
        symbols = run.symbols
        needed = None if self.wants_cells() else self._decoding.needed(symbols.waveform)
        run.cells, run.noise = self._equalization.equalize(
            symbols.values, run.channels, run.frame, symbols.first, needed=needed
        )
        run.frames = self._decoding.decode(run.cells, run.noise, run.frame, symbols.first)
        for decoded in run.frames if symbols.waveform.constellation is None else ():
            self._equalization.tally.add_measured(decoded.fields.get("evm"), run.frame.start)
        self._deliver(run)
