"""Estimation beside an interferer that keeps its direction.

A filter for each antenna alone must average the interferer away, and blurs the channel in doing so. So the antennas are
mixed into beams, of which all but the interferer's own are free of it, and the beams' channels are mixed back.
"""

from dataclasses import replace

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.channel import ChannelBatch, dense_batch
from sparsechan.estimation.interface import StreamEstimator, part
from sparsechan.waveform import Waveform

# Between looks at the noise. A direction that holds for the first is steady. While there is none, the wait doubles.
LOOK_S, LONGEST_LOOK_S = 0.01, 0.16
LEAST_PILOTS, MOST_PILOTS = 8, 256  # In a look: for each antenna, and in all.
LEAST_INTERFERENCE = 0.1  # Of the signal's power. Under this lies the signal's own distortion, which no beam avoids.
# Of the mean noise in decibels: what other beams must save, since the estimator then starts again, and how near to the
# best they must stay from one look to the next.
LEAST_GAIN_DB, MOST_DRIFT_DB = 3.0, 1.0


class Nulling:
    """A StreamEstimator that gives `estimator` the antennas as they are, or beams while those have far less noise."""

    def __init__(self, estimator: StreamEstimator, waveform: Waveform) -> None:
        self._estimator, self._waveform, self.lookahead = estimator, waveform, estimator.lookahead
        symbol_s = waveform.frame_len / waveform.symbols / waveform.sample_rate
        self._shortest, self._longest = (max(round(each / symbol_s), 1) for each in (LOOK_S, LONGEST_LOOK_S))
        self._wait = self._interval = self._shortest  # In symbols.
        self._beams: ComplexArray | None = None  # [rx, beam], unitary.
        self._proposed: ComplexArray | None = None  # The best at the last look.

    def interrupt(self) -> None:
        self._estimator.interrupt()

    def update(self, pilots: ComplexArray, symbols: ComplexArray, first: int) -> list[ChannelBatch]:
        channels = []
        while len(pilots[0]) >= self._wait:
            stop = min(self._wait + -(first + self._wait) % (self.lookahead + 1), len(pilots[0]))  # A batch's end.
            channels += self._estimate(part(pilots, slice(stop)), part(symbols, slice(stop)), first)
            start = stop - channels[-1].symbols
            looked = self._look(part(symbols, slice(start, stop)), channels[-1], first + start)
            pilots, symbols, first = part(pilots, slice(stop, None)), part(symbols, slice(stop, None)), first + stop
            self._wait = self._interval if looked else 1
        self._wait -= len(pilots[0])
        return channels + self._estimate(pilots, symbols, first) if len(pilots[0]) else channels

    def _estimate(self, pilots: ComplexArray, symbols: ComplexArray, first: int) -> list[ChannelBatch]:
        if (beams := self._beams) is None:
            return self._estimator.update(pilots, symbols, first)
        with np.errstate(all="ignore"):
            mixed = _mixed(beams.conj().T, np.asarray(pilots))
        return [_at_antennas(channel, beams) for channel in self._estimator.update(mixed, symbols, first)]

    def _look(self, symbols: ComplexArray, channel: ChannelBatch, first: int) -> bool:
        """Choose the beams by what the `channel` leaves of a batch's pilots. Return whether it had any."""
        sent = self._waveform.pilots[:, self._waveform.rows(first + np.arange(channel.symbols))]
        places = np.flatnonzero(sent.any(axis=0))
        symbol, column = np.divmod(places[:: len(places) // MOST_PILOTS + 1], sent.shape[2])
        if not len(symbol):
            return False
        before, self._proposed, self._interval = self._proposed, None, min(2 * self._interval, self._longest)
        if len(symbol) < LEAST_PILOTS * len(symbols):
            return True
        with np.errstate(all="ignore"):
            response = (channel.rows.swapaxes(2, 3)[:, :, column] * channel.weights[:, :, symbol]).sum(axis=3)
            expected = (response * sent[:, symbol, column]).sum(axis=1, dtype=complex)
            residuals = np.array([own[symbol, column] for own in symbols]) - expected
            covariance = residuals @ residuals.conj().T
        if not (np.isfinite(covariance).all() and residuals.any(axis=1).all()):
            self._use(None)
            return True
        powers, best = np.linalg.eigh(covariance)
        least, plain = _mean_db(powers), _mean_db(covariance.diagonal().real)

        def noise_db(beams: ComplexArray | None) -> float:
            return plain if beams is None else _mean_db((beams.conj() * (covariance @ beams)).sum(axis=0).real)

        if plain - least > LEAST_GAIN_DB and powers[-1] > LEAST_INTERFERENCE * np.vdot(expected, expected).real:
            self._proposed, self._interval = best.astype(np.complex64), self._shortest
        now = noise_db(self._beams)
        if self._proposed is not None and noise_db(before) < min(least + MOST_DRIFT_DB, now - LEAST_GAIN_DB):
            self._use(self._proposed)
        elif plain < now + MOST_DRIFT_DB:
            self._use(None)
        return True

    def _use(self, beams: ComplexArray | None) -> None:
        if beams is not self._beams:
            self._beams = beams
            self._estimator.interrupt()


def _mean_db(powers: FloatArray) -> float:
    return float(np.mean(10 * np.log10(np.maximum(powers, 1e-9 * powers.max()))))


def _mixed(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Along the first axis, and without BLAS, whose rounding would depend on how many symbols there are."""
    return np.einsum("ab,b...->a...", matrix, values)


def _at_antennas(channel: ChannelBatch, beams: ComplexArray) -> ChannelBatch:
    shares, statistics = abs(beams) ** 2, channel.statistics
    noise = _mixed(shares, channel.noise_variance)
    if (channel.weights == channel.weights[:1]).all():
        rows, errors = _mixed(beams, channel.rows), _mixed(shares, channel.error_scale)
        channel = ChannelBatch(rows, channel.weights, _mixed(shares, channel.error_profile), errors, noise)
    else:
        channel = dense_batch(_mixed(beams, channel.response()), _mixed(shares, channel.error_variance()), noise)
    if statistics:
        # The beams' signals are correlated, so the antennas' shares of the power come from the channel itself.
        powers = np.square(abs(channel.weights[:, :, -1:] @ channel.rows), dtype=float).sum(axis=(1, 2, 3))
        signal = statistics.signal_power.sum() * powers / (powers.sum() or 1)
        channel.statistics = replace(statistics, signal_power=signal, noise_variance=shares @ statistics.noise_variance)
    return channel
