"""Choosing the channel estimates that go into a channel file."""

import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from sparsechan.channel import ChannelBatch
from sparsechan.checks import quantity
from sparsechan.link.stamps import FrameTag, RadioTime
from sparsechan.recording.channel_layout import record_bytes
from sparsechan.recording.channel_writer import ChannelWriter
from sparsechan.waveform import Waveform

# The automatic interval follows a channel as closely as a memory card can take it.
AUTOMATIC_BYTES_PER_S, SHORTEST_AUTOMATIC_S = 10e6, 1e-3
# A short recording is stored more densely than that, up to this many records or bytes.
SHORT_RECORDS, SHORT_BYTES = 200, 20e6


class Recorder:
    """Gives its `writer` a record once in each `interval`. The arguments are those of `channel_recorder`."""

    def __init__(
        self, antennas: int, path: str | os.PathLike[str], interval: float | str, force: bool,
        settings: Mapping[str, Any] | None,
    ) -> None:  # fmt: skip
        self._interval = quantity("the interval", interval, "s")
        if self._interval < 0:
            raise ValueError(f"the interval must be 0 (automatic) or more seconds, not {interval}")
        self.writer = ChannelWriter(path, {"interval_s": self._interval, **(settings or {})}, force)
        self._antennas, self._duration, self._step = antennas, math.inf, 0.0
        self._due: RadioTime | None = None

    def expect(self, recording: Any) -> None:
        """Suit the automatic interval to the length of a recording. A radio has none."""
        self._duration = (recording.samples or math.inf) / recording.sample_rate

    def is_due(self, frame: FrameTag, first: int, count: int, resumed: bool) -> bool:
        """Whether to `add` the next `count` symbols, which start at `first` in that frame."""
        if resumed:
            self._due = None
        return not (self._due and 0 < self._due.since(frame.time_of(first + count - 1)) <= 2 * self._step)

    def add(self, frame: FrameTag, first: int, channel: ChannelBatch) -> None:
        waveform, start = frame.waveform, frame.time_of(first)
        resumed = self._due is None
        if resumed:
            self._step = self._interval or self._automatic_interval(waveform)
        places = first + np.arange(channel.symbols)
        delays = waveform.symbol_starts(places) - waveform.prefixes[waveform.rows(places)]
        delays = (delays - delays[0]) / waveform.sample_rate
        chosen = self._choose(start, delays, waveform.fft_len / waveform.sample_rate)
        self.writer.append(
            waveform,
            channel,
            chosen,
            start.seconds,
            time=start.fraction + delays[chosen],
            symbol=places[chosen],
            resumed=resumed & (np.arange(len(chosen)) == 0),
            frequency=math.nan if frame.frequency_hz is None else frame.frequency_hz,
            carrier_offset=frame.carrier_offset_hz,
            clock_offset=frame.clock_offset_ppm,
            carrier_phase=frame.phase_after(start.since(frame.time) + delays[chosen]),
            shared_clock=frame.shared_clock,
            sender=frame.sender or "",
        )

    def _automatic_interval(self, waveform: Waveform) -> float:
        size = record_bytes(waveform, self._antennas)
        steps = math.ceil(size / AUTOMATIC_BYTES_PER_S / SHORTEST_AUTOMATIC_S)
        return min(steps * SHORTEST_AUTOMATIC_S, self._duration / min(SHORT_RECORDS, SHORT_BYTES / size))

    def _choose(self, start: RadioTime, delays: np.ndarray, symbol_s: float) -> list[int]:
        """Pick evenly spaced symbols among those at `delays` after `start`. The first may be overdue."""
        due = self._due.since(start) if self._due else 0.0
        due = due if due <= delays[-1] else 0.0  # The clock was set back.
        chosen = []
        while (index := int(np.searchsorted(delays, due - symbol_s * 1e-3))) < len(delays):
            chosen.append(index)
            # Half a symbol of slack keeps the sample clock's drift from deciding between two symbols.
            due = delays[index] + max(self._step - symbol_s / 2, symbol_s / 2)
        self._due, self._step = start.after(due), max(self._step, symbol_s)
        return chosen
