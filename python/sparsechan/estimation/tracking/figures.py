"""What goes out with each batch but changes only now and then."""

from dataclasses import replace

import numpy as np

from sparsechan.estimation.profile.groups import Group
from sparsechan.estimation.profile.summary import summarise
from sparsechan.estimation.results import ChannelStatistics
from sparsechan.estimation.tracking.doppler import FEW_SLOTS
from sparsechan.estimation.tracking.learner import Learner
from sparsechan.estimation.tracking.track import NOISE_TOLERANCE
from sparsechan.waveform import Waveform

PROFILE_BINS = 256
# A filter made for a signal power that is off by this factor loses little.
LEVEL_TOLERANCE = 2.0


class Figures:
    """The `error_profile`, `noise_variance` and `statistics` of a ChannelBatch. Each change makes a new object."""

    statistics: ChannelStatistics

    def __init__(self, waveform: Waveform, learner: Learner) -> None:
        self._waveform, self._learner = waveform, learner
        self._groups: list[Group] | None = None
        self.refresh()

    def refresh(self) -> None:
        """Take up what was learned, and measure the signal and the noise again."""
        learner = self._learner
        if self._groups is not learner.groups:
            self._describe()
        signal = np.zeros(len(learner.tracks))
        for antenna, own in enumerate(learner.tracks):
            signal[antenna] = sum(track.measure_levels(LEVEL_TOLERANCE).sum() * track.basis.power for track in own)
        measured = learner.groups and learner.doppler.slots > FEW_SLOTS
        scale = signal.mean() / self._waveform.transmitters
        self.statistics = replace(
            self._unit,
            powers=self._unit.powers * scale,
            profile_powers=self._unit.profile_powers * scale,
            signal_power=signal,
            doppler_spread=learner.doppler.spectrum.spread * self._waveform.sample_rate if measured else np.nan,
        )
        self._report_noise()

    def follow_noise(self) -> None:
        """Report the noise again if an antenna's has moved."""
        for monitor, reported in self._reported:
            if not 1 / NOISE_TOLERANCE < monitor.noise / reported < NOISE_TOLERANCE:
                self._report_noise()
                return

    def _report_noise(self) -> None:
        tracks = self._learner.tracks
        self._reported = [(own[0].monitor, own[0].monitor.noise) for own in tracks if own]
        factors = np.array([own[0].monitor.noise if own else 0 for own in tracks])
        self.noise_variance = self._learned_noise * factors[:, None].astype(np.float32)
        self.statistics = replace(self.statistics, noise_variance=self._usual_noise * factors)

    def _describe(self) -> None:
        """Work out all that changes only with the profile, for a channel of unit power."""
        waveform, learner, columns = self._waveform, self._learner, self._waveform.columns
        self._groups, antennas = learner.groups, len(learner.tracks)
        self.error_profile = np.zeros((antennas, waveform.transmitters, waveform.fft_len), np.float32)
        for antenna, own in enumerate(learner.tracks):
            for track in own:
                averaged = track.basis.powers * track.levels.mean() * track.memory**0.5
                errors = averaged / (averaged + track.monitor.noise) @ track.basis.squares
                self.error_profile[antenna, track.lane.transmitters[:, None], columns] = errors / errors.mean()
        self._learned_noise = np.zeros((antennas, waveform.fft_len), np.float32)
        self._learned_noise[:, columns], self._usual_noise = learner.noise, np.median(learner.noise, axis=1)

        summary = summarise(learner.groups, antennas, waveform.carrier_spacing)
        total, edges = max(summary.boxes[2].sum(), 1e-300), np.linspace(*waveform.delay_window, PROFILE_BINS + 1)
        self._unit = ChannelStatistics(
            delays=summary.delays,
            powers=summary.powers / total,
            sparse=summary.sparse,
            signal_power=np.ones(antennas),
            noise_variance=self._usual_noise,
            delay_spread=summary.delay_spread,
            doppler_spread=np.nan,
            profile_delays=(edges[1:] + edges[:-1]) / 2,
            profile_powers=summary.binned(edges) / total,
        )
