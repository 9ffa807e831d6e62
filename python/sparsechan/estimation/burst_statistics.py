"""The statistics that go with each burst's channel."""

import math
from collections.abc import Sequence

import numpy as np

from sparsechan.arrays import ComplexArray, IntArray
from sparsechan.estimation.decisions.bursts import BurstEstimates
from sparsechan.estimation.decisions.training import each_times
from sparsechan.estimation.delay_statistics import DelayProfiler
from sparsechan.estimation.results import ChannelStatistics, Estimate
from sparsechan.estimation.symbol import estimate
from sparsechan.waveform import Waveform

# Resolving paths takes some 15 ms, so it is done again only after the channel has been idle so long, or after so long.
IDLE_S, LONGEST_S = 0.1, 1.0


class BurstStatistics:
    """Gives each burst its own powers and delay profile, and the paths and their delay spread of a recent one."""

    def __init__(self, waveform: Waveform) -> None:
        self.waveform, training = waveform, waveform.pilots[0, : waveform.training_symbols]
        self._symbol = int(np.count_nonzero(training, axis=1).argmax())
        self._columns = np.flatnonzero(training[self._symbol])
        self._profiler = DelayProfiler(waveform)
        self._to_taps, self._resolved_at = self._profiler.transform().astype(np.complex64), -math.inf
        self._busy = 0  # Samples of bursts since then.

    def describe(self, found: BurstEstimates, edges: IntArray, samples: Sequence[float]) -> list[ChannelStatistics]:
        """Describe the bursts that start at those `edges` of the values, and at those `samples` of the stream."""
        taps = each_times(found.response, self._to_taps).astype(complex)
        profiles = np.mean(taps.real**2 + taps.imag**2, axis=1)
        signals = np.square(found.response.view(np.float32), dtype=float).sum(axis=2) / found.response.shape[2]
        described, rate = [], self.waveform.sample_rate
        lengths = (np.diff(edges) * self.waveform.frame_len // self.waveform.symbols).tolist()
        for at, (sample, signal, noise, profile) in enumerate(
            zip(samples, signals, found.noise, profiles, strict=True)
        ):
            if not 0 <= sample - self._resolved_at < min(self._busy + IDLE_S * rate, LONGEST_S * rate):
                resolved = self._resolve(found.values[:, edges[at] + self._symbol])
                self._paths = resolved.sparse, *self._profiler.paths(resolved, found.response[at], float(noise.mean()))
                self._resolved_at, self._busy = sample, 0
            (sparse, delays, powers, spread), self._busy = self._paths, self._busy + lengths[at]
            described.append(ChannelStatistics(
                delays, powers, sparse, signal, noise, spread, math.nan, self._profiler.delays, profile
            ))  # fmt: skip
        return described

    def _resolve(self, values: ComplexArray) -> Estimate:
        waveform, columns = self.waveform, self._columns
        observed = values[:, columns] / waveform.pilots[0, self._symbol, columns]
        carriers, spacing = columns - waveform.fft_len // 2, waveform.carrier_spacing
        share = min(1 / (np.median(np.diff(carriers)) * spacing * waveform.delay_window.width), 1)
        window = waveform.delay_window.start * share, waveform.delay_window.stop * share
        return estimate(observed, carriers, carriers, carrier_spacing=spacing, delay_window=window)
