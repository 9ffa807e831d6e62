"""Decision-directed estimation of a stream, beside an estimate from its pilots."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray
from sparsechan.channel import ChannelBatch, dense_batch
from sparsechan.estimation.decisions.decider import Decider, Response, widened
from sparsechan.estimation.decisions.pilot_check import Lock, PilotCheck
from sparsechan.estimation.interface import StreamEstimator
from sparsechan.estimation.pilots import PilotLayout
from sparsechan.estimation.tracking import tuning
from sparsechan.estimation.tracking.tracker import Tracker
from sparsechan.kernel.observe import TINY
from sparsechan.waveform import Waveform

LEAST_SHARE = 1e-3  # Of the decisions' worth, and of a subcarrier's filling. So little gets no weight, but is not zero.
BLAME = 16.0  # The decisions' estimate answers for a disagreement of up to this many times its own variance.
UNHEARD = 1e4  # Times a link's power: the variance of a prediction that rests on nothing.


class DecisionDirected:
    """Improves on the estimates of `pilot_estimator`, for a waveform whose constellation is known.

    The observations go to two trackers, for which each link is an antenna and all that is sent is a pilot. One
    predicts the next symbol, so that it can be decided. The other sees whole batches, and gives the result.
    """

    def __init__(self, pilot_estimator: StreamEstimator, waveform: Waveform, antennas: int) -> None:
        self.lookahead, self._pilot_estimator, self._waveform = pilot_estimator.lookahead, pilot_estimator, waveform
        self._decider = Decider(waveform, antennas)
        self._check = PilotCheck(self._decider.pilots, antennas)
        self._links, observed = (antennas, waveform.transmitters), _with_pilots_at(self._decider.filled, waveform)
        self._layout, links = PilotLayout(observed), antennas * waveform.transmitters
        counts = self._decider.filled.sum(axis=0)
        self._filling = np.maximum(counts / counts.max(), LEAST_SHARE)
        self._make = partial(Tracker, observed, links)
        self._predictor, self._smoother = self._make(0), self._make(self.lookahead)

    def interrupt(self) -> None:
        for estimator in (self._pilot_estimator, self._predictor, self._smoother):
            estimator.interrupt()

    def update(self, pilots: ComplexArray, symbols: ComplexArray, first: int) -> list[ChannelBatch]:
        received, batches, done = np.asarray(symbols)[..., self._waveform.columns].astype(complex), [], 0
        for batch in self._pilot_estimator.update(pilots, symbols, first):
            batches.append(self._refine(batch, received[:, done : done + batch.symbols], first + done))
            done += batch.symbols
        return batches

    def _refine(self, batch: ChannelBatch, received: ComplexArray, first: int) -> ChannelBatch:
        waveform, from_pilots, seen, locks = self._waveform, self._response([batch]), [], []
        noise = batch.noise_variance[:, waveform.columns].astype(float) + TINY
        for symbol, own in enumerate(zip(*from_pilots, strict=True)):
            observations, lock = self._observe(Response(*own), received[:, symbol], noise, first + symbol)
            seen.append(observations)
            locks.append(lock)
        restarts, smoothed = [symbol for symbol, lock in enumerate(locks) if lock.restarts], []
        for start, stop in pairwise(sorted({0, *restarts, batch.symbols})):
            self._smoother, observations = self._under(locks[start], self._smoother), np.hstack(seen[start:stop])
            smoothed += self._smoother.update(observations, observations, first + start)
        # Observations from unsure decisions repeat what was expected, and so look far less noisy than they are.
        (mean, variance), scale = self._tracked(smoothed, from_pilots), self._decider.noise_scale(noise)
        least = (noise * scale / (noise.shape[1] * tuning.MEMORY))[:, None]  # Of a flat and still channel.
        doubt = self._check.overconfidence / np.maximum(self._decider.worth, LEAST_SHARE)
        mean, variance = _merge(from_pilots, Response(mean, np.maximum(variance, least) * doubt))
        guesses = [lock is Lock.GUESSING for lock in locks]
        variance[guesses] += (abs(mean - from_pilots.mean) ** 2 + from_pilots.variance)[guesses]
        response, error = (widened(np.moveaxis(each, 0, 2), waveform) for each in (mean, variance))
        if statistics := batch.statistics:
            statistics = replace(statistics, noise_variance=statistics.noise_variance * scale[:, 0])
        refined = dense_batch(response, error, batch.noise_variance * scale.astype(np.float32))
        return replace(refined, statistics=statistics)

    def _observe(
        self, from_pilots: Response, values: ComplexArray, noise: FloatArray, place: int
    ) -> tuple[ComplexArray, Lock]:
        """Return one symbol's observations[link, 1, width], and what its pilots say of the earlier ones."""
        decider, row = self._decider, int(self._waveform.rows(place))
        sound = decider.sound(values, row)
        values, weights = np.where(sound, values, 0), sound / (noise * decider.noise_scale(noise))
        (mean,), (variance,) = self._tracked([self._predictor.predict(place)], from_pilots)
        predicted, lock = self._check.check(Response(mean, variance), values, weights, row)
        sound &= lock is not Lock.SUSPECT
        if lock.restarts:
            decider.forget_noise()
        observed = widened(decider.observe(values, sound, noise, _merge(from_pilots, predicted), row), self._waveform)
        observations = self._layout.extract(observed.reshape(-1, 1, self._waveform.fft_len), place)
        self._predictor = self._under(lock, self._predictor)
        self._predictor.update(observations, observations, place)
        return observations, lock

    def _under(self, lock: Lock, tracker: Tracker) -> Tracker:
        """The `tracker`, without what no longer stands."""
        if lock is Lock.SLIPPED:
            tracker.interrupt()
        return self._make(tracker.lookahead) if lock is Lock.LOST else tracker

    def _tracked(self, batches: Sequence[ChannelBatch], from_pilots: Response) -> Response:
        """What a tracker gave. It is not believed on a link that it has not heard, nor where little is sent."""
        mean, variance = self._response(batches)
        unheard = UNHEARD * (abs(from_pilots.mean) ** 2 + from_pilots.variance)
        heard = mean.any(axis=-1, keepdims=True)
        return Response(np.where(heard, mean, from_pilots.mean), np.where(heard, variance / self._filling**2, unheard))

    def _response(self, batches: Sequence[ChannelBatch]) -> Response:
        """As [symbol, rx, tx, subcarrier]."""
        means = np.concatenate([batch.response() for batch in batches], axis=2, dtype=complex)
        variances = np.concatenate([batch.error_variance() for batch in batches], axis=2, dtype=float)
        used = (each.reshape(*self._links, *each.shape[2:])[..., self._waveform.columns] for each in (means, variances))
        return Response(*(np.moveaxis(each, 2, 0) for each in used))


def _with_pilots_at(places: BoolArray, waveform: Waveform) -> Waveform:
    """The `waveform`'s timing, with one transmit antenna that sends ones at `places[row, subcarrier]`."""
    return Waveform(
        pilots=widened(places[None], waveform), sample_rate=waveform.sample_rate, prefixes=waveform.prefixes,
        silences=waveform.silences, carriers=waveform.carriers, delay_window=waveform.delay_window,
        burst=waveform.burst, training_symbols=waveform.training_symbols,
    )  # fmt: skip


def _merge(from_pilots: Response, from_decisions: Response) -> Response:
    """Both rest on the same pilots, so the better one gets nearly all the weight, and little is gained.

    Too few pilots cannot show all that they miss, so a larger disagreement is put down to them.
    """
    difference, rival = from_decisions.mean - from_pilots.mean, from_decisions.variance
    unexplained = np.mean(abs(difference) ** 2 - BLAME * rival, axis=-1, keepdims=True)
    variance = np.maximum(from_pilots.variance, unexplained) + TINY
    share, best = variance**2 / (variance**2 + rival**2), np.minimum(variance, rival)
    return Response(from_pilots.mean + share * difference, best + (1 - share) ** 2 * (variance - best))
