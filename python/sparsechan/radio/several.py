"""Several radios as the antennas of one. They share no clock, so their samples are paired by when they reach the host.

That brings them within the few milliseconds from which the receiver aligns them exactly.
"""

import math
import threading
import time
from collections import deque
from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.radio.device import Continuity, Device, Read, Status
from sparsechan.recording.track import SAME_RATE

# Delivery only ever delays samples, so the earliest arrival in this long shows when they were taken.
SETTLE_S = 0.25
MAX_CLOCK_ERROR = 200e-6  # A radio's crystal against the host's.
MAX_SKEW_S = 0.01  # Half of what the receiver aligns. Crystals that drift further apart are paired again, after a gap.
MAX_BACKLOG_S = 1.0
READ_S, READ_TIMEOUT_S = 0.01, 0.2


class _Backlog:
    """One radio's samples since its last gap that nobody has taken yet."""

    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._chunks: deque[ComplexArray] = deque()
        self._first = self.received = self.taken = 0  # Counts of samples. `taken` may run ahead of `received`.
        self._origin = math.inf  # The host's time of the first sample.

    @property
    def next_time(self) -> float:
        return self._origin + self.taken / self._rate

    def add(self, samples: ComplexArray, now: float) -> None:
        self._chunks.append(samples)
        self.received += samples.shape[1]
        slipped = self._origin + MAX_CLOCK_ERROR * samples.shape[1] / self._rate
        self._origin = min(slipped, now - self.received / self._rate)

    def take(self, out: ComplexArray) -> None:
        done = 0
        while done < out.shape[1]:
            part = self._chunks[0][:, self.taken - self._first :][:, : out.shape[1] - done]
            out[:, done : done + part.shape[1]] = part
            done, self.taken = done + part.shape[1], self.taken + part.shape[1]
            if self.taken >= self._first + self._chunks[0].shape[1]:
                self._first += self._chunks.popleft().shape[1]


class SeveralDevices(Device):
    """Reads each of the `devices` on a thread of its own. A gap in one is a gap of unknown length in all."""

    def __init__(self, devices: Sequence[Device]) -> None:
        first = devices[0]
        for device in devices:
            if not math.isclose(device.sample_rate, first.sample_rate, rel_tol=SAME_RATE):
                raise ValueError(
                    f"the {first.name} gives {first.sample_rate / 1e6:.9g} MS/s but the {device.name} "
                    f"{device.sample_rate / 1e6:.9g}; choose a --rate that both give"
                )
        self.driver, self.name = first.driver, " + ".join(device.name for device in devices)
        self.sample_rate, self.frequency, self.gain = first.sample_rate, first.frequency, first.gain
        self.channels = [f"{name} of radio {at}" for at, device in enumerate(devices) for name in device.channels]
        self.notes = list(dict.fromkeys(note for device in devices for note in device.notes))
        self._devices = devices
        self._changed, self._stopping = threading.Condition(), threading.Event()
        self._threads: list[threading.Thread] = []
        self._backlogs: list[_Backlog] = []
        self._paired = self._broken = False
        self._fault: Exception | None = None

    def start(self, delay_s: float) -> None:
        self._stopping.clear()
        self._backlogs, self._paired = [_Backlog(self.sample_rate) for _ in self._devices], False
        for number, device in enumerate(self._devices):
            device.start(delay_s)
            self._threads.append(threading.Thread(target=self._collect, args=[number], name="radio", daemon=True))
            self._threads[-1].start()

    def read(self, samples: ComplexArray, timeout_s: float) -> Read:
        with self._changed:
            self._changed.wait_for(lambda: self._fault or self._broken or self._ready(), timeout_s + SETTLE_S)
            if self._fault:
                raise self._fault
            count = min(self._ready(), samples.shape[1])
            if self._broken:
                self._broken = False
                return Read(0, None, Status.OVERFLOW, "overflow")
            if not count:
                slowest = min(range(len(self._backlogs)), key=lambda at: self._backlogs[at].received)
                return Read(0, None, Status.TIMEOUT, f"nothing from radio {slowest}")
            rows = np.cumsum([len(device.channels) for device in self._devices])[:-1]
            for backlog, own in zip(self._backlogs, np.split(samples[:, :count], rows), strict=True):
                backlog.take(own)
            return Read(count, None, Status.OK)

    def stop(self) -> None:
        self._stopping.set()
        while self._threads:
            self._threads.pop().join()
        with ExitStack() as stack:  # One that fails must not leave the others running.
            for device in self._devices:
                stack.callback(device.stop)

    def close(self) -> None:
        for device in self._devices:
            device.close()

    def _ready(self) -> int:
        """Pair the radios' samples if that is due, and return how many all of them have."""
        if any(backlog.received < SETTLE_S * self.sample_rate for backlog in self._backlogs):
            return 0
        times = [backlog.next_time for backlog in self._backlogs]
        if not self._paired or max(times) - min(times) > MAX_SKEW_S:
            self._broken |= self._paired
            self._paired = True
            for backlog, own in zip(self._backlogs, times, strict=True):
                backlog.taken += round((max(times) - own) * self.sample_rate)
        return max(0, min(backlog.received - backlog.taken for backlog in self._backlogs))

    def _collect(self, number: int) -> None:
        device, continuity = self._devices[number], Continuity(self.sample_rate)
        scratch = np.empty((len(device.channels), math.ceil(READ_S * self.sample_rate)), np.complex64)
        try:
            while not self._stopping.is_set():
                read, now = device.read(scratch, READ_TIMEOUT_S), time.monotonic()
                gap = continuity.gap_before(read)
                if not read.samples:
                    self._stopping.wait(READ_S if read.status is Status.ERROR else 0)
                    continue
                with self._changed:
                    backlog = self._backlogs[number]
                    if gap or backlog.received - backlog.taken > MAX_BACKLOG_S * self.sample_rate:
                        self._backlogs[number] = _Backlog(self.sample_rate)
                        self._broken, self._paired = self._broken or self._paired, False
                    self._backlogs[number].add(scratch[:, : read.samples].copy(), now)
                    self._changed.notify()
        except Exception as error:
            with self._changed:
                self._fault = error
                self._changed.notify()
