"""The loops that follow a radio's sample clock, carrier and DC spur. Times are in samples."""

import cmath
import math

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.waveform import Waveform

# Memories, in stretches. Crystals wander far more slowly than channels fade, so these are long.
CLOCK_MEMORY = 400
SLEW_TIME = 200
CARRIER_MEMORY = 64
DC_MEMORY = 32
QUICK_MEMORY = 8

FADING_JITTER = 0.15  # How far fading moves a profile, as a share of the delay resolution.
LARGEST_RATE = 1e-3
CARRIER_STEP = 0.03  # An error of this share of the carrier spacing is no longer left to the slow loop.


class ClockLoop:
    """A Kalman filter for the sample clock's `rate` error, and for the `lead` by which the paths are late.

    The timing never jumps to a new estimate. It runs at a `slope` that works the lead off slowly.
    """

    def __init__(self, rate: float, resolution: float, stretch: float) -> None:
        self.rate = self.slope = rate
        self.lead = self._bias = 0.0
        self._resolution, self._stretch = resolution, stretch
        self._diffusion = (FADING_JITTER * resolution) ** 2 * stretch / (CLOCK_MEMORY * stretch) ** 4
        self.reopen(0.0)

    @property
    def rate_error(self) -> float:
        """The standard deviation of `rate`."""
        return math.sqrt(max(self._covariance[1, 1], 0))

    def reopen(self, rate_error: float) -> None:
        """Forget the measurements so far, and take the rate to be good to `rate_error`."""
        self._covariance = np.diag([(100 * self._resolution) ** 2, rate_error**2])
        self._unmeasured = 0.0

    def expect(self, after: float) -> tuple[float, float]:
        """The paths' delay that long from now, and how far from there they may be."""
        reach = self._resolution + 2 * self.rate_error * (self._unmeasured + after)
        return self.lead + (self.rate - self.slope) * after, min(reach, 16 * self._resolution)

    def update(self, delay: float, after: float, score: float) -> None:
        """Take the paths' `delay`, measured `after` now from a signal `score` standard deviations above the noise."""
        spread = self._covariance @ (1, after)
        variance = spread[0] + after * spread[1] + self._resolution**2 * (FADING_JITTER**2 + 1 / score**2)
        error = delay - self.expect(after)[0]
        self._bias += (error - self._bias) / QUICK_MEMORY
        error = min(max(error, -3 * math.sqrt(variance)), 3 * math.sqrt(variance))
        self.lead += spread[0] * error / variance
        self.rate = min(max(self.rate + spread[1] * error / variance, -LARGEST_RATE), LARGEST_RATE)
        self._covariance -= spread[:, None] * spread / variance
        if abs(self._bias) > self._resolution / 2:  # More than fading explains: the crystal is warming up.
            self._covariance *= 1.2
        self._unmeasured = -after

    def advance(self, time: float) -> float:
        """Move on by a `time` of the transmitter's, and return how many samples that is."""
        samples = time * (1 + self.slope)
        self.lead += time * (self.rate - self.slope)
        motion = np.array([[1, time], [0, 1]])
        self._covariance = motion @ self._covariance @ motion.T
        self._covariance[1, 1] += self._diffusion * abs(time)
        self._unmeasured += abs(time)
        hurry = min(1 + (self.lead / self._resolution) ** 2, SLEW_TIME / QUICK_MEMORY)
        self.slope = self.rate + self.lead * hurry / (SLEW_TIME * self._stretch)
        return samples

    def settle(self) -> float:
        """Return the lead, for the caller to remove at once."""
        lead, self.lead, self.slope = self.lead, 0.0, self.rate
        return lead


class CarrierLoop:
    """Finds the `frequency`, in turns a sample, from how pilots turn over a `lag`."""

    def __init__(self, frequency: float, lag: float, fft_len: int) -> None:
        self.frequency, self._radians = frequency, 2 * math.pi * lag
        self._step = min(1.0, self._radians * CARRIER_STEP / fft_len)
        self.reopen()

    @property
    def settled(self) -> bool:
        """Whether the last measurements agree with the frequency."""
        return self._count > QUICK_MEMORY and abs(cmath.phase(self._quick)) < self._step / 4

    def reopen(self) -> None:
        """Forget the measurements so far."""
        self._weight, self._quick, self._count = 0.0, 0j, 0

    def update(self, turn: complex) -> None:
        """Take the sum of pilots times the conjugates of their earlier partners."""
        self._count += 1
        self._quick += turn - self._quick / QUICK_MEMORY
        total = self._weight * (1 - 1 / CARRIER_MEMORY) + turn
        angle, self._weight = cmath.phase(total), abs(total)
        if self._count > QUICK_MEMORY and abs(cmath.phase(self._quick)) > self._step:
            angle, self._weight = cmath.phase(self._quick), 0.0
        self.frequency += angle / self._radians
        self._quick *= cmath.exp(-1j * angle)


class DcLoop:
    """Finds each antenna's `spur[rx]` at DC, which would leak into many carriers once the carrier offset is removed.

    It stays zero while the signal itself could explain the samples' mean.
    """

    def __init__(self, waveform: Waveform, antennas: int) -> None:
        self.spur: ComplexArray = np.zeros(antennas, np.complex64)
        self._mean, self._count = np.zeros(antennas, complex), 0
        self._level = np.zeros(antennas)
        self._carriers = len(waveform.carriers)
        self._steady_pilot = float(np.abs(waveform.pilots.mean(axis=1)).max()) ** 2

    def update(self, means: ComplexArray, powers: FloatArray) -> None:
        """Take the `means[rx, symbol]` and `powers[rx, symbol]` of the samples less the spur."""
        symbols = means.shape[1]
        typical = np.sort(powers, axis=1)[:, symbols // 2]
        calm = powers <= 4 * typical[:, None]
        residue = (means * calm).sum(axis=1) / calm.sum(axis=1)
        self._count = min(self._count + 1, DC_MEMORY)
        level = np.where(self._level > 0, self._level, typical)
        self._level = np.clip(typical, level / 2, level * 2)
        step = (self.spur + residue - self._mean) * (typical <= 8 * level)  # A burst says nothing of the spur.
        carrier_power = np.maximum(typical - np.abs(residue) ** 2, 0) / self._carriers
        # A change far beyond chance comes from a retune or a new gain, and is followed at once.
        self._mean += np.where(np.abs(step) ** 2 > 100 * carrier_power, step, step / self._count)
        chance = carrier_power * (4 * self._steady_pilot + 9 / (self._count * symbols))
        self.spur = np.where(np.abs(self._mean) ** 2 > chance, self._mean, 0).astype(np.complex64)
