"""What the burst stages make of a run of bursts, and of each one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.estimation.burst_statistics import BurstMeter
from sparsechan.estimation.decisions.bursts import Allocation, BurstEstimates
from sparsechan.estimation.results import ChannelBatch, ChannelStatistics
from sparsechan.kernel.observe import TINY
from sparsechan.link.stamps import FrameTag
from sparsechan.standards.interface import Frame
from sparsechan.sync.interface import Symbols


class Measures(NamedTuple):
    """Of one burst. The power is that of a sample, and it and the SNR are means over the antennas."""

    power_db: float
    snr_db: float
    carrier_offset_hz: float
    clock_offset_ppm: float
    signal_power: FloatArray
    noise_variance: FloatArray
    profile_powers: FloatArray
    response: ComplexArray


def measure(bursts: Sequence[Symbols], held: Allocation, found: BurstEstimates, meter: BurstMeter) -> list[Measures]:
    """The phase and the timing that the estimator followed after the training correct the CFO and the clock."""
    waveform, (signals, profiles) = bursts[0].waveform, meter.powers(found.response)
    starts = waveform.symbol_starts(np.r_[np.diff(held.edges), waveform.training_symbols] - 1)
    samples = np.where(starts[:-1] > starts[-1], starts[:-1] - starts[-1], np.inf)
    offsets = found.phase / (2 * np.pi * samples) * waveform.sample_rate + [own.carrier_offset_hz for own in bursts]
    levels = signals.mean(axis=1) * len(waveform.carriers) / waveform.fft_len, np.mean(signals / found.noise, axis=1)
    power, snr = 10 * np.log10(np.fmax(levels, TINY))
    figures = (each.tolist() for each in (power, snr, offsets, 1e6 * found.delay / samples))
    return list(map(Measures, *figures, signals, found.noise, profiles, found.response))


def add_measures(frames: Sequence[Frame], power_db: float, snr_db: float, carrier_offset_hz: float) -> None:
    for frame in frames:
        fields = frame.fields
        fields["power_db"], fields["snr_db"], fields["carrier_offset_hz"] = power_db, snr_db, carrier_offset_hz


@dataclass
class Attempt:
    """One pass of some bursts through the stages: what they hold, their channels, and then what those give."""

    held: Allocation
    estimates: BurstEstimates
    measures: Sequence[Measures]
    cells: ComplexArray | None = None
    noise: FloatArray | None = None
    bits: Sequence[bytes] = ()


@dataclass(slots=True)
class Burst:
    """One burst as `synchronised`, its `frames`, and its `place` in the `attempt` that gave the best channel.

    If the payload could not be read, the symbols end with the header or the training.
    """

    synchronised: Symbols
    frames: list[Frame]
    measures: Measures
    attempt: Attempt
    place: int
    sender: str | None = None
    statistics: ChannelStatistics | None = None

    @property
    def passed(self) -> int:
        return sum([frame.crc_ok for frame in self.frames])

    @property
    def channel(self) -> ChannelBatch:
        own = self.attempt.estimates.channels[self.place]
        return ChannelBatch(
            own.rows, own.weights, own.error_profile, own.error_scale, own.noise_variance, self.statistics
        )

    @property
    def values(self) -> ComplexArray:
        """The symbols' [rx, symbol, fft_len], without the phase and the timing that the estimator followed."""
        return self.attempt.estimates.values[:, self._span]

    @property
    def symbols(self) -> Symbols:
        given, offsets = self.synchronised, self.measures[2:4]
        return Symbols(self.values, given.waveform, 0, given.sample, *offsets, True, header=given.header)

    @property
    def cells(self) -> ComplexArray:
        """The equalized resource elements [stream, symbol, fft_len]."""
        assert self.attempt.cells is not None
        return self.attempt.cells[:, self._span]

    @property
    def noise(self) -> FloatArray:
        assert self.attempt.noise is not None
        return self.attempt.noise[:, self._span]

    def tagged(self, tag: FrameTag) -> FrameTag:
        """The synchroniser's `tag`, with what has been found out since."""
        given, own = self.synchronised, self.measures
        return replace(
            tag, waveform=given.waveform, header=given.header, sender=self.sender, power_db=own.power_db,
            snr_db=own.snr_db, carrier_offset_hz=own.carrier_offset_hz, clock_offset_ppm=own.clock_offset_ppm,
        )  # fmt: skip

    @property
    def _span(self) -> slice:
        edges = self.attempt.held.edges
        return slice(edges.item(self.place), edges.item(self.place + 1))
