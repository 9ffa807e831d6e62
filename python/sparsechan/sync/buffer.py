"""The samples that a synchroniser still needs."""

from collections.abc import Sequence

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.kernel.demodulate import LARGEST_SAMPLE

SPIKE_RATIO = 8  # Times the amplitude that one sample in a hundred exceeds. No OFDM signal comes near it.
LEVEL_SAMPLES = 2048


class SampleBuffer:
    """Holds the stream's samples from `start` to before `end`. Sample n is `array[:, n - offset]`."""

    def __init__(self, antennas: int) -> None:
        self.array: ComplexArray = np.zeros((antennas, 0), np.complex64)
        self.offset = self.start = self.end = 0

    def append(self, samples: Sequence[ComplexArray]) -> None:
        """Add `samples[rx][time]`."""
        count, kept = len(samples[0]), self.end - self.start
        # Going back to the front whenever that is cheap keeps the samples in the cache.
        if self.end - self.offset + count > self.array.shape[1] or 4 * kept < self.start - self.offset:
            old = self.view(self.end)
            if 2 * (kept + count) > self.array.shape[1]:
                self.array = np.empty((len(self.array), 3 * (kept + count)), np.complex64)
            for row, remainder in zip(self.array, old, strict=True):
                row[:kept] = remainder
            self.offset = self.start
        for antenna, row in enumerate(samples):
            self.array[antenna, self.end - self.offset : self.end - self.offset + count] = row
        self.end += count

    def view(self, stop: int) -> ComplexArray:
        """The samples[rx, time] from `start` to before `stop`, until the next `append`."""
        return self.array[:, self.start - self.offset : stop - self.offset]

    def discard(self, stop: int) -> None:
        """Forget the samples before `stop`."""
        self.start = min(max(self.start, stop), self.end)

    def skip(self, count: int) -> None:
        """Forget all samples, and count that many more as lost."""
        self.offset = self.start = self.end = self.end + count


def conditioned(samples: ComplexArray) -> ComplexArray:
    """Return `samples[rx, time]` without DC, spikes and NaNs, at about unit power. A silent antenna stays zero."""
    result = np.empty(samples.shape, np.complex64)
    for raw, row in zip(samples, result, strict=True):
        with np.errstate(invalid="ignore", over="ignore"):
            _condition(raw, row)
    return result


def _condition(raw: ComplexArray, out: ComplexArray) -> None:
    stride = len(raw) // LEVEL_SAMPLES | 1
    some = raw[::stride]
    some = some[(np.abs(some) < LARGEST_SAMPLE) & (some != 0)]
    centre = np.complex64(complex(np.median(some.real), np.median(some.imag)) if len(some) else 0)
    level = np.quantile(np.abs(some - centre), 0.99) if len(some) else 0
    if level < 1 / LARGEST_SAMPLE:
        out[:] = 0
        return
    parts, limit = raw.view(np.float32), SPIKE_RATIO * level
    if not max(parts.max(), -parts.min()) < limit + abs(centre):
        raw = np.where(np.abs(raw - centre) < limit, raw, centre)
    np.subtract(raw, raw.mean(), out=out)
    out.view(np.float32)[:] *= np.float32(1 / max(np.sqrt(np.mean(np.abs(out[::stride]) ** 2)), level / 100))
