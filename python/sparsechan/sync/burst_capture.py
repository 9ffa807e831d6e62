"""From a sighted burst to its OFDM symbols."""

import cmath
from collections.abc import Callable

import numpy as np
from scipy import fft

from sparsechan.arrays import ComplexArray, IntArray
from sparsechan.sync.burst_detector import Sighting
from sparsechan.sync.interface import Symbols
from sparsechan.waveform import Waveform

# A DC offset is taken out if it explains this share of what the empty middle carrier holds in three symbols or more.
DC_SHARE, MIN_DC_SYMBOLS = 0.9, 3
# The trigger's offset is good to a few hundredths of a carrier, so its error turns by well under half a cycle over
# this many symbols.
MAX_PAIR_SYMBOLS = 4


class Geometry:
    """What all captures of a waveform share. The first `settling` symbols are not trusted beyond detection."""

    def __init__(self, waveform: Waveform, settling: int) -> None:
        self.waveform, size = waveform, waveform.fft_len
        self.times = np.arange(size)
        self.dc_is_empty = 0 not in waveform.carriers
        self._starts = waveform.symbol_starts(np.arange(waveform.symbols))
        # Pairs of training symbols with pilots in common: received x conj(received) x weights shows the phase gained.
        pilots = waveform.pilots[:, : waveform.training_symbols]
        self.pairs: list[tuple[int, int, ComplexArray]] = []
        for early in range(settling, pilots.shape[1]):
            for late in range(early + 1, min(early + 1 + MAX_PAIR_SYMBOLS, pilots.shape[1])):
                weights = (pilots[:, early] * pilots[:, late].conj()).sum(axis=0)
                if weights.any():
                    self.pairs.append((early, late, weights))
                    break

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
        self._dc: ComplexArray | None = None
        size = geometry.waveform.fft_len
        self._ramp = np.exp((geometry.times - size // 2) * (2j * np.pi * sighting.backoff / size)).astype(np.complex64)

    def end(self, count: int) -> int:
        """The sample after the last that the first `count` symbols take."""
        last = int(self.geometry.starts(count)[-1])
        return self.sighting.start - self.sighting.backoff + last + self.geometry.waveform.fft_len

    def head(self, count: int) -> ComplexArray:
        """Return the first symbols[rx, symbol, fft_len], and refine the carrier offset and the DC offset on them."""
        values, (turns, within) = self.values(count), self._rotation(count)
        if self.geometry.dc_is_empty and count >= MIN_DC_SYMBOLS:
            self._remove_dc(values, turns, within)
        starts, slope, weight = self.geometry.starts(count), 0.0, 0.0
        for early, late, weights in self.geometry.pairs:
            product, gap = (
                complex(np.vdot(values[:, early], values[:, late] * weights)),
                int(starts[late] - starts[early]),
            )
            slope, weight = slope + abs(product) * gap * cmath.phase(product), weight + abs(product) * gap**2
        if 0 < weight < np.inf:
            self.offset += slope / weight / (2 * np.pi)
            values *= np.exp(starts * (-1j * slope / weight)).astype(np.complex64)[:, None]
        return values

    def values(self, count: int) -> ComplexArray:
        """Return the first symbols[rx, symbol, fft_len]."""
        samples = self._read(self.sighting.start - self.sighting.backoff, self.end(count))
        bodies = samples.take(self.geometry.starts(count)[:, None] + self.geometry.times, axis=1)
        if self._dc is not None:
            bodies -= self._dc
        turns, within = self._rotation(count)
        bodies *= turns[:, None] * within
        values = fft.fft(bodies, norm="ortho", overwrite_x=True)
        values *= self._ramp
        return values

    def symbols(self, values: ComplexArray, residual: float = 0.0, clock_offset_ppm: float = 0.0) -> Symbols:
        """Label the burst's `values`, from which a `residual` offset in cycles per sample was also removed."""
        waveform = self.geometry.waveform
        offset_hz = (self.offset + residual) * waveform.sample_rate
        return Symbols(values, waveform, 0, float(self.sighting.start), offset_hz, clock_offset_ppm, resumed=True)

    def _rotation(self, count: int) -> tuple[ComplexArray, ComplexArray]:
        """What undoes the offset from symbol to symbol, and within one. The latter also moves DC to the middle."""
        size = self.geometry.waveform.fft_len
        turns = np.exp(self.geometry.starts(count) * (-2j * np.pi * self.offset))
        within = np.exp(self.geometry.times * (2j * np.pi * (size // 2 / size - self.offset)))
        return turns.astype(np.complex64), within.astype(np.complex64)

    def _remove_dc(self, values: ComplexArray, turns: ComplexArray, within: ComplexArray) -> None:
        """Undoing the carrier offset spreads the receiver's DC over the carriers beside the empty middle one."""
        middle = values[:, :, values.shape[2] // 2]
        seen = middle @ turns.conj() / len(turns)
        present = abs(seen) ** 2 * len(turns) > DC_SHARE * (abs(middle) ** 2).sum(axis=1)
        if present.any():
            spread = fft.fft(within, norm="ortho") * self._ramp
            share = spread[len(spread) // 2]
            # Near a whole number of carriers, the middle one sees too little of the DC to measure it.
            if abs(share) > 0.2 * abs(spread).max():
                self._dc = (seen * present / share).astype(np.complex64)[:, None, None]
                values -= self._dc * (turns[:, None] * spread)
