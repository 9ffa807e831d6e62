"""The chain for a standard whose bursts say what they hold."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from sparsechan.estimation.methods.lookup import Method
from sparsechan.kernel.threads import thread_count
from sparsechan.link.burst_kinds import has_headers
from sparsechan.link.burst_results import Burst
from sparsechan.link.bursts import BurstStages, Estimated
from sparsechan.link.chain import Chain, Run
from sparsechan.link.pipeline import Pipeline
from sparsechan.link.stamps import FrameTag
from sparsechan.link.tallies import ChannelTally, EvmTally, FrameTally, Publish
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
        self.tallies = ChannelTally(antennas, interval, paths), EvmTally(interval, evm), FrameTally(frames)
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
        (channels, evm, frames), wanted = self.tallies, self.wants_runs()
        found, tags = self._stages.detect(bursts.parts, refine=wanted), bursts.tags
        channels.add_bursts([burst.figures.antennas_snr_db for burst in found], tags, lambda at: found[at].statistics)
        for burst, tag in zip(found, tags, strict=True):
            waveform, time = tag.waveform, tag.time
            for frame in burst.frames:
                frames.add(frame, time)
            if waveform.constellation is None:
                evm.add_measured(burst.frames[0].fields.get("evm"), time)
            # A short burst's middle symbol may be its header, which has a constellation of its own.
            elif tag.symbols > 2 * (waveform.training_symbols + 1):
                evm.add(burst.cells, burst.noise, tag.symbols // 2, waveform, time)
            if wanted:
                self._deliver(_run_of(burst, tag))
        self._corrected = replace(burst.tagged(tag), waveform=self._stages.waveform)


def _run_of(burst: Burst, tag: FrameTag) -> Run:
    run = Run(burst.symbols, burst.tagged(tag))
    run.channels, run.cells, run.noise, run.frames = [burst.channel], burst.cells, burst.noise, burst.frames
    return run


def chain_for(waveform: Waveform) -> Callable[..., Chain]:
    return BurstChain if has_headers(waveform) else Chain
