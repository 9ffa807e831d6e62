"""What `sparsechan cells` measures of one cell, from its channel estimates."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from sparsechan.arrays import BoolArray
from sparsechan.channel import ChannelBatch, ChannelStatistics
from sparsechan.link.chain import Run
from sparsechan.link.stamps import FrameTag, RadioTime
from sparsechan.link.tallies import decibels
from sparsechan.waveform import Waveform

BLOCK_SUBCARRIERS = 12  # RSRQ compares one pilot with all that is received in a resource block.
TURNING_SYMBOLS = 7  # The channel's own turn is measured over this many, which is clear within a kilohertz.


@lru_cache(maxsize=16)
def _piloted(waveform: Waveform) -> BoolArray:
    return waveform.pilots[0].any(axis=1)


def received_power(run: Run) -> list[float]:
    """The mean power of a used resource element in the symbols with the first port's pilots, for each such symbol."""
    symbols = run.received
    waveform, rows = symbols.waveform, symbols.waveform.rows(symbols.first + np.arange(symbols.values.shape[1]))
    band = symbols.values[:, :, waveform.columns[0] : waveform.columns[-1] + 1]
    energies = [
        sum(float(np.vdot(own, own).real) for own in band[:, at]) for at in np.flatnonzero(_piloted(waveform)[rows])
    ]
    return [energy / (len(band) * len(waveform.carriers)) for energy in energies if math.isfinite(energy)]


class CellMeter:
    """Means over the stream and over the antennas. Of a cell with beams, the strongest counts."""

    def __init__(self, origin: RadioTime) -> None:
        self._origin = origin
        self._first: FrameTag | None = None
        self._pilots: dict[int | None, list[float]] = defaultdict(lambda: [0.0, 0])  # A sum and its count, by beam.
        self._received: dict[int | None, list[float]] = defaultdict(lambda: [0.0, 0])
        self._offsets = np.zeros(3)  # Weighted sums of the synchroniser's CFO plus the channel's own, and of the clock.
        self._statistics: ChannelStatistics | None = None
        self._power = 0.0

    def add(self, frame: FrameTag, first: int, channels: Sequence[ChannelBatch]) -> None:
        waveform, beam = frame.waveform, frame.waveform.beam_of(first)
        self._first, sums = self._first or frame, self._pilots[beam]
        if first == frame.first:
            self._add_offsets(frame, channels[0])
        for channel in channels:
            if channel.statistics and channel.statistics is not self._statistics:
                self._statistics = channel.statistics
                self._power = float(channel.statistics.signal_power.mean()) / waveform.transmitters
            sums[0] += self._power * channel.symbols
            sums[1] += channel.symbols

    def add_received(self, beam: int | None, powers: Sequence[float]) -> None:
        self._received[beam][0] += sum(powers)
        self._received[beam][1] += len(powers)

    def measured(self) -> dict[str, Any]:
        """`rsrp_db` is the power of one subcarrier, where samples of unit power have 0 dB in all."""
        assert self._first
        frame, waveform = self._first, self._first.waveform
        power, beam = max(
            ((total / count, beam) for beam, (total, count) in self._pilots.items()), key=lambda own: own[0]
        )
        with np.errstate(all="ignore"):
            total, count = self._received[beam]
            received = np.divide(total, count)
            carrier_hz, clock_ppm = self._offsets[:2] / self._offsets[2]
            quality = power / (BLOCK_SUBCARRIERS * received)
        statistics, period = self._statistics, waveform.frame_len / waveform.sample_rate
        delay = statistics.delays[statistics.powers.argmax()] if statistics and len(statistics.delays) else 0.0
        start = (frame.time_of(0).since(self._origin) + delay) % (period * (1 + np.nan_to_num(clock_ppm) / 1e6))
        return {
            "rsrp_db": _rounded(decibels(np.array(power / waveform.fft_len)), 2),
            "rsrq_db": _rounded(decibels(quality), 2),
            "frame_start_s": _rounded(start, 9),
            "carrier_offset_hz": _rounded(carrier_hz, 1),
        }

    def _add_offsets(self, frame: FrameTag, channel: ChannelBatch) -> None:
        """One synchroniser serves cells whose carriers differ a little, and their channels turn by the difference."""
        if frame.waveform.burst:  # Each cell then has its own, and a burst is too short to show a turn.
            self._offsets += [frame.carrier_offset_hz, frame.clock_offset_ppm, 1]
            return
        later = min(TURNING_SYMBOLS, channel.symbols - 1)
        ends = channel.weights[:, :, [0, later]] @ channel.rows
        turn = complex(np.vdot(ends[:, :, 0], ends[:, :, 1]))
        if later and math.isfinite(abs(turn)):
            own_hz = np.angle(turn) / (2 * np.pi * frame.time_of(frame.first + later).since(frame.time))
            self._offsets += abs(turn) * np.array([frame.carrier_offset_hz + own_hz, frame.clock_offset_ppm, 1])


def _rounded(value: Any, digits: int) -> float | None:
    return round(float(value), digits) if math.isfinite(value) else None
