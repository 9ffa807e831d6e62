"""`auto` with one precoder for all of a wide band: the stream's tracker, which forgets its pilots at each new block."""

from dataclasses import replace

import numpy as np
from scipy.special import j0

from sparsechan.arrays import ComplexArray, IntArray
from sparsechan.estimation.interface import StreamEstimator
from sparsechan.estimation.precoded.prior import jakes_doppler
from sparsechan.estimation.results import ChannelBatch
from sparsechan.waveform import Waveform

WIDE_BAND = 640  # Subcarriers times layers. From here on, the tracker's paths are nearly as good, and far cheaper.
MEMORY = 32  # Blocks, of the correlation between the pilot symbols.
LOADING = 1e-5  # Of that correlation. Single precision leaves a still channel's two estimates this far apart.


def is_wideband(waveform: Waveform) -> bool:
    return len(waveform.carriers) * waveform.transmitters > WIDE_BAND and not waveform.subcarrier_blocks.max()


class BetweenTwoPilots:
    """A StreamEstimator for one block at a time, which has another estimate the pilot symbols.

    Two of them cannot tell steady motion from a little very fast motion, and the tracker allows for both. Where a block
    has only two, the other symbols are interpolated for the one Jakes spectrum that explains their correlation.
    """

    def __init__(self, estimator: StreamEstimator, waveform: Waveform) -> None:
        self._estimator, self._waveform, self.lookahead = estimator, waveform, estimator.lookahead
        self._observed = waveform.pilot_places.any(axis=2)
        self._covariances: dict[int, ComplexArray] = {}  # By the samples between the two.

    def update(self, pilots: ComplexArray, symbols: ComplexArray, first: int) -> list[ChannelBatch]:
        channels, places = self._estimator.update(pilots, symbols, first), first + np.arange(len(symbols[0]))
        observed = self._observed[:, self._waveform.rows(places)]
        known = np.flatnonzero(observed.any(axis=0))
        if len(channels) > 1 or len(known) != 2 or not observed[:, known].all():
            return channels
        return [self._interpolated(channels[0], known, self._waveform.symbol_starts(places))]

    def interrupt(self) -> None:
        self._estimator.interrupt()

    def _interpolated(self, channel: ChannelBatch, known: IntArray, times: IntArray) -> ChannelBatch:
        rows, lag = channel.weights[:, :, known] @ channel.rows, int(np.ptp(times[known]))
        links = rows @ rows.conj().swapaxes(2, 3) / len(self._waveform.carriers)
        powers = np.einsum("rtss->rt", links).real / 2
        if not 0 < powers.sum() < np.inf:
            return channel
        covariance = links.sum(axis=(0, 1)) / powers.sum() + (1 - 1 / MEMORY) * self._covariances.get(lag, 0)
        self._covariances[lag], correlation = covariance, 2 * covariance[1, 0] / covariance.trace().real
        doppler, lags = jakes_doppler(1 - abs(correlation), lag), np.subtract.outer(times, times[known])
        cross = j0(2 * np.pi * doppler * lags) * np.exp(1j * np.angle(correlation) * lags / lag)
        weights = cross @ np.linalg.inv(cross[known] + LOADING * np.eye(2))
        missed = np.maximum(1 - np.sum(weights * cross.conj(), axis=1).real - LOADING, 0)
        errors = channel.error_scale[:, :, known].mean(axis=2, keepdims=True) + powers[..., None] * missed
        every = np.ascontiguousarray(np.broadcast_to(weights, (*powers.shape, *weights.shape)), np.complex64)
        return replace(channel, rows=rows, weights=every, error_scale=errors.astype(np.float32))
