"""The paths that no single precoding block shows clearly, but many do together.

The tracker forgets its pilots at each block, and so learns only the paths that stand out in one. At a low SNR the
others are much of its error, and it does not know that. They are found in the mean delay profile of what it leaves.
"""

from dataclasses import replace

import numpy as np
from scipy import fft

from sparsechan.arrays import ComplexArray, IntArray
from sparsechan.estimation.interface import StreamEstimator
from sparsechan.estimation.pilots import PilotLayout
from sparsechan.estimation.results import ChannelBatch
from sparsechan.waveform import Waveform

MEMORY = 32  # Blocks.
DEVIATIONS = 1.0  # Of the profile's floor, which a delay must exceed to be given any gain.
CLEAR_SNR = 6.0  # Of a resource element. From here on they are worth under 0.1 dB, and are not looked for.


class FaintPaths:
    """A StreamEstimator for one block at a time, which adds them to another's estimate."""

    def __init__(self, estimator: StreamEstimator, waveform: Waveform) -> None:
        self._estimator, self._waveform, self.lookahead = estimator, waveform, estimator.lookahead
        self._layout = PilotLayout(waveform)
        start, stop = np.multiply(waveform.delay_window, waveform.sample_rate)
        self._bins = np.arange(np.floor(start), np.ceil(stop) + 1).astype(int)
        self._used = np.isin(np.arange(waveform.fft_len), waveform.columns).astype(np.float32)
        self._profile, self._draws = np.zeros(len(self._bins)), 0.0

    def update(self, pilots: ComplexArray, symbols: ComplexArray, first: int) -> list[ChannelBatch]:
        channels = self._estimator.update(pilots, symbols, first)
        rows = self._waveform.rows(first + np.arange(len(symbols[0])))
        if len(channels) > 1 or not _is_noisy(channels[0]) or not self._layout.counts[:, rows].any(axis=1).all():
            return channels
        return [self._completed(channels[0], self._left(np.asarray(pilots), rows, channels[0]))]

    def interrupt(self) -> None:
        self._estimator.interrupt()

    def _left(self, pilots: ComplexArray, rows: IntArray, channel: ChannelBatch) -> ComplexArray:
        """What the `channel` leaves of the pilots in those rows of the grid, as their mean taps[rx, tx, delay]."""
        layout, counts = self._layout, self._layout.counts[:, rows]
        left = np.zeros((*channel.rows.shape[:2], self._waveform.fft_len), np.complex64)
        for tx, symbol in np.argwhere(counts).tolist():
            span = layout.span(tx, rows[symbol])
            columns = layout.columns[rows[symbol], span]
            fitted = channel.weights[:, tx, symbol, None] @ channel.rows[:, tx].take(columns, axis=2)
            left[:, tx, columns] += pilots[:, symbol, span] - fitted[:, 0]
        taps = fft.ifft(left, norm="forward", overwrite_x=True)[..., self._bins]
        return taps / counts.sum(axis=1, keepdims=True).astype(np.float32)

    def _completed(self, channel: ChannelBatch, taps: ComplexArray) -> ChannelBatch:
        """Learn from the `taps`, and add a row with their Wiener estimate."""
        powers, middle = abs(taps) ** 2, len(self._bins) // 2
        floors = np.partition(powers, middle)[..., middle, None] / np.float32(np.log(2))  # Of an exponential's median.
        if not (np.isfinite(powers).all() and floors.all()):
            return channel
        self._profile = (1 - 1 / MEMORY) * self._profile + (powers / floors).sum(axis=(0, 1))
        self._draws = (1 - 1 / MEMORY) * self._draws + floors.size
        least = np.partition(self._profile, middle)[middle] * (1 + DEVIATIONS / self._draws**0.5)
        gains = (self._used.mean() * (1 - least / np.maximum(self._profile, least))).astype(np.float32)
        row = np.zeros_like(channel.rows[:, :, :1])
        row[:, :, 0, self._bins] = taps * gains
        return replace(
            channel,
            rows=np.concatenate([channel.rows, fft.fft(row, overwrite_x=True) * self._used], axis=2),
            weights=np.concatenate([channel.weights, np.ones_like(channel.weights[..., :1])], axis=3),
            error_scale=channel.error_scale + floors * gains.sum(),
        )


def _is_noisy(channel: ChannelBatch) -> bool:
    known = channel.statistics
    return known is not None and bool(known.signal_power.sum() < CLEAR_SNR * known.noise_variance.sum())
