"""What the report needs of a replay besides its channel file: some equalized elements, and a delay-Doppler map."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from sparsechan.analysis.paths.sampling import MAP_SNAPSHOTS, Sampler, Window
from sparsechan.arrays import BoolArray, ComplexArray
from sparsechan.blocks.batches import Batch, cell_reader
from sparsechan.channel import ChannelBatch
from sparsechan.link.stamps import FrameTag
from sparsechan.recording.channel_snapshots import DelayDopplerMap
from sparsechan.standards import standard_named
from sparsechan.waveform import Waveform

KEPT_SYMBOLS, ELEMENTS_PER_SYMBOL = 256, 96
MAP_INTERVAL_S, MAP_ANTENNAS = 1.0, 8


class CellSampler(cell_reader):
    """Keeps a bounded sample of the equalized elements that the EVM covers, spread over a stream of any length."""

    def __init__(self, waveform: Waveform) -> None:
        super().__init__("cell_sampler", waveform)
        self._kept: list[ComplexArray] = []
        self._stride, self._seen = 1, 0

    def take(self, batch: Batch) -> None:
        known = _known_elements(batch.waveform)
        mask = None if known is None else known[batch.first : batch.first + batch.count]
        rows = np.arange(batch.count) if mask is None else np.flatnonzero(mask.any(axis=1))
        while (place := len(self._kept) * self._stride - self._seen) < len(rows):
            cells = np.array([port[rows[place]] for port in batch.inputs[: self.streams]])
            noise = np.array([port[rows[place]] for port in batch.inputs[self.streams :]])
            usable = (cells != 0) & np.isfinite(cells) & np.isfinite(noise)
            chosen = cells[usable if mask is None else usable & mask[rows[place]]]
            self._kept.append(chosen[:: len(chosen) // ELEMENTS_PER_SYMBOL + 1].copy())
            if len(self._kept) == KEPT_SYMBOLS:
                self._kept, self._stride = self._kept[::2], 2 * self._stride
        self._seen += len(rows)

    def cells(self) -> ComplexArray:
        return np.concatenate([np.zeros(0, np.complex64), *self._kept])


@lru_cache(maxsize=8)
def _known_elements(waveform: Waveform) -> BoolArray | None:
    known = standard_named(waveform.standard).known_elements
    return known.mask(waveform) if known else None


class MapSampler:
    """Keeps the latest of the longest windows of snapshots of the first signal, which the report's other plots show."""

    def __init__(self) -> None:
        self._sampler = Sampler(MAP_INTERVAL_S, most=MAP_SNAPSHOTS)
        self._best: Window | None = None

    def take(self, frame: FrameTag, first: int, channels: Sequence[ChannelBatch], resumed: bool) -> None:
        if not frame.waveform.burst:  # Their phases are unrelated.
            self._offer(self._sampler.take(frame, first, channels, resumed))

    def latest(self) -> DelayDopplerMap | None:
        self._offer(self._sampler.flush())
        return self._best.snapshots.of_antennas(MAP_ANTENNAS).delay_doppler_map() if self._best else None

    def _offer(self, windows: list[Window]) -> None:
        for window in windows:
            new, best = window.snapshots, (self._best or window).snapshots
            if new.waveform.parameters == best.waveform.parameters and len(new.time) >= len(best.time):
                self._best = window
