"""The mean delay profile of a cell's blocks, which the timing holds still. Delays are in taps."""

import numpy as np

from sparsechan.arrays import FloatArray
from sparsechan.kernel.reference_profile import peak_place
from sparsechan.standards.nr.measures import DELAYS, PREFIX_TAPS, TAPS, mean_delay

MEMORY = 16  # Profiles.
USUAL_REACH = 3  # From where they were, that the paths are looked for first.
SLIP_RATIO = 1.5  # By which they must fit better further away. One of two equal paths fits either.
OFF_CENTRE = 0.35 * PREFIX_TAPS  # Delay zero moves to the paths' mean delay once that is this far away.
ADVANCES = np.linspace(0.15, 0.75, 13)  # In prefixes.

# The share of a path's power that a window loses. The second term keeps paths off the edges when there is room.
_DISTANCES = abs(DELAYS / PREFIX_TAPS + ADVANCES[:, None] - 0.5)
_LOSSES = np.clip(_DISTANCES - 0.4, 0, 1) + 0.01 * np.minimum(_DISTANCES, 1) ** 2


class KnownPaths:
    """Fading moves a profile's mean delay, but not its paths, so each profile is fitted to those before it."""

    def __init__(self) -> None:
        self._powers, self._count = np.zeros(TAPS), 0

    def take(self, powers: FloatArray, reach: int) -> float:
        """Return how much later those `powers[delay]` are, which is likely within `reach`, and learn from them."""
        if not self._count:
            delay = mean_delay(powers, int(DELAYS[powers.argmax()]))
        else:
            fits = np.correlate(np.sqrt(powers), np.sqrt(self._powers), "same")
            near = fits * (abs(DELAYS) <= USUAL_REACH + reach)
            best = int((fits if fits.max() > SLIP_RATIO * near.max() else near).argmax())
            delay = peak_place(fits, best) + DELAYS.item(0) if fits[best] else 0.0
        self._count = min(self._count + 1, MEMORY)
        self._powers += (np.interp(DELAYS + delay, DELAYS, powers) - self._powers) / self._count
        return delay

    def recentre(self) -> int:
        """Return by how much delay zero is to move."""
        mean = float(self._powers @ DELAYS / (self._powers.sum() or 1))
        shift = round(mean) if abs(mean) > OFF_CENTRE else 0
        self._powers = np.roll(self._powers, -shift)
        return shift

    def best_advance(self) -> float:
        """By how many prefixes the FFT window should open before delay zero."""
        return float(ADVANCES[np.argmin(_LOSSES @ self._powers)])
