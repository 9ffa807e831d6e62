"""The yardstick for tracking: a two-dimensional Wiener filter that is told the channel's true statistics."""

import numpy as np
import scipy.linalg
from scipy.special import j0

from sparsechan import Waveform
from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.simulation.fading import FadingChannel

MEMORY_S = 10e-3
MIN_MODE_SHARE = 1e-10  # Weaker modes of the fading lie far under any noise in the tables.


def wiener_estimate(
    received: ComplexArray, waveform: Waveform, channel: FadingChannel, noise_variance: float, start: int, batch: int
) -> tuple[ComplexArray, float]:
    """Return response[rx, tx, symbol, carrier] from symbol `start` on, and the mean squared error that theory gives.

    Each `batch` of symbols is estimated from all pilots of the MEMORY_S that end with it. The filter is the exact
    one, but solved for the few modes of each path's gain rather than for thousands of pilots.
    """
    frequencies = waveform.carriers * waveform.carrier_spacing
    steering = np.sqrt(channel.powers)[:, None] * np.exp(-2j * np.pi * np.outer(channel.delays, frequencies))
    memory = max(round(MEMORY_S * waveform.sample_rate * waveform.symbols / waveform.frame_len), batch)
    antennas, count, _ = received.shape
    rows, times = waveform.rows(np.arange(count)), waveform.symbol_times(np.arange(count))
    gains = np.zeros((antennas, waveform.transmitters, count - start, len(steering)), np.complex64)
    filters, variances = {}, []
    for tx, pilots in enumerate(waveform.pilots[:, :, waveform.columns]):
        matched = (received[:, :, waveform.columns] * pilots[rows].conj()) @ steering.conj().T.astype(np.complex64)
        for first in range(start, count, batch):
            end = min(first + batch, count)
            seen = slice(max(end - memory, 0), end)
            quality = np.round(abs(pilots[rows[seen]]) ** 2, 5) / noise_variance
            key = (hash(quality.tobytes()), end - first)
            if key not in filters:
                filters[key] = _filter(times[seen], channel.doppler_hz, steering, quality, end - first)
            matrix, variance = filters[key]
            estimate = matched[:, seen].reshape(antennas, -1) @ matrix.T / noise_variance
            gains[:, tx, first - start : end - start] = estimate.reshape(antennas, end - first, -1)
            variances.append(variance)
    return gains @ steering.astype(np.complex64), float(np.mean(variances))


def _filter(
    times: FloatArray, doppler_hz: float, steering: ComplexArray, quality: FloatArray, wanted: int
) -> tuple[ComplexArray, float]:
    """The matrix from matched[symbol * path] to the last `wanted` symbols' gains, and its mean squared error."""
    strengths, modes = np.linalg.eigh(j0(2 * np.pi * doppler_hz * np.subtract.outer(times, times)))
    kept = strengths > MIN_MODE_SHARE * strengths[-1]
    modes = modes[:, kept] * np.sqrt(strengths[kept])
    paths, size = len(steering), modes.shape[1] * len(steering)
    held = np.flatnonzero(quality.any(axis=1))
    grams = np.array([(steering.conj() * quality[symbol]) @ steering.T for symbol in held]).reshape(-1, paths, paths)
    information = np.einsum("sa,sb,spq->apbq", modes[held], modes[held], grams, optimize=True).reshape(size, size)
    covariance = scipy.linalg.inv(np.eye(size) + information).reshape(-1, paths, modes.shape[1], paths)
    to_wanted = np.tensordot(modes[-wanted:], covariance, 1)
    errors = np.einsum("spbq,sb->pq", to_wanted, modes[-wanted:]) / wanted
    variance = np.sum(errors * (steering @ steering.conj().T)).real / steering.shape[1]
    matrix = np.einsum("wpbq,sb->wpsq", to_wanted, modes, optimize=True)
    return matrix.reshape(wanted * paths, -1), float(variance)
