"""The samples that a synchroniser still needs."""

from collections.abc import Iterator, Sequence

import numpy as np

from sparsechan.arrays import ComplexArray, IntArray


def chunks_of(
    samples: ComplexArray | Sequence[ComplexArray], antennas: int, length: int
) -> Iterator[list[ComplexArray]]:
    """Check the shape of `samples[rx][time]`, and give their rows up to that `length` at a time."""
    rows = [np.asarray(row) for row in samples]
    if len(rows) != antennas or any(row.ndim != 1 or row.shape != rows[0].shape for row in rows):
        shape = f"[{len(rows)}]{list(rows[0].shape) if rows else ''}"
        raise ValueError(f"samples must have the shape [{antennas}, time], not {shape}")
    return ([row[start : start + length] for row in rows] for start in range(0, len(rows[0]), length))


class SampleBuffer:
    """Holds the stream's samples from `start` to before `end`.

    A fast stream is bound by memory, so new samples are read where they lie. Only those that are still needed when
    their owner takes them back are copied.
    """

    def __init__(self, antennas: int, start: int = 0) -> None:
        self.antennas, self.start, self.end = antennas, start, start
        self._array: ComplexArray = np.zeros((antennas, 0), np.complex64)
        self._offset = self._copied = start  # Sample n is `_array[:, n - _offset]`, if it is before `_copied`.
        self._lent: Sequence[ComplexArray] = ()

    @property
    def _lent_from(self) -> int:
        return self.end - len(self._lent[0]) if self._lent else self.end

    def borrow(self, samples: Sequence[ComplexArray]) -> None:
        """Add `samples[rx][time]`, which must stay as they are until `give_back`."""
        self._lent = [np.ascontiguousarray(row, np.complex64) for row in samples]
        self.end += len(samples[0])

    def give_back(self) -> None:
        self._copy(self.end)
        self._lent = ()

    def view(self, stop: int) -> ComplexArray:
        """The samples[rx, time] from `start` to before `stop`, until the buffer is next used."""
        self._copy(stop)
        return self._array[:, self.start - self._offset : stop - self._offset]

    def windows(self, starts: IntArray, length: int) -> tuple[ComplexArray, IntArray, Sequence[ComplexArray]]:
        """Return the `samples`, `starts` and `later` samples with which `demodulate` finds those rising windows."""
        lent_from = self._lent_from
        if len(starts) and starts.item(0) < lent_from:
            self._copy(min(lent_from + length, self.end))
            shifts = np.where(starts < lent_from, self._offset, lent_from - self._array.shape[1])
            return self._array, starts - shifts, self._lent
        return self._array, starts - (lent_from - self._array.shape[1]), self._lent

    def discard(self, stop: int) -> None:
        """Forget the samples before `stop`."""
        self.start = min(max(self.start, stop), self.end)

    def skip(self, count: int) -> None:
        """Forget all samples, and count that many more as lost."""
        self.start = self.end = self.end + count

    def _copy(self, stop: int) -> None:
        if self.start >= self._copied:
            self._offset = self._copied = self.start
        count, kept = stop - self._copied, self._copied - self.start
        if count <= 0:
            return
        # Going back to the front whenever that is cheap keeps the samples in the cache.
        if stop - self._offset > self._array.shape[1] or 4 * kept < self.start - self._offset:
            old = self._array[:, self.start - self._offset : self._copied - self._offset]
            if 2 * (kept + count) > self._array.shape[1]:
                self._array = np.empty((self.antennas, 3 * (kept + count)), np.complex64)
            for row, remainder in zip(self._array, old, strict=True):
                row[:kept] = remainder
            self._offset = self.start
        new = slice(self._copied - self._lent_from, stop - self._lent_from)
        for row, lent in zip(self._array, self._lent, strict=True):
            row[self._copied - self._offset : stop - self._offset] = lent[new]
        self._copied = stop
