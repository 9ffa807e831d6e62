"""Aligned samples from a radio's channels, with the gaps between them."""

import contextlib
import math
import queue
import threading
import time
from collections.abc import Iterator

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.radio.device import Continuity, Device, Read, Status
from sparsechan.recording import Gap

CHUNK_S = 0.02
QUEUE_S = 2.0  # Rides out a slow disk, or a search for the signal.
QUEUE_BYTES = 256 << 20
START_DELAY_S = 0.2
READ_TIMEOUT_S = 0.3
TIMEOUTS_PER_START = 4  # This many in a row mean that the stream has stopped.
# So do this many empty reads of any kind. It is far more than a dropped packet causes, which is one for each channel.
EMPTY_READS_PER_START = 4096
STARTS = 3
PEAK_STRIDE = 16  # Enough samples for a level meter, at little cost.
CLIPPING = 0.99  # Of full scale.


class Stream:
    """Receives inside a `with` statement, for `duration` seconds with the lost samples, or until `stop`.

    It reads as a Recording does.

    start_time, start_utc  of the first sample: on the radio's clock if it has one, and roughly on the host's
    received, gaps, lost   the counts so far; `lost` leaves out the `unmeasured` gaps
    """

    def __init__(self, device: Device, duration: float | None = None) -> None:
        self.device = device
        self.antennas, self.sample_rate, self.frequency = len(device.channels), device.sample_rate, device.frequency
        self.name, self.description = device.name, str(device)
        self.samples = None  # Not known ahead.
        self._end = math.inf if duration is None else max(1, round(duration * self.sample_rate))
        self.notes = list(device.notes)
        self.start_time: float | None = None
        self.start_utc: float | None = None
        self.received = self.gaps = self.lost = self.unmeasured = 0
        self._peaks = np.zeros(self.antennas)
        self._chunk = math.ceil(CHUNK_S * self.sample_rate)
        depth = min(round(QUEUE_S / CHUNK_S), QUEUE_BYTES // (8 * self.antennas * self._chunk))
        self._pending: queue.Queue[ComplexArray | Gap] = queue.Queue(max(depth, 2))
        self._reader = threading.Thread(target=self._read, name="radio", daemon=True)
        self._heard, self._stopping = threading.Event(), threading.Event()
        self._fault: Exception | None = None

    def __enter__(self) -> "Stream":
        """Start, and wait for the first samples."""
        self._reader.start()
        self._heard.wait()
        if not self.received:
            self.raise_fault()
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()
        while self._reader.is_alive():  # It may be waiting for room in the queue.
            with contextlib.suppress(queue.Empty):
                self._pending.get(timeout=CHUNK_S)

    def chunks(self) -> Iterator[ComplexArray | Gap]:
        """Give complex64 [antenna, n], and a Gap where samples are missing."""
        while self._reader.is_alive() or not self._pending.empty():
            with contextlib.suppress(queue.Empty):
                yield self._pending.get(timeout=CHUNK_S)

    def raise_fault(self) -> None:
        """If it was a failing radio that ended the stream, raise the ValueError that says so."""
        if self._fault:
            raise self._fault

    def likely_causes(self) -> str:
        """Say what to check when no signal is found."""
        return f"check --frequency ({self.frequency / 1e6:.9g} MHz), --gain ({self.device.gain:g} dB) and --antenna"

    def stop(self) -> None:
        """End `chunks` after what has been received. Any thread or signal handler may call this."""
        self._stopping.set()

    def levels_db(self) -> list[float]:
        """Each channel's latest peak of I or Q, in decibels from full scale."""
        return [20 * math.log10(peak) if peak else -math.inf for peak in self._peaks]

    def _read(self) -> None:
        try:
            with self.device.explained(f"the {self.name} was lost; check its power and cable"):
                for chunk in self._joined(self._until_the_end()):
                    if not isinstance(chunk, Gap):
                        self._watch_level(chunk)
                    self._pending.put(chunk)
                    self._heard.set()
        except Exception as error:
            self._fault = error
        finally:
            with contextlib.suppress(RuntimeError):
                self.device.stop()
            self._heard.set()

    def _joined(self, chunks: Iterator[ComplexArray | Gap]) -> Iterator[ComplexArray | Gap]:
        """Some drivers give one packet at a time, which would make the queue short and its reader slow."""
        held: list[ComplexArray] = []
        count = 0

        def release() -> Iterator[ComplexArray]:
            if held:
                yield held[0] if len(held) == 1 else np.hstack(held)
                held.clear()

        try:
            for chunk in chunks:
                if isinstance(chunk, Gap):
                    yield from release()
                    yield chunk
                    continue
                count = chunk.shape[1] + count * bool(held)
                held.append(chunk)
                if count >= self._chunk:
                    yield from release()
        except Exception:
            yield from release()  # What came before a fault is good.
            raise
        yield from release()

    def _until_the_end(self) -> Iterator[ComplexArray | Gap]:
        continuity = Continuity(self.sample_rate)
        for read, samples in self._reads():
            if gap := continuity.gap_before(read):
                self.gaps += 1
                self.unmeasured += gap.lost is None
                self.lost += int(min(gap.lost or 0, self._end - self.received - self.lost))
                if self.received + self.lost < self._end:
                    yield gap
            if count := int(min(read.samples, self._end - self.received - self.lost)):
                if not self.received:
                    self.start_time = (read.time_ns or 0) / 1e9
                    self.start_utc = time.time() - read.samples / self.sample_rate
                self.received += count
                yield samples[:, :count]
            if self.received + self.lost >= self._end:
                return

    def _reads(self) -> Iterator[tuple[Read, ComplexArray]]:
        """Give each read with its samples, and start the stream again if it stops. An overflow does not stop it."""
        samples = np.empty((self.antennas, self._chunk), np.complex64)
        starts, read = 0, Read(0, None, Status.OK)
        while starts < STARTS:
            if starts or self.received:
                self.device.stop()
                yield Read(0, None, Status.OVERFLOW), samples[:, :0]
            starts, timeouts, empty = starts + 1, 0, 0
            self.device.start(starts * START_DELAY_S)
            while timeouts < TIMEOUTS_PER_START and empty < EMPTY_READS_PER_START:
                if self._stopping.is_set():
                    return
                read = self.device.read(samples, starts * START_DELAY_S + READ_TIMEOUT_S)
                if read.samples == self._chunk:
                    yield read, samples
                    samples = np.empty_like(samples)
                else:
                    yield read, samples[:, : read.samples].copy()
                if read.samples:
                    starts = timeouts = empty = 0
                elif read.status is Status.LATE:
                    break
                else:
                    timeouts, empty = timeouts + (read.status is Status.TIMEOUT), empty + 1
        raise ValueError(
            f"the {self.name} sends no samples ({self.device.driver}: {read.reason}); "
            "check its link and its clock and PPS inputs, or lower --rate"
        )

    def _watch_level(self, samples: ComplexArray) -> None:
        some = samples[:, ::PEAK_STRIDE]
        self._peaks = np.maximum(np.abs(some.real).max(axis=1), np.abs(some.imag).max(axis=1))
        for antenna in np.flatnonzero(self._peaks >= CLIPPING):
            note = f"{self.device.channels[antenna]} clips; lower --gain"
            if note not in self.notes:
                self.notes.append(note)
