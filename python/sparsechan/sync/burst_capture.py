"""From a sighted burst to its OFDM symbols."""

from collections.abc import Callable

import numpy as np

from sparsechan.arrays import ComplexArray, IntArray
from sparsechan.kernel.burst_demodulate import demodulate_burst, demodulate_head
from sparsechan.sync.burst_detector import Sighting
from sparsechan.sync.interface import Symbols
from sparsechan.waveform import Waveform

# The trigger's offset is good to a few hundredths of a carrier, so its error turns by well under half a cycle over
# this many symbols.
MAX_PAIR_SYMBOLS = 4


class Geometry:
    """What all captures of a waveform share. The first `settling` symbols are not trusted beyond detection."""

    def __init__(self, waveform: Waveform, settling: int) -> None:
        self.waveform = waveform
        self.dc_is_empty = 0 not in waveform.carriers
        self._starts = waveform.symbol_starts(np.arange(waveform.symbols))
        # Each training symbol is paired with the next that has pilots in common with it.
        pilots, pairs = waveform.pilots[:, : waveform.training_symbols], []
        for early in range(settling, pilots.shape[1]):
            later = range(early + 1, min(early + 1 + MAX_PAIR_SYMBOLS, pilots.shape[1]))
            pairs += [(early, late) for late in later if (pilots[:, early] * pilots[:, late]).any()][:1]
        self.pairs = np.array(pairs, np.int64).reshape(-1, 2)
        self.pair_weights = (pilots[:, self.pairs[:, 0]] * pilots[:, self.pairs[:, 1]].conj()).sum(axis=0)

    def starts(self, count: int) -> IntArray:
        """As `Waveform.symbol_starts`, for the first symbols."""
        if count > len(self._starts):
            self._starts = self.waveform.symbol_starts(np.arange(2 * count))
        return self._starts[:count]


class Capture:
    """One burst in a stream. `read(start, stop)` gives the stream's samples[rx, time]."""

    def __init__(self, geometry: Geometry, sighting: Sighting, read: Callable[[int, int], ComplexArray]) -> None:
        self.geometry, self.sighting, self._read = geometry, sighting, read
        self.offset = sighting.offset
        self._origin, self._size = sighting.start - sighting.backoff, geometry.waveform.fft_len

    def end(self, count: int) -> int:
        """The sample after the last that the first `count` symbols take."""
        return self._origin + self.geometry.starts(count).item(-1) + self._size

    def head(self, count: int) -> ComplexArray:
        """Return the first values[rx, symbol, fft_len], and refine the carrier offset and the DC offset on them."""
        geometry = self.geometry
        values, self.offset, self._dc = demodulate_head(
            *self._cut(count), geometry.dc_is_empty, geometry.pairs, geometry.pair_weights
        )
        return values

    def values(self, count: int) -> ComplexArray:
        """Return the first values[rx, symbol, fft_len], after a call of `head`."""
        return demodulate_burst(*self._cut(count), self._dc)

    def symbols(self, values: ComplexArray, residual: float = 0.0, clock_offset_ppm: float = 0.0) -> Symbols:
        """Label the burst's `values`, from which a `residual` offset in cycles per sample was also removed."""
        waveform = self.geometry.waveform
        offset_hz = (self.offset + residual) * waveform.sample_rate
        return Symbols(values, waveform, 0, float(self.sighting.start), offset_hz, clock_offset_ppm, resumed=True)

    def _cut(self, count: int) -> tuple[ComplexArray, IntArray, int, int, float]:
        samples = self._read(self._origin, self.end(count))
        return samples, self.geometry.starts(count), self._size, self.sighting.backoff, self.offset
