"""Decision-directed estimation of a stream, beside an estimate from its pilots."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import special

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.channel import ChannelBatch, dense_batch
from sparsechan.equalization.alamouti import encode, uses_alamouti
from sparsechan.equalization.equalizer import Equalizer
from sparsechan.estimation.decisions.band import Band, Response
from sparsechan.estimation.interface import StreamEstimator
from sparsechan.kernel.kalman import Line
from sparsechan.kernel.observe import OUTLIER, TINY, Sent, decide, follow_phase
from sparsechan.waveform import Waveform
from sparsechan.waveform.constellation import points, split_axes

MAX_BAND_SUBCARRIERS = 512  # A wider band is cut into parts with their own modes, which keeps the cost linear.
MEMORY = 0.95  # Per symbol, of the measured noise and of the decisions' worth.
SPIKE = 50.0  # Times the median power, of its own symbol or of the one before.
# Pilots that miss the prediction by more than noise does with this chance show that it is wrong. The filter then
# becomes less sure, or starts again if they miss by this share of their power.
FALSE_ALARM, LOST_SHARE = 1e-4, 0.5
# Pilots that fill this share of the band are enough to start again from. That costs little, so they may do so oftener.
TRAINING_SHARE, FALSE_RESTART = 0.5, 1e-2
MIN_NOVELTY = 0.01
BLAME = 4.0  # The decisions' estimate answers for a disagreement of up to this many times its own variance.


class DecisionDirected:
    """Improves on the estimates of `pilot_estimator`, for a waveform whose constellation is known."""

    def __init__(self, pilot_estimator: StreamEstimator, waveform: Waveform, antennas: int) -> None:
        if waveform.constellation is None:
            raise ValueError(
                f"decision_directed needs to know the data's constellation, and {waveform.name} names none; "
                "set the waveform's `constellation`, or leave decision_directed off"
            )
        self.lookahead, self._pilot_estimator, self._waveform = pilot_estimator.lookahead, pilot_estimator, waveform
        self._axes, self._columns = split_axes(points(waveform.constellation)), waveform.columns
        self._equalizer = Equalizer(waveform, antennas, "mmse")
        count = len(self._columns)
        edges = np.linspace(0, count, -(-count // MAX_BAND_SUBCARRIERS) + 1).astype(int)
        self._bands = [Band(waveform, slice(*ends)) for ends in pairwise(edges)]
        self._worth = 0.0  # A data element's recent information, as a share of a pilot's.
        self._pilots_per_datum = np.count_nonzero(waveform.pilots) / max(np.count_nonzero(waveform.data), 1)
        self._phases: list[float] = []  # Of the symbols that are yet to be smoothed.
        self._smoothed: list[Response] = []
        self._next: int | None = None  # The place in its frame of a symbol that would follow on from the last.

    def interrupt(self) -> None:
        self._pilot_estimator.interrupt()
        self._next = None

    def update(self, pilots: ComplexArray, symbols: ComplexArray, first: int) -> list[ChannelBatch]:
        received, batches, done = np.asarray(symbols)[..., self._columns].astype(complex), [], 0
        for batch in self._pilot_estimator.update(pilots, symbols, first):
            batches.append(self._refine(batch, received[:, done : done + batch.symbols], first + done))
            done += batch.symbols
        return batches

    def _refine(self, batch: ChannelBatch, received: ComplexArray, first: int) -> ChannelBatch:
        response, variance, waveform = batch.response(), batch.error_variance(), self._waveform
        means, variances = (np.moveaxis(each[..., self._columns], 2, 0) for each in (response, variance))
        from_pilots = Response(means.astype(complex), variances.astype(float))
        noise = batch.noise_variance[:, self._columns].astype(float) + TINY
        if first != self._next:
            self._level = np.full((len(noise), 1), np.inf)
            self._start(np.mean(abs(from_pilots.mean[0]) ** 2 + from_pilots.variance[0], axis=(1, 2)))
        self._next = first + batch.symbols if waveform.burst else (first + batch.symbols) % waveform.symbols
        for symbol, row in enumerate(waveform.rows(first + np.arange(batch.symbols)).tolist()):
            self._follow(Response(*(each[symbol] for each in from_pilots)), received[:, symbol], noise, row)
        self._smooth()
        from_decisions, self._smoothed = Response(*map(np.concatenate, zip(*self._smoothed, strict=True))), []
        # Without information from the data, the decisions' estimate is only a cruder use of the same pilots.
        novelty = max(self._worth / (self._worth + self._pilots_per_datum), MIN_NOVELTY)
        merged = _merge(from_pilots, Response(from_decisions.mean, from_decisions.variance / novelty**2))
        response[..., self._columns], variance[..., self._columns] = (np.moveaxis(each, 0, 2) for each in merged)
        scale, statistics = self._noise_scale(noise), batch.statistics
        statistics = statistics and replace(statistics, noise_variance=statistics.noise_variance * scale[:, 0])
        refined = dense_batch(response, variance, batch.noise_variance * scale.astype(np.float32))
        return replace(refined, statistics=statistics)

    def _start(self, power: FloatArray) -> None:
        """Begin again, on links of that `power[rx]`."""
        self._smooth()
        for band in self._bands:
            band.start(np.tile(power[:, None, None], (1, self._waveform.transmitters, 1)))
        self._phase, self._misfit, self._elements = Line(), np.zeros(len(power)), 0.0

    def _follow(self, from_pilots: Response, values: ComplexArray, stated_noise: FloatArray, row: int) -> None:
        """Take in one symbol's `values[rx, subcarrier]`."""
        pilots = self._waveform.pilots[:, row, self._columns]
        noise = stated_noise * self._noise_scale(stated_noise)
        sound = self._sound(values, pilots, row)
        values, weights = np.where(sound, values, 0), sound / noise
        predicted = self._predict(values, weights, pilots)
        if predicted is None:
            self._start(np.mean(abs(values) ** 2, axis=1))
            predicted = self._predict(values, 0 * weights, pilots)
        assert predicted is not None
        expected = _merge(from_pilots, predicted)
        sent = self._decide(np.where(sound, values, np.nan), noise, expected, row)
        echo, before = (expected.mean * sent.mean).sum(axis=1), np.exp(-1j * self._phase.level)
        information = np.sum(weights * abs(echo) ** 2 * sent.worth.mean(axis=0))
        follow_phase(self._phase, np.sum(weights * values * echo.conj()), information)
        self._phases.append(self._phase.level)
        values, expected = values * np.exp(-1j * self._phase.level), Response(expected.mean * before, expected.variance)
        seen = [band.observe(values, weights, expected, sent) for band in self._bands]
        if sound.all():
            misfit, elements = sum(each.misfit for each in seen), sum(each.elements for each in seen)
            energy = np.minimum(misfit * noise.mean(axis=1), OUTLIER * elements * stated_noise.mean(axis=1))
            self._misfit, self._elements = MEMORY * self._misfit + energy, MEMORY * self._elements + elements

    def _sound(self, values: ComplexArray, pilots: ComplexArray, row: int) -> FloatArray:
        """Which values are finite and no spike. After a step in gain, only the first symbol passes for spikes."""
        powers = np.nan_to_num(abs(values) ** 2, nan=np.inf) / np.maximum(abs(pilots).max(axis=0), 1) ** 2
        filled, before = pilots.any(axis=0) | self._waveform.data[row, self._columns], self._level
        if filled.any():
            self._level = np.quantile(powers[:, filled], 0.5, axis=1, keepdims=True, method="higher")
        return (powers / SPIKE <= np.minimum(before, self._level)) & (powers < 1 / TINY)

    def _predict(self, values: ComplexArray, weights: FloatArray, pilots: ComplexArray) -> Response | None:
        """The next symbol's response, turned toward its pilots; None if they show that the channel is lost."""
        mean, variance = _joined([band.predict() for band in self._bands])
        held = pilots.any(axis=0)
        values, weights = values[:, held] * np.exp(-1j * self._phase.level), weights[:, held]
        echo = (mean * pilots).sum(axis=1)[:, held]
        weights = weights / (1 + weights * (variance * abs(pilots) ** 2).sum(axis=1)[:, held])
        moved = follow_phase(self._phase, np.sum(weights * values * echo.conj()), np.sum(weights * abs(echo) ** 2))
        misses = abs(values - echo * np.exp(1j * moved)) ** 2
        is_training = held.mean() >= TRAINING_SHARE
        limit = special.gammainccinv(max(held.sum(), 1), FALSE_RESTART if is_training else FALSE_ALARM)
        if (wrong := np.sum(weights * misses, axis=1) > limit).any():
            misses, powers = (np.sum((weights > 0) * each, axis=1) * wrong for each in (misses, abs(echo) ** 2))
            if is_training or np.any(misses > LOST_SHARE * powers):
                return None
            mean, variance = _joined([band.doubt(misses / np.sum(abs(pilots) ** 2)) for band in self._bands])
        return Response(mean * np.exp(1j * self._phase.level), variance)

    def _decide(self, values: ComplexArray, noise: FloatArray, expected: Response, row: int) -> Sent:
        def widen(own: ComplexArray, dtype: type) -> ComplexArray:
            full: ComplexArray = np.zeros((*own.shape[:-1], self._waveform.fft_len), dtype)
            full[..., self._columns] = own
            return full

        rows, errors = widen(expected.mean, np.complex64)[:, :, None], widen(expected.variance, np.float32)[:, :, None]
        channel = dense_batch(rows, errors, widen(noise, np.float32))
        equalized = self._equalizer.equalize(widen(values, np.complex64)[:, None], channel, row)
        elements, spread = (part[:, 0, self._columns] for part in equalized)
        data, pilots = spread[0] > 0, self._waveform.pilots[:, row, self._columns]
        snr = 1 / np.where(data, spread, np.inf).astype(float)
        mean, variance, worth = decide(elements * snr, snr, self._axes, np.zeros(1), data)
        if data.any():
            self._worth += (1 - MEMORY) * (max(worth[:, data].mean(), 0) - self._worth)
        if uses_alamouti(self._waveform):
            mean, deviation = (encode(part, data[None], len(pilots))[:, 0] for part in (mean, np.sqrt(variance)))
            variance = abs(deviation) ** 2
        return Sent(np.where(data, mean, pilots), variance, worth)

    def _smooth(self) -> None:
        if self._phases:
            mean, variance = _joined([band.smooth() for band in self._bands])
            self._smoothed.append(Response(mean * np.exp(1j * np.array(self._phases))[:, None, None, None], variance))
            self._phases = []

    def _noise_scale(self, stated_noise: FloatArray) -> FloatArray:
        """By what factor [rx, 1] the noise that the pilots state is too high: too few take the channel for noise."""
        stated = stated_noise.mean(axis=1) * self._elements
        scale = np.divide(self._misfit, stated, out=np.ones(len(stated)), where=self._misfit > 0)
        return np.minimum(scale, 1)[:, None]


def _joined(bands: list[Response]) -> Response:
    return Response(*(np.concatenate(parts, axis=-1) for parts in zip(*bands, strict=True)))


def _merge(from_pilots: Response, from_decisions: Response) -> Response:
    """Both rest on the same pilots, so the better one gets nearly all the weight, and little is gained.

    Too few pilots cannot show all that they miss, so a larger disagreement is put down to them.
    """
    difference, rival = from_decisions.mean - from_pilots.mean, from_decisions.variance
    unexplained = np.mean(abs(difference) ** 2 - BLAME * rival, axis=-1, keepdims=True)
    variance = np.maximum(from_pilots.variance, unexplained) + TINY
    share, best = variance**2 / (variance**2 + rival**2), np.minimum(variance, rival)
    return Response(from_pilots.mean + share * difference, best + (1 - share) ** 2 * (variance - best))
