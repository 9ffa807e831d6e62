"""The channel over many symbols, as estimators give it and the equalizer takes it. Delays are in seconds."""

from dataclasses import dataclass

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray


@dataclass(frozen=True)
class ChannelStatistics:
    """What a tracker has learned so far.

    delays[path], powers[path], sparse  as in Estimate
    signal_power[rx]     the response's power, as a mean over subcarriers and summed over transmit antennas
    noise_variance[rx]   of one received resource element
    delay_spread         the root mean square width of the delay profile, in seconds
    doppler_spread       the root mean square width of the Doppler spectrum in hertz, or NaN if it is not learned
    profile_delays[bin], profile_powers[bin]  the delay profile over the window, with the power in each bin
    """

    delays: FloatArray
    powers: FloatArray
    sparse: bool
    signal_power: FloatArray
    noise_variance: FloatArray
    delay_spread: float
    doppler_spread: float
    profile_delays: FloatArray
    profile_powers: FloatArray


@dataclass  # Never changed, but not frozen: that would cost each burst a microsecond.
class ChannelBatch:
    """The channel over consecutive symbols, in the compact form that `cfr` tags carry.

    Each symbol's response is a weighted sum of a few rows. Arrays are in single precision, and zero on unused
    subcarriers. A tracker hands out the same `error_profile`, `noise_variance` and `statistics` until they change.

    rows[rx, tx, row, fft_len], weights[rx, tx, symbol, row]
    error_profile[rx, tx, fft_len], error_scale[rx, tx, symbol]  their product is the error variance
    noise_variance[rx, fft_len]  of a received resource element, interference included
    """

    rows: ComplexArray
    weights: ComplexArray
    error_profile: FloatArray
    error_scale: FloatArray
    noise_variance: FloatArray
    statistics: ChannelStatistics | None = None

    @property
    def symbols(self) -> int:
        return int(self.weights.shape[2])

    def response(self) -> ComplexArray:
        """Return response[rx, tx, symbol, fft_len]."""
        return np.matmul(self.weights, self.rows)

    def error_variance(self) -> FloatArray:
        """Return error_variance[rx, tx, symbol, fft_len]."""
        return self.error_scale[..., None] * self.error_profile[:, :, None]


@dataclass(frozen=True)
class GridEstimate:
    """The channel over many symbols: response[rx, tx, symbol, fft_len], its error_variance, and the last statistics."""

    response: ComplexArray
    error_variance: FloatArray
    statistics: ChannelStatistics

    @property
    def noise_variance(self) -> FloatArray:
        """Of one received resource element, for each receive antenna."""
        return self.statistics.noise_variance

    @property
    def delays(self) -> FloatArray:
        return self.statistics.delays


def dense_batch(response: ComplexArray, error_variance: FloatArray, noise_variance: FloatArray) -> ChannelBatch:
    """A batch with one row for each symbol of `response[rx, tx, symbol, fft_len]`."""
    symbols = response.shape[2]
    weights = np.broadcast_to(np.eye(symbols, dtype=np.complex64), (*response.shape[:3], symbols))
    levels = error_variance.mean(axis=3)
    scale = np.divide(levels, levels.mean(axis=2, keepdims=True), out=np.zeros_like(levels), where=levels > 0)
    return ChannelBatch(response, weights, error_variance.mean(axis=2), scale, noise_variance)
