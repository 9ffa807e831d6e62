"""A stream for a receiver that may be too slow for it."""

import math
from collections.abc import Iterator

from sparsechan.arrays import ComplexArray
from sparsechan.radio.device import Device
from sparsechan.radio.stream import CHUNK_S, Stream
from sparsechan.recording import Gap

MAX_LAG_S = 0.5  # Longer than a search for the signal takes, and shorter than a user notices.
SAFE_LOAD = 0.8


class CurrentStream(Stream):
    """Skips whole frames of `frame_s` seconds whenever its reader falls behind, and gives a Gap in their place.

    For a reader that `may_lag`, as it shows nothing until the end, it skips none if the queue holds all the `duration`.
    """

    def __init__(self, device: Device, duration: float | None, frame_s: float, may_lag: bool = False) -> None:
        super().__init__(device, duration)
        self._frame = frame_s * self.sample_rate
        # Half of the queue is left for what comes while the reader is busy.
        self._max_lag = min(MAX_LAG_S, self._pending.maxsize * CHUNK_S / 2) * self.sample_rate
        if may_lag and self._end <= self._pending.maxsize * self._chunk:
            self._max_lag = math.inf
        self.skipped = self._given = 0
        self._skips: list[tuple[int, int]] = []  # Those two counts as the first two skips and the latest began.

    @property
    def load(self) -> float | None:
        """The signal that came, over the signal that was read, from the second skip: before it lies the search."""
        if len(self._skips) < 3:
            return None
        _, (given, skipped), (given_since, skipped_since) = self._skips
        return 1 + (skipped_since - skipped) / max(1, given_since - given)

    def overload(self) -> str | None:
        """Say that frames were skipped, if any were."""
        if (load := self.load) is None:
            seconds = self.skipped / self.sample_rate
            return f"the receiver fell behind, and skipped {seconds:.2f} s to catch up" if seconds else None
        rate = float(f"{SAFE_LOAD * self.sample_rate / load:.2g}")
        return (
            f"this machine cannot keep up: its load is {load:.0%} at {self.antennas} x {self.sample_rate / 1e6:.9g} "
            f"MS/s, so whole frames are skipped; about {rate / 1e6:g} MS/s would hold"
        )

    def chunks(self) -> Iterator[ComplexArray | Gap]:
        to_skip, lost = 0, 0.0  # Infinitely many are lost in a gap of unknown length.
        for chunk in super().chunks():
            if isinstance(chunk, Gap):
                if to_skip:
                    lost += math.inf if chunk.lost is None else chunk.lost
                else:
                    yield chunk
                continue
            lag = self.received - self._given - self.skipped
            if not to_skip and lag > max(self._max_lag, self._frame):
                to_skip = round(lag // self._frame * self._frame)
                self._skips = [*self._skips[:2], (self._given, self.skipped)]
            count = min(to_skip, chunk.shape[1])
            to_skip, lost, self.skipped = to_skip - count, lost + count, self.skipped + count
            if lost and not to_skip:
                yield Gap(None if math.isinf(lost) else int(lost))
                lost = 0
            if count < chunk.shape[1]:
                self._given += chunk.shape[1] - count
                yield chunk[:, count:]
