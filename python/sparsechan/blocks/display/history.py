"""What the Qt sink shows: glimpses of the channel, and their recent history."""

from dataclasses import dataclass

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.estimation.results import ChannelStatistics
from sparsechan.link.tallies import decibels, snr_db
from sparsechan.recording.channel_snapshots import impulse_response, needed_carriers
from sparsechan.waveform import Waveform

ROWS = 200
IMPULSE_ANTENNAS, MOST_DELAYS = 4, 2048
BURST_ROWS = 10  # Bursts this close together are joined, since a lone one is too thin to see.


@dataclass(frozen=True)
class Glimpse:
    """The channel during one symbol: response[rx, tx, fft_len], at the radio's `time` in seconds."""

    time: float
    waveform: Waveform
    response: ComplexArray
    statistics: ChannelStatistics | None
    frequency_hz: float | None
    carrier_offset_hz: float
    locks: int


def drawable(level: FloatArray) -> FloatArray:
    """Put NaN, which is not drawn, for infinite decibels."""
    return np.where(np.isfinite(level), level, np.nan)


def gain_db(response: ComplexArray) -> FloatArray:
    return drawable(2 * decibels(np.abs(response)))


class History:
    """The last `span` seconds in ROWS rows, newest last: levels[row, fft_len] of one link and snr[row, rx], in dB.

    impulses[row, delay] is the power at each of the `delays`, in dB, as a mean over some receive antennas.
    Rows for which no estimate came are NaN, so a gap shows as one.
    """

    def __init__(self, span: float, fft_len: int, antennas: int) -> None:
        self.span = span
        self.levels = np.full((ROWS, fft_len), np.nan, np.float32)
        self.snr = np.full((ROWS, antennas), np.nan, np.float32)
        self.delays, self.impulses = np.zeros(0), np.zeros((ROWS, 0), np.float32)
        self._window: object = None
        self._newest: int | None = None
        self._locks = 0

    def add(self, glimpse: Glimpse, rx: int, tx: int) -> None:
        row = row_at(glimpse.time, self.span)
        steps = ROWS if self._newest is None or row < self._newest else min(row - self._newest, ROWS)
        # Estimates may come less often than rows do.
        held = steps <= BURST_ROWS if glimpse.waveform.burst else glimpse.locks == self._locks and steps < ROWS
        self._newest, self._locks = row, glimpse.locks
        level = gain_db(glimpse.response[rx, tx])
        snr = np.nan if glimpse.statistics is None else drawable(snr_db(glimpse.statistics))
        impulse = self._impulse(glimpse, tx)
        for rows, latest in ((self.levels, level), (self.snr, snr), (self.impulses, impulse)):
            rows[: ROWS - steps] = rows[steps:]
            rows[ROWS - steps :] = latest if held else np.nan
            rows[-1] = latest

    def _impulse(self, glimpse: Glimpse, tx: int) -> FloatArray:
        waveform, kept = glimpse.waveform, needed_carriers(glimpse.waveform)
        response = glimpse.response[:IMPULSE_ANTENNAS, tx, waveform.columns[kept]]
        finite = np.where(np.isfinite(response), response, 0)
        oversampling = 4 if len(kept) < MOST_DELAYS / 4 else 1
        values, delays = impulse_response(finite, waveform, waveform.carriers[kept], oversampling)
        # Each burst may have a waveform of its own, so the first one's delays serve for all.
        if self._window is None or (self._window != waveform.delay_window and not waveform.burst):
            self._window, self.delays = waveform.delay_window, delays
            self.impulses = np.full((ROWS, len(delays)), np.nan, np.float32)
        power = np.mean(abs(values.astype(complex)) ** 2, axis=0)
        return drawable(decibels(np.interp(self.delays, delays, power, np.nan, np.nan)))


def row_at(time: float, span: float) -> int:
    """Which row of an endless history holds that time."""
    return int(time * ROWS / span)
