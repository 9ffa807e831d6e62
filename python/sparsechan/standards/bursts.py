"""Receivers for the standards whose bursts say their own length. Sync, estimate and decoding then form one loop."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.equalization.equalizer import Equalizer
from sparsechan.estimation.burst import BurstEstimate, Content, HoldingEstimator, TrackingEstimator
from sparsechan.estimation.burst_prior import BurstPrior, TrainingFit
from sparsechan.estimation.burst_statistics import BurstStatistics
from sparsechan.estimation.methods.lookup import Method
from sparsechan.estimation.results import ChannelBatch
from sparsechan.kernel.burst_training import combine_early
from sparsechan.standards import standard_named
from sparsechan.standards.interface import Frame, Standard
from sparsechan.sync.burst_capture import Capture
from sparsechan.sync.burst_stream import BurstStream, Outcome, Reading
from sparsechan.sync.interface import Symbols
from sparsechan.waveform import Waveform

# A burst that no checksum vouches for is reported only if its training matched this much better than noise can.
CERTAIN_SCORE = 1.5


@dataclass(frozen=True)
class Burst:
    """One burst: its symbols, their channel, the equalized cells[1, symbol, fft_len] with their noise, and its frame.

    If the payload could not be read, the symbols end with the header.
    """

    symbols: Symbols
    channel: ChannelBatch
    cells: ComplexArray
    noise: FloatArray
    frame: Frame


@dataclass(frozen=True)
class Attempt:
    """An estimate, and the cells[1, symbol, fft_len] and their noise that it gives."""

    estimate: BurstEstimate
    cells: ComplexArray
    noise: FloatArray


class BurstReceiver(BurstStream[Burst]):
    """What such receivers share. `push`, `interrupt` and `flush` are a synchroniser's, but return whole bursts.

    `method` and `options` are as for `estimate_grid`; all methods but `auto` use the training alone. Without
    `statistics` the channels carry none, which saves time.
    """

    settling = 0  # How many of the training symbols are sent while the receiver's gain may still change.

    def __init__(
        self,
        waveform: Waveform,
        antennas: int,
        method: Method = "auto",
        equalizer: str = "auto",
        statistics: bool = True,
        **options: Any,
    ) -> None:
        super().__init__(waveform, antennas, self.read, self.settling)
        self.waveform, self._prior = waveform, BurstPrior(waveform, self.settling)
        self._statistics = BurstStatistics(waveform, self.antennas) if statistics else None
        self._known = waveform.pilots[0, :0]
        self.set_method(method, **options)
        self.set_equalizer(equalizer)

    def set_method(self, method: Method, **options: Any) -> None:
        if method == "auto" and options:
            raise ValueError(f"auto takes no options on {self.waveform.name}, so leave out {', '.join(options)}")
        self._estimator = (
            TrackingEstimator(self.waveform)
            if method == "auto"
            else HoldingEstimator(self.waveform, self.antennas, self.settling, method, **options)
        )

    def set_equalizer(self, equalizer: str) -> None:
        self._equalizer = Equalizer(self.waveform, self.antennas, equalizer)

    def read(self, capture: Capture) -> Reading[Burst]:
        """Read one burst."""
        raise NotImplementedError

    def known(self, count: int) -> ComplexArray:
        """Return the training and the pilots [symbol, fft_len] of a burst of `count` symbols."""
        return self._pilots(count).copy()

    def fit(self, head: ComplexArray) -> TrainingFit:
        return self._prior.fit(head)

    def matched(self, values: ComplexArray, symbol: int, fit: TrainingFit) -> ComplexArray:
        """Combine the antennas for an early symbol, on the training alone. The result [fft_len] is scaled as an LLR."""
        return combine_early(values[:, symbol], self._pilots(symbol + 1)[symbol], fit.response, fit.noise)

    def attempts(self, values: ComplexArray, fit: TrainingFit, content: Content) -> Iterator[Attempt]:
        """Estimate and equalize, in as many ways as the method has, the most promising first."""
        return map(self._equalized, self._estimator.estimates(values, content, fit))

    def improved(self, attempt: Attempt, fit: TrainingFit, content: Content) -> Attempt | None:
        """Try again with more of the `content` known, if the method can use that."""
        if not isinstance(estimator := self._estimator, TrackingEstimator):
            return None
        return self._equalized(estimator.improve(attempt.estimate, content, fit))

    def header_only(
        self, capture: Capture, fit: TrainingFit, content: Content, frame: Frame, symbols: int | None = None
    ) -> Outcome[Burst] | None:
        """Report a burst of which only the start can be read. `symbols` is its whole length, if that is known."""
        if capture.sighting.score < CERTAIN_SCORE:
            return None
        attempt = next(self.attempts(capture.values(len(content.known)), fit, content))
        return self.outcome(capture, attempt, frame, symbols)

    def outcome(self, capture: Capture, attempt: Attempt, frame: Frame, symbols: int | None = None) -> Outcome[Burst]:
        """Learn from a burst, and report it."""
        estimate, count = attempt.estimate, attempt.cells.shape[1]
        self._prior.learn(estimate.response(self.settling), estimate.noise)
        channel = estimate.channel
        if self._statistics:
            time = capture.sighting.start / self.waveform.sample_rate
            channel = replace(channel, statistics=self._statistics.describe(estimate, time))
        span = max(capture.end(count) - capture.end(self.settling + 1), 1)
        found = capture.symbols(estimate.values, estimate.phase / (2 * np.pi * span), 1e6 * estimate.delay / span)
        return Outcome(Burst(found, channel, attempt.cells, attempt.noise, frame), symbols or count, frame.crc_ok)

    def _equalized(self, estimate: BurstEstimate) -> Attempt:
        return Attempt(estimate, *self._equalizer.equalize(estimate.values, estimate.channel))

    def _pilots(self, count: int) -> ComplexArray:
        if count > len(self._known):
            self._known = self.waveform.pilots[0, self.waveform.rows(np.arange(2 * count))]
            self._known[: self.settling] = 0
        return self._known[:count]


@dataclass(frozen=True)
class PcapFormat:
    """A pcap link type, and what makes such a packet of a frame's payload and fields."""

    link_type: int
    wrap: Callable[[bytes, Mapping[str, Any]], bytes]


@dataclass(frozen=True, kw_only=True)
class BurstStandard(Standard):
    """A standard with a `receiver` of its own."""

    receiver: type[BurstReceiver]
    pcap: PcapFormat | None = None


class ReceiverSynchroniser:
    """A burst receiver as a plain synchroniser, which gives each burst's symbols in one piece."""

    def __init__(self, waveform: Waveform, antennas: int) -> None:
        receiver = burst_receiver(waveform, antennas, statistics=False)
        assert receiver is not None
        self._receiver = receiver

    def push(self, samples: ComplexArray) -> list[Symbols]:
        return [burst.symbols for burst in self._receiver.push(samples)]

    def interrupt(self, lost: int | None) -> list[Symbols]:
        return [burst.symbols for burst in self._receiver.interrupt(lost)]

    def flush(self) -> list[Symbols]:
        return self.interrupt(None)


def burst_receiver(waveform: Waveform, antennas: int, method: Method = "auto", **options: Any) -> BurstReceiver | None:
    """Make the receiver of a waveform whose standard has one. The arguments are BurstReceiver's."""
    standard = standard_named(waveform.standard)
    return standard.receiver(waveform, antennas, method, **options) if isinstance(standard, BurstStandard) else None
