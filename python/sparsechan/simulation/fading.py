"""A multipath channel between several antennas, with Jakes fading."""

import numpy as np
from numpy.typing import ArrayLike

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.checks import MAX_ANTENNAS, quantity, whole_number
from sparsechan.kernel.multipath import TAPS, WORKING_VALUES, sum_of_rays, through_paths
from sparsechan.simulation.interpolation import HALF_LENGTH, windowed_sinc
from sparsechan.simulation.profiles import delay_profile
from sparsechan.waveform import Waveform

RAYS = 32  # Per path. Enough that a gain is close to Gaussian, and its spectrum to Jakes's.
DIRECT_RAY_SHIFT = 0.7  # Of the largest Doppler shift, as in 3GPP TR 38.901.
MAX_DELAY_SAMPLES = 1 << 16
MAX_DOPPLER_SHARE = 0.01  # Of the sample rate.

# Within a block, gains follow a parabola through three Chebyshev nodes. While no ray turns by more than
# MAX_BLOCK_TURN radians in a block, the parabola's error is under -70 dB.
NODES = 0.5 + 0.5 * np.cos(np.pi * np.array([5, 3, 1]) / 6)
TO_PARABOLA = np.linalg.inv(np.vander(NODES)).astype(np.float32)
MAX_BLOCK_TURN = 0.35
LONGEST_BLOCK = 1 << 15


class FadingChannel:
    """Paths whose delays all links share, and whose gains fade independently. Each link's mean power is one.

    profile     a name for `delay_profile`, or (delays in seconds, powers)
    doppler_hz  the largest Doppler shift; 0 holds one random channel still. It may be set while the channel runs.
    k_factor    the power of a direct ray on the first path, over that of all the scattered ones

    A fractional delay needs later samples, so `apply` lags by `latency` samples. `apply_all` and `response` do not.
    """

    latency = HALF_LENGTH

    def __init__(
        self,
        profile: str | tuple[ArrayLike, ArrayLike],
        transmitters: int,
        antennas: int,
        sample_rate: float,
        doppler_hz: float = 0.0,
        seed: int | None = 0,
        k_factor: float = 0.0,
    ) -> None:
        self.transmitters = whole_number("the number of transmit antennas", transmitters, 1, MAX_ANTENNAS)
        self.antennas = whole_number("the number of receive antennas", antennas, 1, MAX_ANTENNAS)
        self.sample_rate = quantity("sample_rate", sample_rate, "Hz")
        if self.sample_rate <= 0:
            raise ValueError(f"sample_rate must be above zero, not {self.sample_rate:g}")
        if not 0 <= k_factor < np.inf:
            raise ValueError(f"k_factor must be a finite ratio of powers, 0 or more, not {k_factor}")
        self.delays, scattered = _checked_profile(profile, self.sample_rate)
        scattered, direct = scattered / (1 + k_factor), (np.arange(len(scattered)) == 0) * k_factor / (1 + k_factor)
        self.powers: FloatArray = scattered + direct

        rng, shape = np.random.default_rng(seed), (self.antennas, self.transmitters, len(self.delays))
        # One ray from each sector of a half circle, so that even a single path has nearly Jakes's spectrum.
        shifts = np.cos(np.pi * (np.arange(RAYS + 1) + rng.random((*shape, RAYS + 1))) / RAYS)
        shifts[..., RAYS] = DIRECT_RAY_SHIFT
        phases = rng.random((*shape, RAYS + 1))
        amplitudes = np.sqrt(np.column_stack([scattered / RAYS] * RAYS + [direct])).astype(np.float32)
        self._shifts, self._phases, self._amplitudes = (  # Each as [ray, path of any link].
            np.broadcast_to(each, shifts.shape).reshape(-1, RAYS + 1).T.copy() for each in (shifts, phases, amplitudes)
        )

        # Each path's filter covers the samples around its delay, oldest first.
        whole, fractions = np.divmod(self.delays * self.sample_rate, 1)
        self._taps = windowed_sinc(HALF_LENGTH - np.arange(TAPS) - fractions[:, None]).astype(np.float32)
        self._starts = (whole.max() - whole).astype(np.int64)
        self._held = np.zeros((self.transmitters, int(whole.max()) + TAPS), np.complex64)
        self._done = 0
        self._legs = np.zeros((0, 3))  # For each setting of the Doppler shift: from when, the turns by then, the shift.
        self.doppler_hz = doppler_hz

    @property
    def doppler_hz(self) -> float:
        return float(self._legs[-1, 2])

    @doppler_hz.setter
    def doppler_hz(self, value: float) -> None:
        doppler, limit = quantity("doppler_hz", value, "Hz"), MAX_DOPPLER_SHARE * self.sample_rate
        if not 0 <= doppler <= limit:
            raise ValueError(f"doppler_hz must be from 0 to {limit:g}, a hundredth of the sample rate, not {doppler:g}")
        if self._done:
            now = (self._done - self.latency) / self.sample_rate
            self._legs = np.vstack([self._legs, [now, self._turns(np.array([now]))[0], doppler]])
        else:
            self._legs = np.array([[0, 0, doppler]])
        steady = MAX_BLOCK_TURN * self.sample_rate / (2 * np.pi * doppler) if doppler else np.inf
        self._block, self._origin = int(min(steady, LONGEST_BLOCK)), self._done

    def gains(self, times_s: ArrayLike) -> ComplexArray:
        """Return each path's gain[rx, tx, time, path]. Time 0 is the first sample that was put in."""
        turns = self._turns(np.atleast_1d(np.asarray(times_s, float)))
        gains = sum_of_rays(self._shifts, self._phases, self._amplitudes, turns)
        gains = gains.reshape(len(turns), self.antennas, self.transmitters, len(self.delays))
        return np.ascontiguousarray(gains.transpose(1, 2, 0, 3))

    def response(self, times_s: ArrayLike, frequencies_hz: ArrayLike) -> ComplexArray:
        """Return the true response[rx, tx, time, frequency], with frequencies counted from the carrier."""
        steering = np.exp(-2j * np.pi * np.outer(self.delays, np.asarray(frequencies_hz, float)))
        return self.gains(times_s) @ steering.astype(np.complex64)

    def grid_response(self, waveform: Waveform, symbols: int, first: int = 0) -> ComplexArray:
        """Return response[rx, tx, symbol, fft_len] in the middle of each symbol, and zero on unused subcarriers."""
        times = waveform.symbol_times(first + np.arange(symbols)) + (waveform.fft_len - 1) / 2 / waveform.sample_rate
        carriers = np.arange(waveform.fft_len) - waveform.fft_len // 2
        response = self.response(times, carriers * waveform.carrier_spacing)
        response *= np.isin(carriers, waveform.carriers)
        return response

    def apply(self, samples: ArrayLike) -> ComplexArray:
        """Pass the next `samples[tx, n]` through, and return [rx, n]. How a stream is cut up changes only rounding."""
        sent = np.asarray(samples, np.complex64)
        if sent.ndim != 2 or len(sent) != self.transmitters:
            raise ValueError(f"samples must have the shape [{self.transmitters}, n], not {sent.shape}")
        received = np.empty((self.antennas, sent.shape[1]), np.complex64)
        step = min(self._block * max(WORKING_VALUES // self._shifts.shape[1], 1), LONGEST_BLOCK)
        for start in range(0, sent.shape[1], step):
            received[:, start : start + step] = self._filter(sent[:, start : start + step])
        return received

    def apply_all(self, samples: ArrayLike) -> ComplexArray:
        """As `apply` for a whole signal at once, without the lag."""
        received = [self.apply(samples), self.apply(np.zeros((self.transmitters, self.latency)))]
        return np.concatenate(received, axis=1)[:, self.latency :]

    def _turns(self, times: FloatArray) -> FloatArray:
        """How far the fastest ray has turned by those times."""
        since, turns, doppler = self._legs[np.maximum(np.searchsorted(self._legs[:, 0], times, "right") - 1, 0)].T
        return turns + doppler * (times - since)

    def _filter(self, sent: ComplexArray) -> ComplexArray:
        block, count = self._block, sent.shape[1]
        skipped = (self._done - self._origin) % block
        blocks = np.arange(-(-(skipped + count) // block))
        nodes = self._done - skipped - self.latency + block * np.add.outer(blocks, NODES)
        gains = self.gains(nodes.ravel() / self.sample_rate).reshape(self.antennas, self.transmitters, *nodes.shape, -1)
        parabolas = (TO_PARABOLA @ gains).transpose(2, 0, 1, 4, 3)
        # The filters would spread one bad sample over its neighbours.
        stream = np.ascontiguousarray(np.concatenate([self._held, sent], axis=1))
        if not np.isfinite(stream.view(np.float32)).all():
            stream[~np.isfinite(stream)] = 0
        self._done, self._held = self._done + count, stream[:, count:]
        return through_paths(stream, count, self._starts, self._taps, parabolas, block, skipped)


def _checked_profile(profile: str | tuple[ArrayLike, ArrayLike], sample_rate: float) -> tuple[FloatArray, FloatArray]:
    pair = delay_profile(profile) if isinstance(profile, str) else profile
    try:
        delays, powers = np.array(pair, float).reshape(2, -1)
    except (TypeError, ValueError):
        raise ValueError("profile must be a name, or (delays, powers) of equal length") from None
    if not (np.all(powers >= 0) and 0 < powers.sum() < np.inf):
        raise ValueError("a profile's powers must be finite, not negative and not all zero; they are not in decibels")
    if not np.all((delays >= 0) & (delays * sample_rate <= MAX_DELAY_SAMPLES)):
        limit = MAX_DELAY_SAMPLES / sample_rate
        raise ValueError(f"delays must be from 0 to {limit:g} seconds, not {delays.min():g} to {delays.max():g}")
    return delays, powers / powers.sum()
