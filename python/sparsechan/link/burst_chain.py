"""The chain for a standard whose bursts say what they hold."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from sparsechan.estimation.methods.lookup import Method
from sparsechan.link.bursts import Burst, BurstStages, Estimated
from sparsechan.link.chain import Chain, Run
from sparsechan.link.pipeline import Pipeline, thread_count
from sparsechan.link.stamps import FrameTag
from sparsechan.link.tallies import ChannelTally, EvmTally, FrameTally, Publish
from sparsechan.standards import standard_named
from sparsechan.standards.bursts import BurstStandard
from sparsechan.sync.interface import Symbols
from sparsechan.waveform import Waveform


@dataclass
class _Bursts:
    """All that the synchroniser gave at once. One burst is too little work to be worth a call, or a thread."""

    symbols: list[Symbols] = field(default_factory=list)
    tags: list[FrameTag] = field(default_factory=list)
    parts: list[Estimated] = field(default_factory=list)


class BurstChain(Chain):
    """Each burst is delivered as a run of its own."""

    def set_method(self, method: Method, **options: Any) -> None:
        self._stages.set_method(method, **options)
        self.method = method

    def set_equalizer(self, equalizer: str) -> None:
        self._stages.set_equalizer(equalizer)
        self.equalizer = equalizer

    def _make_stages(
        self, waveform: Waveform, antennas: int, interval: float, paths: Publish, evm: Publish, frames: Publish,
        **options: Any,
    ) -> None:  # fmt: skip
        self._stages = BurstStages(waveform, antennas, self.method, self.equalizer, **options)
        self._tallies = ChannelTally(antennas, interval, paths), EvmTally(interval, evm), FrameTally(frames)
        self.pipeline = Pipeline([self._estimate_bursts, self._detect_bursts], thread_count() - 1)
        self._gathered = _Bursts()

    def _take(self, symbols: Symbols, frame: FrameTag) -> None:
        self._gathered.symbols.append(symbols)
        self._gathered.tags.append(frame)

    def _taken(self) -> None:
        bursts, self._gathered = self._gathered, _Bursts()
        self.pipeline.put(bursts)

    def _estimate_bursts(self, bursts: _Bursts) -> None:
        bursts.parts = self._stages.estimate(bursts.symbols)

    def _detect_bursts(self, bursts: _Bursts) -> None:
        (channels, evm, frames), waveform, wanted = self._tallies, self._stages.waveform, self.wants_runs()
        found = [burst for part in bursts.parts for burst in self._stages.detect(part, refine=wanted)]
        for burst, tag in zip(found, bursts.tags, strict=True):
            channels.add(burst.channel.statistics, tag.symbols, tag.time)
            frames.add(burst.frame, tag.time)
            if waveform.constellation is None:
                evm.add_measured(burst.frame.fields.get("evm"), tag.time)
            # A short burst's middle symbol may be its header, which has a constellation of its own.
            elif tag.symbols > 2 * (waveform.training_symbols + 1):
                evm.add(burst.cells, burst.noise, tag.symbols // 2, waveform, tag.time)
            if wanted:
                self._deliver(_run_of(burst, tag))
        last = bursts.parts[-1]  # Its first attempt, which is the same whether or not runs are wanted.
        self._corrected = _run_of(found[-1]._replace(attempt=last.attempt, place=len(last.bursts) - 1), tag).frame


def _run_of(burst: Burst, tag: FrameTag) -> Run:
    symbols = burst.symbols
    tag = replace(tag, carrier_offset_hz=symbols.carrier_offset_hz, clock_offset_ppm=symbols.clock_offset_ppm)
    run = Run(symbols, tag)
    run.channels, run.cells, run.noise, run.frames = [burst.channel], burst.cells, burst.noise, [burst.frame]
    return run


def chain_for(waveform: Waveform) -> Callable[..., Chain]:
    return BurstChain if isinstance(standard_named(waveform.standard), BurstStandard) else Chain
