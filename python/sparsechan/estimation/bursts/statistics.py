"""The statistics that go with each burst's channel."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.channel import ChannelStatistics
from sparsechan.estimation.bursts.training import TrainingLayout, each_times
from sparsechan.estimation.delay_statistics import DelayProfiler
from sparsechan.estimation.symbol import estimate
from sparsechan.kernel.observe import TINY

# Resolving paths takes some 20 ms, so it may be done once each time that the channel has been idle so long, or that so
# long has passed. So many turns may be saved up, for senders who are new.
IDLE_S, LONGEST_S, SAVED_TURNS = 0.25, 1.0, 8
FORGOTTEN_TURNS = 64  # A sender's paths are dropped after so many.


class Paths(NamedTuple):
    """As in ChannelStatistics."""

    delays: FloatArray
    powers: FloatArray
    sparse: bool
    delay_spread: float


NO_PATHS = Paths(np.zeros(0), np.zeros(0), False, math.nan)


class BurstMeter:
    """Measures the bursts of one waveform. The profile's bins are at the `delays`."""

    def __init__(self, training: TrainingLayout) -> None:
        waveform = self.waveform = training.waveform
        sent, self._symbols = training.sent, training.symbols
        energies = np.sum(abs(sent) ** 2, axis=1, keepdims=True)
        self._columns = np.flatnonzero(energies.all(axis=(0, 1)))
        self._despreading = sent[..., self._columns].conj() / energies[..., self._columns]
        self._profiler = DelayProfiler(waveform)
        self._to_taps = self._profiler.transform().astype(np.complex64)
        self.delays, self.symbol_len = self._profiler.delays, waveform.frame_len / waveform.symbols

    def profiles(self, response: ComplexArray) -> FloatArray:
        """As [burst, bin], of `response[burst, rx, tx, subcarrier]`."""
        taps = each_times(response, self._to_taps).astype(complex)
        return np.mean(taps.real**2 + taps.imag**2, axis=(1, 2))

    def paths(self, values: ComplexArray, response: ComplexArray, noise: FloatArray) -> Paths:
        """Resolve the paths in one burst's values[rx, symbol, fft_len], whose `response` and `noise[rx]` are known."""
        waveform, columns = self.waveform, self._columns
        observed = (values[:, None, self._symbols, columns] * self._despreading).sum(axis=2).reshape(-1, len(columns))
        carriers, spacing = columns - waveform.fft_len // 2, waveform.carrier_spacing
        share = min(1 / (np.median(np.diff(carriers)) * spacing * waveform.delay_window.width), 1)
        window = waveform.delay_window.start * share, waveform.delay_window.stop * share
        found = estimate(observed, carriers, carriers, carrier_spacing=spacing, delay_window=window)
        delays, powers, spread = self._profiler.paths(found, response.reshape(len(observed), -1), float(noise.mean()))
        return Paths(delays, powers, found.sparse, spread)


class Figures(NamedTuple):
    """Of one burst. The power is that of a sample, and it and the SNR are means over the antennas."""

    power_db: float
    snr_db: float
    carrier_offset_hz: float
    clock_offset_ppm: float
    antennas_snr_db: list[float]


class Measures:
    """Of the bursts between `edges`. Few of them may ever be asked for their statistics, so those can wait.

    The last arguments are as in BurstEstimates. The `phase` and the `delay` correct the CFO and the clock.
    """

    def __init__(
        self, meter: BurstMeter, edges: IntArray, offsets_hz: Sequence[float], response: ComplexArray,
        noise: FloatArray, phase: FloatArray, delay: FloatArray,
    ) -> None:  # fmt: skip
        self.meter, self._response, self.noise, waveform = meter, response, noise, meter.waveform
        signals = self._signals = np.square(response.view(np.float32), dtype=float).sum(axis=(2, 3)) / response.shape[3]
        starts = waveform.symbol_starts(np.append(np.diff(edges), waveform.training_symbols) - 1)
        samples = np.where(starts[:-1] > starts[-1], starts[:-1] - starts[-1], np.inf)
        offsets, ratios = phase / (2 * np.pi * samples) * waveform.sample_rate + offsets_hz, signals / noise
        levels = signals.mean(axis=1) * len(waveform.carriers) / waveform.fft_len, ratios.mean(axis=1)
        with np.errstate(all="ignore"):
            columns = *10 * np.log10(np.fmax(levels, TINY)), offsets, 1e6 * delay / samples, 10 * np.log10(ratios)
        self.figures = list(map(Figures._make, zip(*(column.tolist() for column in columns), strict=True)))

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


class RecentPaths:
    """Gives each burst the paths of a recent one from the same sender. Bursts without a sender count as from one."""

    def __init__(self, sample_rate: float) -> None:
        self._idle, self._longest = IDLE_S * sample_rate, LONGEST_S * sample_rate
        self._senders: dict[str | None, tuple[Paths, float]] = {}  # With the turn in which they were resolved.
        self._turn, self._spent, self._end = 0.0, -float(SAVED_TURNS), 0.0

    def of(self, sender: str | None, start: float, length: float, resolve: Callable[[], Paths]) -> Paths:
        """Take the next burst, of that `length` from the sample `start`, and `resolve` its paths if it is its turn."""
        self._turn += max(start - self._end, 0) / self._idle + length / self._longest
        self._end, known = start + length, self._senders.get(sender)
        if (known and self._turn - known[1] < len(self._senders)) or self._turn - self._spent < 1:
            return known[0] if known else NO_PATHS
        self._spent = max(self._spent, self._turn - SAVED_TURNS) + 1
        self._senders = {key: own for key, own in self._senders.items() if self._turn - own[1] < FORGOTTEN_TURNS}
        self._senders[sender] = resolve(), self._turn
        return self._senders[sender][0]
