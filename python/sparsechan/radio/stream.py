"""Aligned samples from a USRP's channels, with the gaps between them."""

import contextlib
import math
import queue
import threading
import time
from collections.abc import Iterator

import numpy as np
import uhd

from sparsechan.arrays import ComplexArray
from sparsechan.radio.device import Device, explained
from sparsechan.recording import Gap

CHUNK_S = 0.02
QUEUE_S = 2.0  # Rides out a slow disk, or a search for the signal.
QUEUE_BYTES = 256 << 20
START_DELAY_S = 0.2
READ_TIMEOUT_S = 0.3
READS_PER_START = 4  # This many in a row with no samples mean that the stream has stopped.
STARTS = 3
PEAK_STRIDE = 16  # Enough samples for a level meter, at little cost.
CLIPPING = 0.99  # Of full scale.

Error = uhd.types.RXMetadataErrorCode


class Stream:
    """Receives inside a `with` statement, for `duration` seconds with the lost samples, or until `stop`.

    It reads as a Recording does.

    start_time, start_utc  of the first sample: on the radio's clock, and roughly on the host's
    received, gaps, lost   the counts so far
    """

    def __init__(self, device: Device, duration: float | None = None) -> None:
        self.device = device
        self.antennas, self.sample_rate, self.frequency = len(device.channels), device.sample_rate, device.frequency
        self.name, self.description = f"USRP {device.name}", str(device)
        self.samples = None  # Not known ahead.
        self._end = math.inf if duration is None else max(1, round(duration * self.sample_rate))
        self.notes = list(device.notes)
        self.start_time: float | None = None
        self.start_utc: float | None = None
        self.received = self.gaps = self.lost = 0
        self._peaks = np.zeros(self.antennas)
        self._chunk = math.ceil(CHUNK_S * self.sample_rate)
        depth = min(round(QUEUE_S / CHUNK_S), QUEUE_BYTES // (8 * self.antennas * self._chunk))
        self._pending: queue.Queue[ComplexArray | Gap] = queue.Queue(max(depth, 2))
        self._reader = threading.Thread(target=self._read, name="usrp", daemon=True)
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
            with explained(f"the {self.device.name} was lost; check its power and cable"):
                for piece in self._pieces():
                    self._pending.put(piece)
                    self._heard.set()
        except Exception as error:
            self._fault = error
        finally:
            with contextlib.suppress(RuntimeError):
                self._halt()
            self._heard.set()

    def _pieces(self) -> Iterator[ComplexArray | Gap]:
        """Gaps are measured from the time stamps, since not every loss comes with an error code."""
        expected, end = None, self._end
        for stamp, samples in self._reads():
            if expected is None:
                self.start_time, self.start_utc = stamp, time.time() - samples.shape[1] / self.sample_rate
            elif lost := round((stamp - expected) * self.sample_rate):
                self.gaps += 1
                self.lost += int(min(max(lost, 0), end - self.received - self.lost))
                if self.received + self.lost >= end:
                    return
                yield Gap(lost if lost > 0 else None, time=stamp)
            expected = stamp + samples.shape[1] / self.sample_rate
            kept = samples[:, : int(min(samples.shape[1], end - self.received - self.lost))]
            self.received += kept.shape[1]
            self._watch_level(kept)
            yield kept
            if self.received + self.lost >= end:
                return

    def _reads(self) -> Iterator[tuple[float, ComplexArray]]:
        """Give the time and samples of each read that brings any, and start the stream again if it stops."""
        metadata = uhd.types.RXMetadata()
        starts, misses = 0, READS_PER_START
        while not self._stopping.is_set():
            if misses >= READS_PER_START:
                if starts == STARTS:
                    raise ValueError(
                        f"the {self.device.name} sends no samples (UHD: {metadata.error_code.name}); "
                        "check its link and its clock and PPS inputs, or lower --rate"
                    )
                if starts or self.received:
                    self._halt()
                starts, misses = starts + 1, 0
                self._start(starts * START_DELAY_S)
            samples = np.empty((self.antennas, self._chunk), np.complex64)
            count = self.device.streamer.recv(samples, metadata, starts * START_DELAY_S + READ_TIMEOUT_S)
            if count:
                starts = misses = 0
                yield metadata.time_spec.get_real_secs(), samples[:, :count]
            elif metadata.error_code == Error.late:
                misses = READS_PER_START
            else:  # After an overflow UHD resumes by itself.
                misses += 1

    def _start(self, delay: float) -> None:
        command = uhd.types.StreamCMD(uhd.types.StreamMode.start_cont)
        command.stream_now = False  # Only a start at a set time aligns the channels.
        command.time_spec = self.device.time_in(delay)
        self.device.streamer.issue_stream_cmd(command)

    def _halt(self) -> None:
        self.device.streamer.issue_stream_cmd(uhd.types.StreamCMD(uhd.types.StreamMode.stop_cont))

    def _watch_level(self, samples: ComplexArray) -> None:
        some = samples[:, ::PEAK_STRIDE]
        self._peaks = np.maximum(np.abs(some.real).max(axis=1), np.abs(some.imag).max(axis=1))
        for antenna in np.flatnonzero(self._peaks >= CLIPPING):
            note = f"channel {self.device.channels[antenna]} clips; lower --gain"
            if note not in self.notes:
                self.notes.append(note)
