"""What the burst stages make of a run of bursts, and of each one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.estimation.burst_statistics import BurstMeter, Paths
from sparsechan.estimation.decisions.bursts import Allocation, BurstEstimates
from sparsechan.estimation.results import ChannelBatch, ChannelStatistics
from sparsechan.kernel.observe import TINY
from sparsechan.link.stamps import FrameTag
from sparsechan.link.tallies import decibels
from sparsechan.standards.interface import Frame
from sparsechan.sync.interface import Symbols


class Figures(NamedTuple):
    """Of one burst. The power is that of a sample, and it and the SNR are means over the antennas."""

    power_db: float
    snr_db: float
    carrier_offset_hz: float
    clock_offset_ppm: float
    antennas_snr_db: list[float]


class Measures:
    """What was `found` of some bursts. Few of them may ever be asked for their statistics, so those can wait.

    The phase and the timing that the estimator followed after the training correct the CFO and the clock.
    """

    def __init__(self, bursts: Sequence[Symbols], edges: IntArray, found: BurstEstimates, meter: BurstMeter) -> None:
        self.meter, self._response, self.noise, waveform = meter, found.response, found.noise, bursts[0].waveform
        self._signals = signals = meter.signal_powers(found.response)
        starts = waveform.symbol_starts(np.append(np.diff(edges), waveform.training_symbols) - 1)
        samples = np.where(starts[:-1] > starts[-1], starts[:-1] - starts[-1], np.inf)
        offsets = found.phase / (2 * np.pi * samples) * waveform.sample_rate + [own.carrier_offset_hz for own in bursts]
        ratios = signals / found.noise
        levels = signals.mean(axis=1) * len(waveform.carriers) / waveform.fft_len, ratios.mean(axis=1)
        columns = *decibels(np.fmax(levels, TINY)), offsets, 1e6 * found.delay / samples, decibels(ratios)
        self.figures = list(map(Figures, *(column.tolist() for column in columns)))

    def paths(self, place: int, values: ComplexArray) -> Paths:
        return self.meter.paths(values, self._response[place], self.noise[place])

    def statistics(self, place: int, paths: Paths) -> ChannelStatistics:
        delays, powers, sparse, spread = paths
        return ChannelStatistics(
            delays, powers, sparse, self._signals[place], self.noise[place], spread, math.nan, self.meter.delays,
            self._profiles[place],
        )  # fmt: skip

    @cached_property
    def _profiles(self) -> FloatArray:
        return self.meter.profiles(self._response)


def add_measures(frames: Sequence[Frame], power_db: float, snr_db: float, carrier_offset_hz: float) -> None:
    for frame in frames:
        fields = frame.fields
        fields["power_db"], fields["snr_db"], fields["carrier_offset_hz"] = power_db, snr_db, carrier_offset_hz


@dataclass
class Attempt:
    """One pass of some bursts through the stages: what they hold, their channels, and then what those give."""

    held: Allocation
    estimates: BurstEstimates
    cells: ComplexArray | None = None
    noise: FloatArray | None = None
    bits: Sequence[bytes] = ()


@dataclass(slots=True)
class Burst:
    """One burst as `synchronised`, its `frames`, and its `place` in the `attempt` that gave the best channel.

    Its place in the `measures`, which are those of the attempt that gave the frames, is `measured`.
    If the payload could not be read, the symbols end with the header or the training.
    """

    synchronised: Symbols
    frames: list[Frame]
    measures: Measures
    measured: int
    attempt: Attempt
    place: int
    sender: str | None = None
    paths: Paths | None = None

    @property
    def figures(self) -> Figures:
        return self.measures.figures[self.measured]

    @property
    def statistics(self) -> ChannelStatistics | None:
        return self.paths and self.measures.statistics(self.measured, self.paths)

    def resolve_paths(self) -> Paths:
        return self.measures.paths(self.measured, self.synchronised.values)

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
        given, offsets = self.synchronised, self.figures[2:4]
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
        given, own = self.synchronised, self.figures
        return replace(
            tag, waveform=given.waveform, header=given.header, sender=self.sender, power_db=own.power_db,
            snr_db=own.snr_db, carrier_offset_hz=own.carrier_offset_hz, clock_offset_ppm=own.clock_offset_ppm,
        )  # fmt: skip

    @property
    def _span(self) -> slice:
        edges = self.attempt.held.edges
        return slice(edges.item(self.place), edges.item(self.place + 1))
