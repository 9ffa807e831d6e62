"""The channels of a run of bursts, from their training, their pilots and their data."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from sparsechan.estimation.decisions.training import TrainingFit, each_times
from sparsechan.estimation.interface import StreamEstimator
from sparsechan.estimation.pilots import PilotLayout
from sparsechan.estimation.results import ChannelBatch
from sparsechan.kernel.burst_track import Tracked, track_bursts
from sparsechan.waveform import Waveform

# Normalised Dopplers. Decisions are made with a filter for a fixed one, and the smoother then takes the likeliest of
# its own. The quick filter follows a Doppler shift of a few hundredths of the symbol rate. Its noise can lose hold of
# a dense constellation, so that starts with the slow one.
QUICK, SLOW, DENSE_POINTS = 0.06, 0.012, 16
SMOOTHING_DOPPLERS = np.array([0.001, 0.005, 0.015, 0.04, 0.1, 0.25])
CLOCK_ERROR = 50e-6  # The usual one between two sample clocks. Twice as much is followed.


class Allocation(NamedTuple):
    """What bursts hold that lie one after the other, between `edges`, and whose symbols are those `rows` of the grid.

    known[symbol, fft_len] is what was sent where that is known. The `data` elements hold points of the burst's `axes`.
    """

    edges: IntArray
    rows: IntArray
    known: ComplexArray
    data: BoolArray
    axes: list[ComplexArray]


class BurstEstimates(NamedTuple):
    """The values[rx, symbol, fft_len] without the oscillator's and the clock's errors, and each burst's channel.

    channels                         the fields of each ChannelBatch, but for the statistics
    response[burst, rx, subcarrier]  at the end of the training
    noise[burst, rx]                 the variance of a resource element
    phase[burst], delay[burst]       what was taken out of the last symbol, in radians and in samples
    """

    values: ComplexArray
    channels: list[tuple[ComplexArray, ComplexArray, FloatArray, FloatArray, FloatArray]]
    response: ComplexArray
    noise: FloatArray
    phase: FloatArray
    delay: FloatArray

    def batches(self) -> list[ChannelBatch]:
        return [ChannelBatch(*fields) for fields in self.channels]


class TrackingEstimator:
    """`auto`. It can make a second attempt, with another filter."""

    attempts = 2

    def __init__(self, waveform: Waveform) -> None:
        self._training, self._columns = waveform.training_symbols, waveform.columns
        self._drift = 2 * np.pi * CLOCK_ERROR * waveform.frame_len / waveform.symbols
        self._used = np.isin(np.arange(waveform.fft_len), waveform.columns)

    def estimate(self, values: ComplexArray, held: Allocation, fit: TrainingFit, attempt: int = 0) -> BurstEstimates:
        """Estimate the bursts in `values[rx, symbol, fft_len]`."""
        dense = np.array([axes.shape[1] ** len(axes) >= DENSE_POINTS for axes in held.axes])
        # Fast fading can pass for a drifting clock, so the second attempt at it does not measure drift from the start.
        dopplers, anchored = np.where(dense != bool(attempt), SLOW, QUICK), ~(dense & bool(attempt))
        shapes, shares, profile = fit.modes
        found = Tracked(*track_bursts(
            values, held.edges, held.known, held.data, held.axes, self._used, shapes, shares, fit.gains, fit.noise,
            self._training, dopplers, anchored, self._drift, SMOOTHING_DOPPLERS,
        ))  # fmt: skip
        rows, profile = (np.repeat(each[None, None], len(values), axis=0) for each in (shapes, profile))
        gains, error = found.gains[:, None], found.error[:, None]
        noises = (found.noise[..., None] * self._used).astype(np.float32)
        channels = [
            (rows, gains[:, :, start:stop], profile, error[:, :, start:stop], noise)
            for (start, stop), noise in zip(pairwise(held.edges.tolist()), noises, strict=True)
        ]
        response = each_times(
            found.gains.swapaxes(0, 1)[held.edges[:-1] + self._training - 1], shapes[:, self._columns]
        )
        return BurstEstimates(found.values, channels, response, found.noise, found.phase, -found.timing / (2 * np.pi))


class HoldingEstimator:
    """Any other method: its estimate from the training is held, and the pilots turn each symbol back to it.

    `estimator` is the method's for the waveform `training`, which holds the `symbols` of each burst.
    """

    attempts = 1

    def __init__(self, estimator: StreamEstimator, training: Waveform, symbols: slice) -> None:
        self._estimator, self._layout, self._symbols = estimator, PilotLayout(training), symbols
        self._used = np.isin(np.arange(training.fft_len), training.columns)

    def estimate(self, values: ComplexArray, held: Allocation, fit: TrainingFit, attempt: int = 0) -> BurstEstimates:
        turned, channels, phases = np.empty_like(values), [], []
        for (start, stop), noise in zip(pairwise(held.edges), fit.noise, strict=True):
            own = values[:, start:stop]
            training = own[:, self._symbols]
            self._estimator.interrupt()
            batches = self._estimator.update(self._layout.extract(training, 0), training, 0)
            response = np.concatenate([batch.response() for batch in batches], axis=2).mean(axis=2, keepdims=True)
            error = np.concatenate([batch.error_variance() for batch in batches], axis=2).mean(axis=2)
            matched = (own * (response[:, 0].conj() / noise[:, None, None])).sum(axis=0)
            phase = np.unwrap(np.angle((matched * held.known[start:stop].conj()).sum(axis=1)))
            turned[:, start:stop] = own * np.exp(-1j * phase)[:, None]
            ones, noises = np.ones((len(own), 1, stop - start), np.float32), np.outer(noise, self._used)
            weights = ones[..., None].astype(np.complex64)
            channels.append((response, weights, error / training.shape[1], ones, noises.astype(np.float32)))
            phases.append(phase[-1])
        responses = np.array([fields[0][:, 0, 0, self._used] for fields in channels])
        return BurstEstimates(turned, channels, responses, fit.noise, np.array(phases), np.zeros(len(phases)))


def training_waveform(waveform: Waveform, symbols: slice) -> Waveform:
    """A burst that holds only those `symbols` of the waveform's training."""
    pilots = waveform.pilots[:, symbols]
    return Waveform(
        pilots=pilots, sample_rate=waveform.sample_rate, carriers=waveform.carriers, burst=True,
        prefixes=waveform.prefixes[symbols], delay_window=waveform.delay_window, training_symbols=pilots.shape[1],
    )  # fmt: skip
