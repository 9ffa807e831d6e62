"""The statistics that a stream of single estimates reports."""

from collections import deque

import numpy as np
from scipy import fft

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.estimation.results import ChannelBatch, ChannelStatistics, Estimate
from sparsechan.waveform import Waveform

MEMORY = 16  # Powers are medians over this many estimates, which a spike or a missing pilot cannot move.
SPREAD_FLOOR = 1e-3  # Bins this far below the profile's peak are noise, and would inflate the delay spread.


class Summary:
    """Signal and noise power over the last few estimates, with the paths and the delay profile of the newest."""

    def __init__(self, waveform: Waveform, antennas: int) -> None:
        self.waveform, self.antennas = waveform, antennas
        self._levels: list[deque[FloatArray]] = [deque(maxlen=MEMORY) for _ in range(waveform.transmitters)]
        none = np.zeros(0)
        self._newest = Estimate(np.zeros((1, len(waveform.carriers)), complex), none, none, none, none, sparse=False)
        self._statistics: ChannelStatistics | None = None

    def add(self, tx: int, antennas: IntArray, found: Estimate, pilot_power: float) -> None:
        """Take in an estimate on the used carriers, for those receive antennas."""
        levels = np.full((2, self.antennas), np.nan)
        levels[:, antennas] = np.mean(abs(found.response) ** 2, axis=1), found.noise_variance * pilot_power
        self._levels[tx].append(levels)
        self._newest, self._statistics = found, None

    def batch(self, rows: ComplexArray, weights: ComplexArray, profile: FloatArray, scale: FloatArray) -> ChannelBatch:
        """Complete those parts of a ChannelBatch with the noise and the statistics."""
        statistics = self._current()
        noise = np.zeros((self.antennas, self.waveform.fft_len), np.float32)
        noise[:, self.waveform.columns] = statistics.noise_variance[:, None]
        return ChannelBatch(rows, weights, profile, scale, noise, statistics)

    def _current(self) -> ChannelStatistics:
        if self._statistics is None:
            levels = np.array([_median(np.array(own)) for own in self._levels if own] or [np.zeros((2, self.antennas))])
            delays, powers = self._profile()
            found = self._newest
            self._statistics = ChannelStatistics(
                found.delays, found.powers, found.sparse, levels[:, 0].sum(axis=0), levels[:, 1].mean(axis=0),
                _spread(delays, powers), float("nan"), delays, powers,
            )  # fmt: skip
        return self._statistics

    def _profile(self) -> tuple[FloatArray, FloatArray]:
        waveform, response = self.waveform, self._newest.response
        size, places = waveform.fft_len, waveform.carriers - waveform.carriers[0]
        taper = np.hanning(places[-1] + 3)[places + 1]
        spectrum = np.zeros((len(response), size), complex)
        spectrum[:, places] = response * taper
        powers = np.mean(abs(fft.ifft(spectrum)) ** 2, axis=0) * size / np.sum(taper**2)
        start, stop = np.array(waveform.delay_window) * waveform.sample_rate
        bins = np.arange(int(np.floor(start)), int(np.ceil(stop)) + 1)
        return bins / waveform.sample_rate, powers[bins % size]


def _median(values: FloatArray) -> FloatArray:
    """Over the first axis, of the values that are not NaN; zero where there is none."""
    counts = np.count_nonzero(~np.isnan(values), axis=0)
    return np.nan_to_num(np.take_along_axis(np.sort(values, axis=0), counts[None] // 2, axis=0)[0])


def _spread(delays: FloatArray, powers: FloatArray) -> float:
    if not powers.any():
        return 0.0
    weights = np.where(powers >= SPREAD_FLOOR * powers.max(), powers, 0)
    return float(np.sqrt(np.average((delays - np.average(delays, weights=weights)) ** 2, weights=weights)))
