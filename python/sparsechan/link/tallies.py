"""What the stages count as they run, for their messages and for the receiver's summary."""

import math
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from operator import add, itemgetter
from typing import Any, NamedTuple

import numpy as np

from sparsechan.arrays import FloatArray
from sparsechan.checks import quantity
from sparsechan.equalization.demapper import evm
from sparsechan.estimation.joint.pauses import Pauses
from sparsechan.estimation.results import ChannelStatistics
from sparsechan.link.stamps import FrameTag, RadioTime
from sparsechan.standards.interface import Frame, Ledger
from sparsechan.waveform import Waveform

EVM_INTERVAL_S = 0.004  # One symbol in this long is measured, which costs a few percent of a core.
SUMMED_AT_ONCE = 256  # Statistics, of which each burst has its own.
MOST_SENDERS, SENDER_FIELDS = 256, ("power_db", "snr_db", "carrier_offset_hz")
_sender_fields = itemgetter(*SENDER_FIELDS)

Publish = Callable[[Any], None]
Streams = np.ndarray | Sequence[np.ndarray]


class Metronome:
    """Says when `interval` seconds of signal have passed. The wall clock plays no part."""

    def __init__(self, interval: float) -> None:
        self._interval = quantity("report_interval", interval, "s")
        if self._interval < 0:
            raise ValueError(f"report_interval must be 0 or more seconds, not {interval}")
        self._last: RadioTime | None = None

    def due(self, time: RadioTime) -> bool:
        # Batches often last exactly a fraction of the interval, and rounding must not decide.
        if self._last is not None and 0 <= time.since(self._last) < self._interval * 0.999:
            return False
        self._last = time
        return True


def decibels(ratio: FloatArray) -> FloatArray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return 10 * np.log10(np.asarray(ratio, float))


def snr_db(statistics: "ChannelStatistics | BeamSums") -> FloatArray:
    with np.errstate(invalid="ignore"):
        return decibels(statistics.signal_power) - decibels(statistics.noise_variance)


class BeamSums(NamedTuple):
    """A beam's signal_power[rx] and noise_variance[rx], summed over so many `batches`, and its latest statistics."""

    batches: int
    signal_power: FloatArray
    noise_variance: FloatArray
    latest: ChannelStatistics


class ChannelTally:
    """Keeps the latest `statistics` and each antenna's mean SNR, and publishes `paths` messages."""

    def __init__(self, antennas: int, interval: float, publish: Publish) -> None:
        self.statistics: ChannelStatistics | None = None
        self.pauses: Pauses | None = None
        self._metronome, self._publish = Metronome(interval), publish
        self._earlier = (np.zeros(antennas), np.zeros(antennas))  # The sum of the SNRs over symbols, and their count.
        self._recent: list[ChannelStatistics] = []  # Not in those sums yet, with the number of symbols that had each.
        self._symbols: list[int] = []
        self._beams: dict[int, BeamSums] = {}
        self._lock = threading.Lock()

    def add(self, statistics: ChannelStatistics | None, symbols: int, time: RadioTime, beam: int | None = None) -> None:
        if statistics is None:
            return
        with self._lock:
            if beam is not None:
                count, signal, noise, _ = self._beams.get(beam, (0, 0, 0, None))
                powers = signal + statistics.signal_power, noise + statistics.noise_variance
                self._beams[beam] = BeamSums(count + 1, *powers, statistics)
            if statistics is not self.statistics:
                if len(self._recent) >= SUMMED_AT_ONCE:
                    self._earlier, self._recent, self._symbols = self._sums(), [], []
                self.statistics = statistics
                self._recent.append(statistics)
                self._symbols.append(0)
            self._symbols[-1] += symbols
        if self._metronome.due(time):
            self._report(statistics, time)

    def add_bursts(
        self, snrs_db: Sequence[Sequence[float]], tags: Sequence[FrameTag], statistics: Callable[[int], Any]
    ) -> None:
        """As `add` for each of some bursts, whose `statistics` are asked for by their place, and only if needed."""
        snrs, symbols, latest = np.array(snrs_db), [tag.symbols for tag in tags], statistics(len(tags) - 1)
        with self._lock:
            self._earlier, self.statistics = _with_snrs(self._earlier, snrs, symbols), latest
        for place, tag in enumerate(tags):
            if self._metronome.due(tag.time):
                self._report(statistics(place), tag.time)

    def _report(self, statistics: ChannelStatistics, time: RadioTime) -> None:
        names = ("delays", "powers", "sparse", "delay_spread", "doppler_spread", "noise_variance")
        self._publish({"time": time, "snr_db": snr_db(statistics), **{n: getattr(statistics, n) for n in names}})

    @property
    def beams(self) -> dict[int, BeamSums]:
        with self._lock:
            return dict(sorted(self._beams.items()))

    @property
    def mean_snr_db(self) -> FloatArray:
        """Averaged in decibels, so that one spike counts for little. NaN for an antenna that never had a signal."""
        with self._lock:
            total, count = self._sums()
        return total / np.where(count, count, np.nan)

    def _sums(self) -> tuple[FloatArray, FloatArray]:
        if not self._recent:
            return self._earlier
        with np.errstate(invalid="ignore"):
            signals = np.array([each.signal_power for each in self._recent])
            snrs = decibels(signals) - decibels(np.array([each.noise_variance for each in self._recent]))
        return _with_snrs(self._earlier, snrs, self._symbols)


def _with_snrs(
    sums: tuple[FloatArray, FloatArray], snrs: FloatArray, symbols: list[int]
) -> tuple[FloatArray, FloatArray]:
    known = np.isfinite(snrs)
    return sums[0] + symbols @ np.where(known, snrs, 0), sums[1] + symbols @ known


class EvmTally:
    """Measures the error vector magnitude on a sample of the symbols, and publishes `evm` messages."""

    def __init__(self, interval: float, publish: Publish) -> None:
        self.latest = math.nan
        self._sampler, self._metronome, self._publish = Metronome(EVM_INTERVAL_S), Metronome(interval), publish
        self._sum, self._count = 0.0, 0
        self._reported = (0.0, 0)

    def add(self, cells: Streams, noise: Streams, row: int, waveform: Waveform, time: RadioTime) -> None:
        """Offer that `row` of `cells[stream][symbol, fft_len]`, with its `noise`."""
        if waveform.constellation is not None and self._sampler.due(time):
            measured = evm([own[row] for own in cells], [own[row] for own in noise], waveform.constellation)
            self.add_measured(measured, time)

    def add_measured(self, measured: float | None, time: RadioTime) -> None:
        if measured is None or not math.isfinite(measured):
            return
        self._sum, self._count = self._sum + measured**2, self._count + 1
        if self._metronome.due(time):
            self.latest = math.sqrt((self._sum - self._reported[0]) / (self._count - self._reported[1]))
            self._reported = self._sum, self._count
            self._publish({"time": time, "evm": self.latest})

    @property
    def mean(self) -> float:
        """The root mean square over the whole stream, or NaN."""
        return math.sqrt(self._sum / self._count) if self._count else math.nan


class TimedFrame(NamedTuple):
    """A decoded frame, and when it started."""

    frame: Frame
    time: RadioTime


class FrameTally:
    """Counts decoded frames, and publishes each. A `ledger` gets them too.

    Those with a field `not_decoded` are counted apart, by that reason.
    """

    def __init__(self, publish: Publish) -> None:
        self.found = self.crc_ok = 0
        self.ledger: Ledger | None = None
        self.by_beam: Counter[tuple[int | None, bool]] = Counter()  # And by whether the checksum passed.
        self.facts: dict[str, Any] = {}  # The latest decoder's.
        self.identities: dict[Waveform, dict[str, Any]] = {}
        self.not_decoded: Counter[str] = Counter()
        self.senders: dict[str, list[float]] = {}  # Each one's frames, and the sums of their SENDER_FIELDS.
        self._publish = publish

    def note(self, waveform: Waveform, decoder: object) -> None:
        """Keep the `facts` and the `identity` of a decoder that has them."""
        self.facts = getattr(decoder, "facts", {})
        if identity := getattr(decoder, "identity", None):
            self.identities[waveform] = identity

    def add(self, frame: Frame, time: RadioTime, beam: int | None = None) -> None:
        fields = frame.fields
        if "not_decoded" in fields:
            self.not_decoded[fields["not_decoded"]] += 1
        else:
            self.by_beam[beam, bool(frame.crc_ok)] += 1
            self.found += 1
            self.crc_ok += bool(frame.crc_ok)
        if "sender" in fields and "power_db" in fields:
            sums = self.senders.get(fields["sender"]) or self._room_for(fields["sender"])
            sums[:] = map(add, sums, (1, *_sender_fields(fields)))
        if self.ledger:
            self.ledger.add(frame, float(time))
        self._publish(TimedFrame(frame, time))

    def _room_for(self, sender: str) -> list[float]:
        if len(self.senders) >= MOST_SENDERS:  # Phones make up a new address for each scan.
            del self.senders[min(self.senders, key=lambda address: self.senders[address][0])]
        return self.senders.setdefault(sender, [0] * (1 + len(SENDER_FIELDS)))
