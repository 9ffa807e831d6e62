"""Finds DVB-T: the mode and guard interval by the prefixes, the symbols by the pilots, the frames by the TPS."""

from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, IntArray
from sparsechan.standards.dvbt import layout, tps
from sparsechan.sync.conditioning import conditioned
from sparsechan.sync.generic import PilotAcquisition, rough_symbols
from sparsechan.sync.interface import Lock, Note
from sparsechan.sync.prefix_search import PrefixMatch, lag_products
from sparsechan.waveform import Waveform

BRIEF_SYMBOLS = 16  # Enough to see a signal. Only then are two frames gathered, which must hold one whole TPS.
SPARE_SYMBOLS = 2
FALSE_ALARM_RATE = 1e-7  # Of the prefixes' test, for each mode and guard. A signal whose TPS can be read is far above.
MOST_STEPS = 8  # Of half that, so about a frame.
SLIPS = 801  # Tried over the range of the sample clock, so half a part per million apart.
MAX_CLOCK_PPM = 200
SIGNALLED = ("constellation", "code_rate")  # The settings that only the TPS tells.

# The same signal gives the same object, so that what was learned survives a new search.
_as_found = lru_cache(maxsize=4)(layout.dvbt)


class DvbtAcquisition:
    """Searches each mode and guard interval that the waveform leaves open. The TPS sets the rest."""

    span: int
    step: int

    def __init__(self, waveform: Waveform) -> None:
        self._settings = waveform.parameters
        self._modes = [self._settings["mode"]] if self._settings["mode"] else list(layout.MODES)
        self._guards = [self._settings["guard"]] if self._settings["guard"] else list(layout.GUARDS)
        self._searches: dict[tuple[str, str], PilotAcquisition] = {}
        self._brief = BRIEF_SYMBOLS * waveform.frame_len // waveform.symbols
        self._failures = 0
        self._search_briefly()

    def search(self, samples: ComplexArray) -> Lock | None:
        ended = samples.shape[1] < self.span
        self._search_briefly()
        lock = self._find_symbols(conditioned(samples[:, : self._brief]))
        if lock is None:
            return None
        symbol_len = lock.waveform.frame_len // layout.FRAME_SYMBOLS
        wanted = max(int(lock.frame_start), 0) + (2 * layout.FRAME_SYMBOLS + SPARE_SYMBOLS) * symbol_len
        if samples.shape[1] < wanted and not ended:
            self.span, self.step = wanted, 0
            return None
        found = _find_frame(conditioned(samples[:, :wanted]), lock)
        # The first failure may be a gap within those few symbols. More mean a weak signal, on which less time is spent.
        self._failures = 0 if found else min(self._failures + 1, MOST_STEPS)
        self.step *= max(self._failures, 1)
        return found and replace(found, notes=self._overruled(found.waveform.parameters))

    def restart(self, previous: Lock) -> None:
        self._search_briefly()

    def _overruled(self, sent: Mapping[str, Any]) -> tuple[Note, ...]:
        return tuple(
            Note(f"the TPS says that the {key} is {sent[key]}, which was used in place of {self._settings[key]}")
            for key in SIGNALLED
            if sent[key] and self._settings[key] not in (None, sent[key])
        )

    def _search_briefly(self) -> None:
        self.span, self.step = self._brief, self._brief // 2

    def _find_symbols(self, samples: ComplexArray) -> Lock | None:
        """Return a lock on the pattern of the scattered pilots, whose `frame_start` is that of any four symbols."""
        fits = {}
        for mode in self._modes:
            fft_len = layout.MODES[mode]
            if samples.shape[1] > 2 * fft_len:
                products = lag_products(samples, fft_len)
                for guard in self._guards:
                    match = PrefixMatch(products, np.array([int(fft_len * Fraction(guard))]), fft_len)
                    if match.stands_out(FALSE_ALARM_RATE):
                        fits[mode, guard] = match.strength[match.start]
        if not fits:
            return None
        shape = max(fits, key=fits.__getitem__)
        if shape not in self._searches:
            self._searches[shape] = PilotAcquisition(layout.dvbt(*shape, bandwidth=self._settings["bandwidth"]))
        return self._searches[shape].search(samples)


def _find_frame(samples: ComplexArray, lock: Lock) -> Lock | None:
    waveform = lock.waveform
    fft_len, prefix, spacing = waveform.fft_len, int(waveform.prefixes[0]), waveform.carrier_spacing
    symbol_len = fft_len + prefix
    starts = np.arange((lock.frame_start + prefix) % symbol_len, samples.shape[1] - fft_len + 1, symbol_len)
    if len(starts) < layout.FRAME_SYMBOLS:
        return None
    symbols = rough_symbols(samples, starts, lock.carrier_offset_hz / spacing, fft_len)
    continual, signalling = np.flatnonzero(waveform.pilots[0].all(axis=0)), layout.signalling_columns(fft_len)
    phase, slip = _drift(_turns(symbols[..., continual]).sum(axis=0), continual - fft_len // 2, fft_len)
    expected = np.exp(1j * (phase - 2 * np.pi * slip * (signalling - fft_len // 2) / fft_len))
    found = _first_signalling((_turns(symbols[..., signalling]) @ expected.conj()).real < 0)
    if found is None:
        return None
    symbol, fields = found
    settings = waveform.parameters | {key: fields[key] for key in SIGNALLED}
    # Counted back to before the samples, so that the clock's slip since the pilots were found does not matter.
    frame_start = starts[0] - prefix - (-symbol % layout.FRAME_SYMBOLS) * (symbol_len + slip)
    offset_hz = lock.carrier_offset_hz + phase / (2 * np.pi) * waveform.sample_rate / symbol_len
    return Lock(_as_found(**settings), round(frame_start), offset_hz, 1e6 * slip / symbol_len)


def _turns(elements: ComplexArray) -> ComplexArray:
    """Return turns[symbol, subcarrier] of `elements[rx, symbol, subcarrier]` to the next symbol, all weighed alike."""
    turns = (elements[:, 1:] * elements[:, :-1].conj()).sum(axis=0)
    return turns / (abs(turns).mean(axis=1, keepdims=True) + np.finfo(np.float32).tiny)


def _drift(turns: ComplexArray, subcarriers: IntArray, fft_len: int) -> tuple[float, float]:
    """Return the phase and the delay in samples that each symbol adds, from the `turns` of steady `subcarriers`."""
    reach = MAX_CLOCK_PPM * 1e-6 * fft_len
    slips = np.linspace(-reach, reach, SLIPS)
    fits = np.exp(2j * np.pi * np.outer(slips, subcarriers) / fft_len) @ turns
    best = np.argmax(abs(fits))
    return float(np.angle(fits[best])), float(slips[best])


def _first_signalling(bits: BoolArray) -> tuple[int, dict[str, Any]] | None:
    """Return the first symbol of the first frame whose TPS is whole and right, and what that says."""
    length = layout.FRAME_SYMBOLS - 1
    for symbol in range(len(bits) - length + 1):
        if (fields := tps.decode(bits[symbol : symbol + length])) is not None:
            return symbol, fields
    return None
