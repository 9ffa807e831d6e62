"""A channel as a moving receiver meets it: clusters of paths whose delays slide, and which appear and die."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.constants import speed_of_light

from sparsechan.arrays import ComplexArray, FloatArray

CLUSTERS, RAYS = 10, 5
LIFE = 0.6  # The share of the period for which a cluster is there, so that six are at any time.
FADE = 0.15  # The share of its life in which it comes, and again in which it goes.
LONGEST_DELAY_S = 2.5e-6  # As in 3GPP's extended vehicular profile.
DECAY_S = 0.8e-6  # Power falls by a factor of e in this much delay.
CLUSTER_DELAY_S, CLUSTER_ANGLE = 20e-9, 0.1  # The spreads within a cluster; the angle's in radians.
HELD_S = 1e-3  # Delays are held for this long, in which they slide by 0.1 ns at 30 m/s.


class MovingPaths:
    """The paths to a half-wavelength line of antennas that moves at `speed` m/s, on a carrier of `frequency` Hz.

    Each path's Doppler shift and the slide of its delay follow from its angle. Everything repeats after `period`
    seconds without a seam, since each cluster starts and ends at zero. A link's mean power is one.
    """

    def __init__(
        self, transmitters: int, antennas: int, speed: float, frequency: float, period: float, seed: int = 0
    ) -> None:
        rng, self.period = np.random.default_rng(seed), period
        centres = LONGEST_DELAY_S * rng.permutation(np.linspace(0, 1, CLUSTERS) ** 2)
        self._delays = np.repeat(centres, RAYS) + rng.exponential(CLUSTER_DELAY_S, CLUSTERS * RAYS)
        angles = np.repeat(rng.uniform(0, 2 * np.pi, CLUSTERS), RAYS) + rng.normal(0, CLUSTER_ANGLE, CLUSTERS * RAYS)
        self._births = np.repeat(np.arange(CLUSTERS) * period / CLUSTERS, RAYS)
        self._slides = -speed / speed_of_light * np.cos(angles)
        self._dopplers = -frequency * self._slides
        powers = np.exp(-self._delays / DECAY_S)
        powers /= powers.sum() * LIFE * (1 - FADE)
        steering = np.exp(1j * np.pi * np.outer(np.arange(antennas), np.sin(angles)))
        self._gains = np.sqrt(powers) * steering[:, None] * np.exp(2j * np.pi * rng.random((transmitters, len(powers))))

    def paths(self, time: float) -> tuple[FloatArray, FloatArray]:
        """Return the delays[path] at that time, and the amplitudes[path], which are zero for those not there."""
        ages = (time - self._births) % self.period
        return self._delays + self._slides * ages, self._presence(ages) * abs(self._gains[0, 0])

    def response(self, times_s: ArrayLike, frequencies_hz: ArrayLike) -> ComplexArray:
        """Return response[rx, tx, time, frequency], with frequencies counted from the carrier."""
        times, frequencies = np.asarray(times_s, float), np.asarray(frequencies_hz, float)
        response = np.empty((*self._gains.shape[:2], len(times), len(frequencies)), np.complex64)
        steps = np.floor(times / HELD_S)
        for step in np.unique(steps):
            ages = (times[steps == step, None] - self._births) % self.period
            amplitudes = self._presence(ages) * np.exp(2j * np.pi * self._dopplers * ages)
            there = amplitudes.any(axis=0)
            angles = (-2 * np.pi * np.outer(self.paths((step + 0.5) * HELD_S)[0][there], frequencies)).astype("f4")
            gains = (self._gains[:, :, None, there] * amplitudes[:, there]).astype(np.complex64)
            response[:, :, steps == step] = gains @ (np.cos(angles) + 1j * np.sin(angles))
        return response

    def _presence(self, ages: FloatArray) -> FloatArray:
        lived = ages / (LIFE * self.period)
        return np.sin(np.pi / 2 * np.clip(np.minimum(lived, 1 - lived) / FADE, 0, 1))
