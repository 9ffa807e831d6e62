"""The channels of a run of bursts, from their training, their pilots and their data."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from sparsechan.estimation.bursts.senders import SenderPriors
from sparsechan.estimation.bursts.statistics import BurstMeter
from sparsechan.estimation.bursts.training import TrainingEstimator, TrainingFit, TrainingLayout, each_times
from sparsechan.estimation.grid import make_estimator
from sparsechan.estimation.methods.lookup import Method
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

    known[tx, symbol, fft_len] is what was sent where that is known. In the elements data[symbol, fft_len], each
    stream holds a point of the burst's `axes`.
    """

    edges: IntArray
    rows: IntArray
    known: ComplexArray
    data: BoolArray
    axes: list[ComplexArray]


def places_in(edges: IntArray) -> IntArray:
    """Each symbol's place in its own burst."""
    return np.arange(edges[-1]) - np.repeat(edges[:-1], np.diff(edges))


class BurstEstimates(NamedTuple):
    """The values[rx, symbol, fft_len] without the oscillator's and the clock's errors, and each burst's channel.

    response[burst, rx, tx, subcarrier]  at the end of the training, without the transmitter's shifts
    noise[burst, rx]                     the variance of a resource element
    phase[burst], delay[burst]           what was taken out of the last symbol, in radians and in samples
    fit                                  from the training alone
    """

    values: ComplexArray
    channels: list[ChannelBatch]
    response: ComplexArray
    noise: FloatArray
    phase: FloatArray
    delay: FloatArray
    fit: TrainingFit


class BurstEstimator:
    """For the bursts of one waveform, whose channels are smooth across the band or else `rough`.

    `auto` `decides` the data as it goes. All other methods use the training alone.
    """

    def __init__(
        self, training: TrainingLayout, antennas: int, method: Method = "auto", rough: bool = False, **options: Any
    ) -> None:
        waveform, self._shifts, self._settling = training.waveform, training.phases, training.settling
        self.decides, self._layout = method == "auto", training
        if self.decides and options:
            raise ValueError(f"auto takes no options on {waveform.name}, so leave out {', '.join(options)}")
        if not self.decides:
            short = _training_waveform(training)
            self._method = make_estimator(short, antennas, method, short.symbols - 1, False, **options)
            self._pilots = PilotLayout(short)
        self.meter, self.senders = BurstMeter(training), SenderPriors(self._shifts)
        self._start = TrainingEstimator(training, rough)
        self.are_rough = TrainingEstimator(training).are_rough  # Under a prior that never learns.
        self._training, self._columns = waveform.training_symbols, waveform.columns
        self._drift = 2 * np.pi * CLOCK_ERROR * waveform.frame_len / waveform.symbols
        self._used = np.isin(np.arange(waveform.fft_len), waveform.columns)

    @property
    def room(self) -> int:
        """How many bursts `estimate` may take before the prior changes."""
        return self._start.room

    def estimate(self, values: ComplexArray, held: Allocation) -> BurstEstimates:
        """Estimate the bursts in `values[rx, symbol, fft_len]`, and learn from them for later ones."""
        heads = values.take(held.edges[:-1, None] + np.arange(self._training), axis=1).swapaxes(0, 1)
        found = (self.follow if self.decides else self._hold)(values, held, self._start.fit(heads))
        self._start.learn(found.response, found.noise)
        return found

    def follow(
        self, values: ComplexArray, held: Allocation, fit: TrainingFit, other_filter: bool = False
    ) -> BurstEstimates:
        """Follow each burst from its training's `fit`. Where that has failed, the `other_filter` may do better."""
        dense = np.array([axes.shape[1] ** len(axes) >= DENSE_POINTS for axes in held.axes])
        # Fast fading can pass for a drifting clock, so the other filter for it does not measure drift from the start.
        dopplers, anchored = np.where(dense != other_filter, SLOW, QUICK), ~(dense & other_filter)
        shapes, shares, _ = fit.modes
        found = Tracked(*track_bursts(
            values, held.edges, held.known, held.data, held.axes, self._used, shapes, self._shifts, shares, fit.gains,
            fit.noise, self._settling, self._training, dopplers, anchored, self._drift, SMOOTHING_DOPPLERS,
        ))  # fmt: skip
        rows = np.repeat((self._shifts[:, None] * shapes)[None], len(values), axis=0)
        profile, gains, error = np.tile(fit.modes.error_profile, (*rows.shape[:2], 1)), found.gains, found.error
        noises = (found.noise[..., None] * self._used).astype(np.float32)
        channels = [
            ChannelBatch(rows, gains[:, :, start:stop], profile, error[:, :, start:stop], noise)
            for (start, stop), noise in zip(pairwise(held.edges.tolist()), noises, strict=True)
        ]
        response = each_times(np.moveaxis(gains, 2, 0)[held.edges[:-1] + self._training - 1], shapes[:, self._columns])
        delay = -found.timing / (2 * np.pi)
        return BurstEstimates(found.values, channels, response, found.noise, found.phase, delay, fit)

    def _hold(self, values: ComplexArray, held: Allocation, fit: TrainingFit) -> BurstEstimates:
        """The method's estimate from the training is held, and the pilots turn each symbol back to it."""
        turned, channels, responses, phases = np.empty_like(values), [], [], []
        for (start, stop), noise in zip(pairwise(held.edges), fit.noise, strict=True):
            own = values[:, start:stop]
            training = own[:, self._layout.symbols]
            self._method.interrupt()
            batches = self._method.update(self._pilots.extract(training, 0), training, 0)
            response = np.concatenate([batch.response() for batch in batches], axis=2).mean(axis=2, keepdims=True)
            error = np.concatenate([batch.error_variance() for batch in batches], axis=2).mean(axis=2)
            rows, streams = response * self._shifts[:, None], response.shape[1]
            expected = (rows * held.known[:, start:stop]).sum(axis=1) / noise[:, None, None]
            phase = np.unwrap(np.angle((own * expected.conj()).sum(axis=(0, 2))))
            turned[:, start:stop] = own * np.exp(-1j * phase)[:, None]
            ones = np.ones((len(own), streams, stop - start), np.float32)
            weights, noises = ones[..., None].astype(np.complex64), np.outer(noise, self._used).astype(np.float32)
            channels.append(ChannelBatch(rows, weights, error / max(training.shape[1] // streams, 1), ones, noises))
            responses.append(response[:, :, 0, self._used])
            phases.append(phase[-1])
        response = np.array(responses, np.complex64, order="C")
        return BurstEstimates(turned, channels, response, fit.noise, np.array(phases), np.zeros(len(phases)), fit)


def _training_waveform(training: TrainingLayout) -> Waveform:
    """A burst that holds only the useful symbols of the training."""
    waveform, pilots = training.waveform, training.sent
    return Waveform(
        pilots=pilots, sample_rate=waveform.sample_rate, carriers=waveform.carriers, training_symbols=pilots.shape[1],
        prefixes=waveform.prefixes[training.symbols], delay_window=waveform.delay_window, burst=True,
    )  # fmt: skip
