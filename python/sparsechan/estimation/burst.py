"""The channel of one burst, from its training, its pilots and its data."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray
from sparsechan.estimation.burst_prior import TrainingFit
from sparsechan.estimation.grid import make_estimator
from sparsechan.estimation.methods.lookup import Method
from sparsechan.estimation.pilots import PilotLayout
from sparsechan.estimation.results import ChannelBatch
from sparsechan.kernel.burst_track import track_burst
from sparsechan.waveform import Waveform

# An agility is about the share by which the channel changes per symbol. Decisions are made with a filter of a fixed
# one, and the smoother then takes the likeliest of its own. The quick filter follows a Doppler shift of a few
# hundredths of the symbol rate. Its noise can lose hold of a dense constellation, so that starts with the slow one.
QUICK, SLOW, DENSE_POINTS = 0.06, 0.012, 16
SMOOTHING_AGILITIES = np.array([0.001, 0.005, 0.015, 0.04, 0.1, 0.25])
CLOCK_DOUBT = 50e-6  # The usual error between two sample clocks. Twice as much is followed.


@dataclass(frozen=True)
class Content:
    """What a burst holds: known[symbol, fft_len] where that is known, and one of the `points` in each `data` cell."""

    known: ComplexArray
    data: BoolArray
    points: ComplexArray


@dataclass(frozen=True)
class BurstEstimate:
    """A burst's `values[rx, symbol, fft_len]` without the oscillator's and the clock's errors, and their channel.

    phase, delay  what was taken out of the last symbol, in radians and in samples
    noise[rx]     the variance of a cell
    """

    values: ComplexArray
    channel: ChannelBatch
    phase: float
    delay: float
    noise: FloatArray
    agility: float = 0.0

    def response(self, symbol: int) -> ComplexArray:
        """Return response[rx, fft_len] at one symbol."""
        return (self.channel.weights[:, 0, symbol, None] @ self.channel.rows[:, 0])[:, 0]


class TrackingEstimator:
    """`auto`: follows each mode's gain through the burst on soft decisions, then smooths it in both directions."""

    def __init__(self, waveform: Waveform) -> None:
        self._training = waveform.training_symbols
        self._drift = 2 * np.pi * CLOCK_DOUBT * waveform.frame_len / waveform.symbols
        self._used = np.isin(np.arange(waveform.fft_len), waveform.columns)

    def estimates(self, values: ComplexArray, content: Content, fit: TrainingFit) -> Iterator[BurstEstimate]:
        """Yield the most promising estimate, and then another."""
        guide = fit.gains[:, None].repeat(self._training, axis=1)
        dense = len(content.points) >= DENSE_POINTS
        yield self._pass(values, content, fit, guide, fit.noise, SLOW if dense else QUICK, anchored=True)
        # Fast fading can pass for a drifting clock, so the second try at it does not measure drift from the start.
        yield self._pass(values, content, fit, guide, fit.noise, QUICK if dense else SLOW, anchored=not dense)

    def improve(self, earlier: BurstEstimate, content: Content, fit: TrainingFit) -> BurstEstimate:
        """Estimate again from an earlier estimate, now that more of the `content` is known."""
        guide = earlier.channel.weights[:, 0]
        found = self._pass(earlier.values, content, fit, guide, earlier.noise, earlier.agility, anchored=False)
        return replace(found, phase=earlier.phase + found.phase, delay=earlier.delay + found.delay)

    def _pass(
        self, values: ComplexArray, content: Content, fit: TrainingFit, guide: ComplexArray, noise: FloatArray,
        agility: float, anchored: bool,
    ) -> BurstEstimate:  # fmt: skip
        steadied, channel, noise, phase, tilt, agility = track_burst(
            values, content.known, content.data, content.points, self._used, fit.shapes, fit.shares, noise, guide,
            agility, self._drift, anchored, SMOOTHING_AGILITIES,
        )  # fmt: skip
        return BurstEstimate(steadied, ChannelBatch(*channel), phase, -tilt / (2 * np.pi), noise, agility)


class HoldingEstimator:
    """Any other method: its estimate from the training is held, and the pilots turn each symbol back to it."""

    def __init__(self, waveform: Waveform, antennas: int, settling: int, method: Method, **options: object) -> None:
        self._training = slice(settling, waveform.training_symbols)
        training = Waveform(
            pilots=waveform.pilots[:, self._training], sample_rate=waveform.sample_rate, carriers=waveform.carriers,
            prefixes=waveform.prefixes[self._training], delay_window=waveform.delay_window, burst=True,
            training_symbols=waveform.training_symbols - settling,
        )  # fmt: skip
        self._estimator = make_estimator(training, antennas, method, training.symbols - 1, False, **options)
        self._layout = PilotLayout(training)
        self._used = np.isin(np.arange(waveform.fft_len), waveform.columns)

    def estimates(self, values: ComplexArray, content: Content, fit: TrainingFit) -> Iterator[BurstEstimate]:
        training = values[:, self._training]
        self._estimator.interrupt()
        batches = self._estimator.update(self._layout.extract(training, 0), training, 0)
        response = np.concatenate([batch.response() for batch in batches], axis=2).mean(axis=2, keepdims=True)
        error = np.concatenate([batch.error_variance() for batch in batches], axis=2).mean(axis=2)
        matched = (values * (response[:, 0].conj() / fit.noise[:, None, None])).sum(axis=0)
        phases = np.unwrap(np.angle((matched * content.known.conj()).sum(axis=1)))
        held = np.ones((len(values), 1, values.shape[1]), np.float32)
        noise = (fit.noise[:, None] * self._used).astype(np.float32)
        channel = ChannelBatch(response, held[..., None].astype(np.complex64), error / training.shape[1], held, noise)
        steadied = values * np.exp(-1j * phases).astype(np.complex64)[:, None]
        yield BurstEstimate(steadied, channel, float(phases[-1]), 0.0, fit.noise)
