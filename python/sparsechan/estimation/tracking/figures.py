"""What goes out with each batch but changes only now and then."""

import numpy as np

from sparsechan.estimation.profile.summary import summarise
from sparsechan.estimation.results import ChannelStatistics
from sparsechan.estimation.tracking.learner import Learner
from sparsechan.estimation.tracking.track import NOISE_TOLERANCE
from sparsechan.waveform import Waveform

PROFILE_BINS = 256
# A filter made for a signal power that is off by this factor loses little.
LEVEL_TOLERANCE = 2.0


class Figures:
    """The `error_profile`, `noise_variance` and `statistics` of a ChannelBatch."""

    def __init__(self, waveform: Waveform, learner: Learner) -> None:
        self._waveform, self._learner = waveform, learner
        self.refresh()

    def stale(self) -> bool:
        """Whether an antenna's noise has moved since `refresh`."""
        return any(
            not 1 / NOISE_TOLERANCE < monitor.noise / reported < NOISE_TOLERANCE for monitor, reported in self._reported
        )

    def refresh(self) -> None:
        waveform, learner, columns = self._waveform, self._learner, self._waveform.columns
        antennas = len(learner.tracks)
        self.error_profile = np.zeros((antennas, waveform.transmitters, waveform.fft_len), np.float32)
        self.noise_variance = np.zeros((antennas, waveform.fft_len), np.float32)
        signal, noise = np.zeros((2, antennas))
        self._reported = [(own[0].monitor, own[0].monitor.noise) for own in learner.tracks if own]
        for antenna, own in enumerate(learner.tracks):
            for track in own:
                basis = track.basis
                averaged = basis.powers * track.levels.mean() * track.memory**0.5
                errors = averaged / (averaged + track.monitor.noise) @ basis.squares
                self.error_profile[antenna, track.lane.transmitters[:, None], columns] = errors / errors.mean()
                signal[antenna] += track.measure_levels(LEVEL_TOLERANCE).sum() * basis.power
            if own:
                self.noise_variance[antenna, columns] = learner.noise[antenna] * own[0].monitor.noise
                noise[antenna] = np.median(learner.noise[antenna]) * own[0].monitor.noise

        summary = summarise(learner.groups, antennas, waveform.carrier_spacing)
        scale = signal.mean() / waveform.transmitters / max(summary.boxes[2].sum(), 1e-300)
        edges = np.linspace(*waveform.delay_window, PROFILE_BINS + 1)
        self.statistics = ChannelStatistics(
            delays=summary.delays,
            powers=summary.powers * scale,
            sparse=summary.sparse,
            signal_power=signal,
            noise_variance=noise,
            delay_spread=summary.delay_spread,
            doppler_spread=learner.doppler.spectrum.spread * waveform.sample_rate if learner.groups else np.nan,
            profile_delays=(edges[1:] + edges[:-1]) / 2,
            profile_powers=summary.binned(edges) * scale,
        )
