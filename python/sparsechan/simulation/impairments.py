"""What a receiver's own hardware adds: noise, and the errors of its oscillator and its sample clock."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from sparsechan.arrays import ComplexArray
from sparsechan.checks import MAX_ANTENNAS, quantity, whole_number
from sparsechan.kernel.multipath import gaussian_of_bits
from sparsechan.simulation.interpolation import HALF_LENGTH, windowed_sinc

MAX_CLOCK_PPM = 10_000
CLOCK_PHASES = 4096  # Rounding an instant to this part of a sample leaves an error under -70 dB.
FINE_STEPS = 128  # The oscillator is a coarse table times a fine one of this length, which spares most sines.
PIECE = 8192  # Samples at a time, so that their filters stay in the cache.


def complex_noise(rng: np.random.Generator, shape: tuple[int, ...], power: float = 1.0) -> ComplexArray:
    """White Gaussian noise of that mean power."""
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] * np.float32(np.sqrt(power / 2))


def quick_noise(rng: np.random.Generator, shape: tuple[int, ...], power: float = 1.0) -> ComplexArray:
    """As `complex_noise`, with other values, and fast enough for a simulation in real time."""
    return gaussian_of_bits(rng.bit_generator.random_raw(math.prod(shape)).view(np.int32), power).reshape(shape)


class Impairments:
    """A receiver whose antennas share one oscillator and one clock. The result does not depend on how a stream is cut.

    noise_power        of a sample, and so of a resource element. One of unit power has an SNR of 1 / noise_power.
    carrier_offset_hz  how far above its nominal frequency the signal appears
    clock_ppm          how fast the receiver's clock runs: above zero, it takes more samples than were sent

    `noise_power` and `carrier_offset_hz` may be set while it runs.
    """

    def __init__(
        self,
        antennas: int,
        sample_rate: float,
        noise_power: float = 0.0,
        carrier_offset_hz: float = 0.0,
        clock_ppm: float = 0.0,
        seed: int | None = 0,
    ) -> None:
        self.antennas = whole_number("the number of receive antennas", antennas, 1, MAX_ANTENNAS)
        self.sample_rate = quantity("sample_rate", sample_rate, "Hz")
        if self.sample_rate <= 0:
            raise ValueError(f"sample_rate must be above zero, not {self.sample_rate:g}")
        if not 0 <= noise_power < np.inf:
            raise ValueError(f"noise_power must be finite and not negative, not {noise_power}; it is not in decibels")
        if not abs(clock_ppm) <= MAX_CLOCK_PPM:
            raise ValueError(f"clock_ppm must be from -{MAX_CLOCK_PPM} to {MAX_CLOCK_PPM}, not {clock_ppm}")
        self.noise_power = noise_power
        self.carrier_offset_hz = quantity("carrier_offset_hz", carrier_offset_hz, "Hz")
        self._clock = _Clock(self.antennas, clock_ppm) if clock_ppm else None
        self._rng, self._turns = np.random.default_rng(seed), 0.0

    def apply(self, samples: ArrayLike) -> ComplexArray:
        """Impair the next `samples[rx, n]`. With a clock error the length changes, and 16 samples wait for more."""
        stream = np.array(samples, np.complex64)
        if stream.ndim != 2 or len(stream) != self.antennas:
            raise ValueError(f"samples must have the shape [{self.antennas}, n], not {stream.shape}")
        if self._clock:
            stream = self._clock.resample(stream)
        count, step = stream.shape[1], self.carrier_offset_hz / self.sample_rate
        if step or self._turns:
            coarse, fine = self._turns + step * np.arange(0, count, FINE_STEPS), step * np.arange(FINE_STEPS)
            stream *= np.outer(*(np.exp(2j * np.pi * turns).astype("c8") for turns in (coarse, fine))).ravel()[:count]
            self._turns = (self._turns + step * count) % 1
        if self.noise_power:
            stream += complex_noise(self._rng, (count, self.antennas), self.noise_power).T
        return stream


class _Clock:
    """Samples a stream again at the instants n / (1 + ppm / 1e6)."""

    def __init__(self, antennas: int, ppm: float) -> None:
        self._step = 1 / (1 + ppm * 1e-6)
        fractions = np.arange(CLOCK_PHASES)[:, None] / CLOCK_PHASES
        self._filters = windowed_sinc(np.arange(1 - HALF_LENGTH, HALF_LENGTH + 1) - fractions).astype(np.float32)
        self._held = np.zeros((antennas, HALF_LENGTH - 1), np.complex64)
        self._dropped = self._made = 0

    def resample(self, samples: ComplexArray) -> ComplexArray:
        stream = np.concatenate([self._held, samples], axis=1)
        pieces = [stream[:, :0]]
        while True:
            instants = np.rint((self._made + np.arange(PIECE)) * self._step * CLOCK_PHASES).astype(np.int64)
            starts, phases = np.divmod(instants - self._dropped * CLOCK_PHASES, CLOCK_PHASES)
            ready = int(np.searchsorted(starts, stream.shape[1] - 2 * HALF_LENGTH, "right"))
            if not ready:
                break
            windows = sliding_window_view(stream, 2 * HALF_LENGTH, axis=1)[:, starts[:ready], None]
            pieces.append((windows @ self._filters[phases[:ready], :, None])[..., 0, 0])
            self._made += ready
        self._held, self._dropped = stream[:, starts[0] :], self._dropped + int(starts[0])
        return np.concatenate(pieces, axis=1)
