"""The statistics that go with each burst's channel."""

from dataclasses import replace

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.estimation.burst import BurstEstimate
from sparsechan.estimation.results import ChannelStatistics, Estimate
from sparsechan.estimation.summary import Summary
from sparsechan.estimation.symbol import estimate
from sparsechan.waveform import Waveform

# Resolving paths costs as much as receiving many bursts, so it is done again only after this many, or this long.
PATH_BURSTS, PATH_SECONDS = 128, 0.1


class BurstStatistics:
    """Gives each burst its own powers and delay profile, and the paths of a recent one."""

    def __init__(self, waveform: Waveform, antennas: int) -> None:
        self.waveform, self._antennas, self._summary = waveform, np.arange(antennas), Summary(waveform, antennas)
        training = waveform.pilots[0, : waveform.training_symbols]
        self._symbol = int(np.count_nonzero(training, axis=1).argmax())
        self._columns = np.flatnonzero(training[self._symbol])
        self._paths: Estimate | None = None
        self._bursts, self._time = 0, 0.0

    def describe(self, found: BurstEstimate, time: float) -> ChannelStatistics:
        """Describe the burst that came at `time` seconds."""
        self._bursts += 1
        if self._paths is None or self._bursts >= PATH_BURSTS or time >= self._time + PATH_SECONDS:
            self._paths, self._bursts, self._time = self._resolve(found.values), 0, time
        response = found.response(self._symbol)[:, self.waveform.columns]
        self._summary.add(0, self._antennas, replace(self._paths, response=response), 1.0)
        signal = np.mean(abs(response) ** 2, axis=1, dtype=float)
        channel = found.channel
        recent = self._summary.batch(
            channel.rows, channel.weights, channel.error_profile, channel.error_scale
        ).statistics
        assert recent is not None
        return replace(recent, signal_power=signal, noise_variance=found.noise)

    def _resolve(self, values: ComplexArray) -> Estimate:
        waveform, columns = self.waveform, self._columns
        observed = values[:, self._symbol, columns] / waveform.pilots[0, self._symbol, columns]
        carriers, spacing = columns - waveform.fft_len // 2, waveform.carrier_spacing
        share = min(1 / (np.median(np.diff(carriers)) * spacing * waveform.delay_window.width), 1)
        window = waveform.delay_window.start * share, waveform.delay_window.stop * share
        return estimate(observed, carriers, carriers, carrier_spacing=spacing, delay_window=window)
