"""The samples that a synchroniser still needs."""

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

    def append(self, samples: ComplexArray) -> None:
        count, kept = samples.shape[1], self.end - self.start
        if self.end - self.offset + count > self.array.shape[1]:
            old = self.view(self.end)
            if 2 * (kept + count) > self.array.shape[1]:
                self.array = np.empty((len(self.array), 3 * (kept + count)), np.complex64)
            for row, remainder in zip(self.array, old, strict=True):
                row[:kept] = remainder
            self.offset = self.start
        with np.errstate(over="ignore"):
            self.array[:, self.end - self.offset : self.end - self.offset + count] = samples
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
    """Return `samples[rx, time]` without DC, spikes and NaNs, at unit power. A silent antenna stays zero."""
    result = np.zeros(samples.shape, np.complex64)
    for raw, row in zip(samples, result, strict=True):
        with np.errstate(invalid="ignore", over="ignore"):
            some = raw[:: len(raw) // LEVEL_SAMPLES | 1]
            some = some[(np.abs(some) < LARGEST_SAMPLE) & (some != 0)]
            if not len(some):
                continue
            centre = np.complex64(complex(np.median(some.real), np.median(some.imag)))
            level = np.quantile(np.abs(some - centre), 0.99)
            if not level > 1 / LARGEST_SAMPLE**2:
                continue
            np.subtract(raw, centre, out=row)
            row *= np.float32(1 / level)
            bad = np.flatnonzero(~(np.abs(row) < SPIKE_RATIO))
        row[bad] = 0
        row -= row.mean()
        row *= np.float32(np.sqrt(len(row) / max(np.vdot(row, row).real, 1e-6)))
    return result
