"""Symbol timing, and the CFO within one subcarrier spacing, from the cyclic prefixes."""

from typing import Any

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray

SPIKE_POWER = 9.0  # Times the mean. A Gaussian sample is this strong once in 8000.
FALSE_ALARM_RATE = 0.1  # The share of searches of noise that get as far as the pilots, which then reject it.
PEAKS_PER_PREFIX = 3  # A sliding sum has about this many independent chances to peak in its own length.


def repeat_length(rows: "np.ndarray[Any, Any]") -> int:
    """The fewest of `rows` that, repeated, give them all."""
    count = len(rows)
    return next(n for n in range(1, count + 1) if count % n == 0 and np.array_equal(rows[n:], rows[: count - n]))


def lag_products(samples: ComplexArray, fft_len: int) -> ComplexArray:
    """Each of `samples[rx, time]` against the one an FFT later, summed over the antennas, with spikes cut down."""
    products = (samples[:, fft_len:] * samples[:, :-fft_len].conj()).sum(axis=0)
    sizes = abs(products)
    limit = SPIKE_POWER * sizes.mean() if len(sizes) else 0
    spikes = np.flatnonzero(sizes > limit)
    products[spikes] *= limit / sizes[spikes]
    return products


class PrefixMatch:
    """How well `lag_products` fit the `prefixes` of one cycle, for each sample at which that cycle might start.

    correlation[start]  its phase is the CFO's turn over one FFT
    strength[start]     its power over that which noise would give
    """

    def __init__(self, products: ComplexArray, prefixes: IntArray, fft_len: int, silences: IntArray | int = 0) -> None:
        lengths = prefixes + fft_len + silences
        ends = np.cumsum(lengths) - lengths + prefixes
        length, self._width = int(lengths.sum()), max(int(prefixes.max()), 1)
        # Without their mean, the products hold nothing of a steady tone.
        padded = np.zeros(-(-len(products) // length) * length, np.complex64)
        padded[: len(products)] = products - products.mean()
        folded = padded.reshape(-1, length).sum(axis=0)
        sums = np.cumsum(np.r_[0, folded, folded], dtype=complex)
        self.correlation: ComplexArray = np.zeros(length, complex)
        for end, prefix in zip(ends, prefixes, strict=True):
            self.correlation += sums[end : end + length] - sums[end - prefix : end - prefix + length]
        variance = np.vdot(padded, padded).real * prefixes.sum() / length
        self.strength: FloatArray = abs(self.correlation) ** 2 / max(variance, np.finfo(np.float32).tiny)
        self.start = int(np.argmax(self.strength))

    def stands_out(self, false_alarm_rate: float = FALSE_ALARM_RATE) -> bool:
        """Whether the best start is more than noise gives, but for that share of searches."""
        chances = PEAKS_PER_PREFIX * len(self.strength) / self._width
        return bool(self.strength[self.start] > np.log(chances / false_alarm_rate))

    @property
    def offset(self) -> float:
        """The CFO, from -0.5 to 0.5 subcarrier spacings."""
        return float(np.angle(self.correlation[self.start])) / (2 * np.pi)

    def best_near(self, start: int, reach: int) -> tuple[float, int]:
        """Return the greatest strength within `reach` samples of `start`, and its place."""
        places = start + np.arange(-reach, reach + 1)
        strengths = self.strength.take(places, mode="wrap")
        return float(strengths.max()), int(places[np.argmax(strengths)])
