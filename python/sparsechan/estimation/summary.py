"""The statistics that a stream of single estimates reports."""

import math
from collections import deque

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.estimation.delay_statistics import DelayProfiler
from sparsechan.estimation.results import ChannelBatch, ChannelStatistics, Estimate
from sparsechan.waveform import Waveform

MEMORY = 16  # Powers are medians over this many estimates, which a spike or a missing pilot cannot move.


class Summary:
    """Signal and noise power over the last few estimates, with the paths and the delay profile of the newest."""

    def __init__(self, waveform: Waveform, antennas: int) -> None:
        self.waveform, self.antennas = waveform, antennas
        self._levels: list[deque[FloatArray]] = [deque(maxlen=MEMORY) for _ in range(waveform.transmitters)]
        none = np.zeros(0)
        self._newest = Estimate(np.zeros((1, len(waveform.carriers)), complex), none, none, none, none, sparse=False)
        self._statistics: ChannelStatistics | None = None
        self._profiler = DelayProfiler(waveform)

    def add(self, tx: int, antennas: IntArray, found: Estimate, pilot_power: float) -> None:
        """Take in an estimate on the used subcarriers, for those receive antennas."""
        levels = np.full((2, self.antennas), np.nan)
        levels[:, antennas] = np.mean(abs(found.response) ** 2, axis=1), found.noise_variance * pilot_power
        self._levels[tx].append(levels)
        self._newest, self._statistics = found, None

    def extend(self, signal: FloatArray, noise: FloatArray, newest: Estimate) -> None:
        """Take in the powers signal[symbol, rx, tx] and noise[symbol, rx, tx], NaN where nothing was heard."""
        levels, heard = np.stack([signal, noise], axis=1), ~np.isnan(noise).all(axis=1)
        for tx, own in enumerate(self._levels):
            own.extend(levels[heard[:, tx], :, :, tx])
        self._newest, self._statistics = newest, None

    @property
    def settled(self) -> bool:
        """Whether the medians have all the estimates that they take, of each transmit antenna that has been heard."""
        return {len(own) for own in self._levels} - {0} == {MEMORY}

    def figures(self) -> tuple[FloatArray, ChannelStatistics]:
        """The last two fields of a ChannelBatch."""
        statistics = self._current()
        noise = np.zeros((self.antennas, self.waveform.fft_len), np.float32)
        noise[:, self.waveform.columns] = statistics.noise_variance[:, None]
        return noise, statistics

    def batch(self, rows: ComplexArray, weights: ComplexArray, profile: FloatArray, scale: FloatArray) -> ChannelBatch:
        """Complete those parts of a ChannelBatch with the noise and the statistics."""
        return ChannelBatch(rows, weights, profile, scale, *self.figures())

    def _current(self) -> ChannelStatistics:
        if self._statistics is None:
            levels = np.full((len(self._levels), MEMORY, 2, self.antennas), np.nan)
            for padded, own in zip(levels, self._levels, strict=True):
                padded[: len(own)] = own or np.nan
            signal, noise = _median(levels.swapaxes(0, 1)).sum(axis=0)
            heard = max(sum(map(bool, self._levels)), 1)
            found, profiler = self._newest, self._profiler
            delays, powers, spread = profiler.paths(found, found.response, float(noise.mean()) / heard)
            self._statistics = ChannelStatistics(
                delays, powers, found.sparse, signal, noise / heard, spread, math.nan, profiler.delays,
                profiler.profile(found.response),
            )  # fmt: skip
        return self._statistics


def _median(values: FloatArray) -> FloatArray:
    """Over the first axis, of the values that are not NaN; zero where there is none."""
    flat = np.sort(values.reshape(len(values), -1), axis=0)
    return np.fmax(flat[(flat >= 0).sum(axis=0) // 2, np.arange(flat.shape[1])], 0).reshape(values.shape[1:])
