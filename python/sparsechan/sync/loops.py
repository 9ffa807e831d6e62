"""The loops that follow a radio's sample clock, carrier frequency offset (CFO) and DC spur. Times are in samples."""

import cmath
import math

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.waveform import Waveform

# Memories, in stretches. Crystals wander far more slowly than channels fade, so these are long.
CLOCK_MEMORY = 400
SLEW_TIME = 200
CFO_MEMORY = 64
DC_MEMORY = 32
QUICK_MEMORY = 8  # For the means that notice a step.

FADING_JITTER = 0.15  # How far fading moves a profile, as a share of the delay resolution.
CHANGE_JITTER = 15.0  # Delay resolutions, for paths that have changed entirely.
LARGEST_RATE = 1e-3  # Ten times a poor crystal's error.
WIDEST_REACH = 16  # Delay resolutions. Paths are not looked for further from where they are expected.
UNKNOWN_LEAD = 100  # Delay resolutions: a standard deviation so wide that the first measurement decides.
OUTLIER_DEVIATIONS = 3  # A larger error in delay or phase is not put down to noise.
WARMING_GROWTH = 1.2  # Of the variances in each stretch, while the crystal drifts faster than the filter follows.
CFO_STEP = 0.03  # An error of this share of the subcarrier spacing is no longer left to the slow loop.
DOPPLER_STEPS = 4  # Or this many times as much, for a memory's length after the paths have changed.
CLEAR_PREFIXES = 6.0  # Standard deviations of noise, from which the cyclic prefixes' phase is believed.
PILOT_TOLERANCE = 0.5  # Radians per lag by which the pilots may differ from the prefixes, besides noise.
CALM_POWER, BURST_POWER = 4, 8  # Times the usual power. A louder symbol, or stretch, says nothing of the DC spur.
NEW_SPUR = 100  # Times a subcarrier's power. So large a change comes from a retune or a new gain.
STEADY_PILOT_GAIN = 4  # Of power, by which fading may raise a pilot that has a mean of its own.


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
        return math.sqrt(max(self._rate_variance, 0))

    def reopen(self, rate_error: float) -> None:
        """Forget the measurements so far, and take the rate to be good to `rate_error`."""
        self._lead_variance, self._rate_variance = (UNKNOWN_LEAD * self._resolution) ** 2, rate_error**2
        self._covariance = self._unmeasured = 0.0

    def expect(self, after: float) -> tuple[float, float]:
        """The paths' delay that long from now, and how far from there they may be."""
        reach = self._resolution + 2 * self.rate_error * (self._unmeasured + after)
        return self.lead + (self.rate - self.slope) * after, min(reach, WIDEST_REACH * self._resolution)

    def update(self, delay: float, after: float, score: float, change: float) -> float:
        """Take the paths' `delay`, measured `after` now from a signal `score` standard deviations above the noise.

        A new path beside an old one looks like a delay, so this counts for less the more the paths `change`, from 0
        to 1. Returns the delay without the part that is put down to the channel.
        """
        by_lead = self._lead_variance + after * self._covariance
        by_rate = self._covariance + after * self._rate_variance
        explained = by_lead + after * by_rate + (self._resolution / score) ** 2
        variance = explained + self._resolution**2 * (FADING_JITTER**2 + (CHANGE_JITTER * change) ** 2)
        expected = self.expect(after)[0]
        error = delay - expected
        self._bias += (error / (1 + (CHANGE_JITTER * change) ** 2) - self._bias) / QUICK_MEMORY
        error = math.copysign(min(abs(error), OUTLIER_DEVIATIONS * math.sqrt(variance)), error)
        self.lead += by_lead * error / variance
        self.rate = min(max(self.rate + by_rate * error / variance, -LARGEST_RATE), LARGEST_RATE)
        # A bias beyond what fading explains means that the crystal is warming up, so the filter opens.
        growth = WARMING_GROWTH if abs(self._bias) > self._resolution / 2 else 1.0
        self._lead_variance = growth * (self._lead_variance - by_lead**2 / variance)
        self._covariance = growth * (self._covariance - by_lead * by_rate / variance)
        self._rate_variance = growth * (self._rate_variance - by_rate**2 / variance)
        self._unmeasured = -after
        return expected + (delay - expected) * explained / variance

    def advance(self, time: float) -> float:
        """Move on by a `time` of the transmitter's, and return how many samples that is."""
        samples = time * (1 + self.slope)
        self.lead += time * (self.rate - self.slope)
        self._lead_variance += time * (2 * self._covariance + time * self._rate_variance)
        self._covariance += time * self._rate_variance
        self._rate_variance += self._diffusion * abs(time)
        self._unmeasured += abs(time)
        hurry = min(1 + (self.lead / self._resolution) ** 2, SLEW_TIME / QUICK_MEMORY)
        self.slope = self.rate + self.lead * hurry / (SLEW_TIME * self._stretch)
        return samples

    def settle(self) -> float:
        """Return the lead, for the caller to remove at once."""
        lead, self.lead, self.slope = self.lead, 0.0, self.rate
        return lead


class CfoLoop:
    """Finds the `frequency`, in turns a sample, from how pilots rotate over a `lag`.

    Pilots cannot tell frequencies a turn per lag apart, and wide Doppler spreads mislead them. The cyclic prefixes are
    noisier, but reach to half a subcarrier, so they overrule the pilots where the two clearly differ.
    """

    def __init__(self, frequency: float, lag: float, fft_len: int) -> None:
        self.frequency, self._lag, self._fft_len = frequency, lag, fft_len
        self._step = min(1.0, 2 * math.pi * lag * CFO_STEP / fft_len)
        self.reopen()

    def reopen(self) -> None:
        """Forget the measurements so far."""
        self._weight = self._recent_weight = self._recent_error = 0.0
        self._count = self._changing = 0

    def rotation_from(self, prefixes: complex) -> complex:
        """What paired pilots would show, going by the cyclic `prefixes`' correlation."""
        return cmath.rect(abs(prefixes) ** 2, self._turn(prefixes))

    def _turn(self, prefixes: complex) -> float:
        turned = prefixes * cmath.exp(-2j * math.pi * self.frequency * self._fft_len)
        return self._lag / self._fft_len * cmath.phase(turned)

    def update(self, rotation: complex, prefixes: complex, steady: bool) -> None:
        """Take the pilots' `rotation`, the `prefixes`' correlation, and whether the paths are the same as before."""
        error, weight, lags = cmath.phase(rotation), abs(rotation), self._lag / self._fft_len
        if abs(prefixes) > CLEAR_PREFIXES:
            coarse = self._turn(prefixes)
            unwrapped = error + 2 * math.pi * round((coarse - error) / (2 * math.pi))
            noise = OUTLIER_DEVIATIONS * lags / abs(prefixes)
            if abs(error - coarse) > PILOT_TOLERANCE + noise:
                error = unwrapped if abs(unwrapped - coarse) < PILOT_TOLERANCE + noise else coarse
        self._weight += weight - self._weight / CFO_MEMORY
        self._recent_weight += weight - self._recent_weight / QUICK_MEMORY
        self._recent_error += (error - self._recent_error) * weight / self._recent_weight
        self._count, self._changing = self._count + 1, max(self._changing - 1, 0) if steady else CFO_MEMORY
        change = error * weight / self._weight
        # New paths bring their own Doppler shifts, which are not worth a jump. The same paths mean a retune.
        step = self._step * (DOPPLER_STEPS if self._changing else 1)
        if self._count > QUICK_MEMORY and abs(self._recent_error) > step:
            change, self._weight = self._recent_error, 0.0
        self.frequency += change / (2 * math.pi * self._lag)
        self._recent_error -= change


class DcLoop:
    """Finds each antenna's `spur[rx]` at DC, which would leak into many subcarriers once the CFO is removed.

    It stays zero while the signal itself could explain the samples' mean.
    """

    def __init__(self, waveform: Waveform, antennas: int) -> None:
        self.spur: ComplexArray = np.zeros(antennas, np.complex64)
        self._mean, self._count = np.zeros(antennas, complex), 0
        self._level = np.zeros(antennas)
        self._subcarriers = len(waveform.carriers)
        self._steady_pilot = float(np.abs(waveform.pilots.mean(axis=1)).max()) ** 2

    def update(self, means: ComplexArray, powers: FloatArray) -> None:
        """Take the `means[rx, symbol]` and `powers[rx, symbol]` of the samples less the spur."""
        symbols = means.shape[1]
        typical = np.sort(powers, axis=1)[:, symbols // 2]
        calm = powers <= CALM_POWER * typical[:, None]
        residue = (means * calm).sum(axis=1) / calm.sum(axis=1)
        self._count = min(self._count + 1, DC_MEMORY)
        level = np.where(self._level > 0, self._level, typical)
        self._level = np.clip(typical, level / 2, level * 2)
        step = (self.spur + residue - self._mean) * (typical <= BURST_POWER * level)
        subcarrier_power = np.maximum(typical - np.abs(residue) ** 2, 0) / self._subcarriers
        self._mean += np.where(np.abs(step) ** 2 > NEW_SPUR * subcarrier_power, step, step / self._count)
        chance = STEADY_PILOT_GAIN * self._steady_pilot + OUTLIER_DEVIATIONS**2 / (self._count * symbols)
        self.spur = np.where(np.abs(self._mean) ** 2 > chance * subcarrier_power, self._mean, 0).astype(np.complex64)
