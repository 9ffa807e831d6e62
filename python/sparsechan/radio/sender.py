"""Sending one unbroken burst from all of a radio's channels."""

import contextlib
import time
from abc import abstractmethod
from collections.abc import Iterable

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.radio.device import Radio

START_DELAY_S = 0.2  # Only a start at a set time aligns the channels. The radio's buffers fill meanwhile.
WRITE_TIMEOUT_S = START_DELAY_S + 0.5
MOST_STALLS = 4  # Writes in a row that take nothing.
DRAIN_S = 0.1  # Beyond when the last sample should be out. Closing a radio cuts off what it still holds.
ENDING_SAMPLES = 256  # Zeros that empty the radio's filters, and bear the end of the burst.


class Sender(Radio):
    """One that is ready to transmit. It counts the `samples` that it has taken, and its `breaks`.

    A break is an underflow, a late start or a packet lost on the way to the radio.
    """

    sends = True
    samples = breaks = 0

    def send(self, chunks: Iterable[ComplexArray]) -> None:
        """Send each [antenna, n] in turn, and wait until all is on the air. The burst is ended whatever happens."""
        due = time.monotonic() + START_DELAY_S
        with self.explained(f"the {self.name} was lost; check its power and cable"):
            try:
                for chunk in chunks:
                    self._write_all(chunk)
                    due = max(due, time.monotonic()) + chunk.shape[1] / self.sample_rate
                    self.breaks += self._new_breaks()
            except BaseException:
                with contextlib.suppress(RuntimeError, ValueError):
                    self._end()
                raise
            self._end()
            time.sleep(max(due - time.monotonic(), 0) + DRAIN_S)
            self.breaks += self._new_breaks()

    @abstractmethod
    def _write(self, samples: ComplexArray, last: bool) -> int:
        """Return how many of contiguous `samples[antenna, n]` were taken. The very first start after START_DELAY_S."""

    @abstractmethod
    def _new_breaks(self) -> int:
        """How many the radio has reported since the last call."""

    def _end(self) -> None:
        if self.samples:
            self._write_all(np.zeros((len(self.channels), ENDING_SAMPLES), np.complex64), last=True)

    def _write_all(self, samples: ComplexArray, last: bool = False) -> None:
        stalls = 0
        while samples.shape[1]:
            count = self._write(np.ascontiguousarray(samples), last)
            samples, self.samples, stalls = samples[:, count:], self.samples + count, 0 if count else stalls + 1
            if stalls == MOST_STALLS:
                raise ValueError(f"the {self.name} takes no more samples; check its link and its clock and PPS inputs")
