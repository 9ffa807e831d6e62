"""Noticing antennas that do not share the tracking loop's clock."""

import cmath
import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray
from sparsechan.kernel.reference_profile import TINY
from sparsechan.sync.interface import Note
from sparsechan.sync.lock_detector import PREFIX_SHARE
from sparsechan.sync.loops import CLEAR_PREFIXES
from sparsechan.sync.pull_in import CLOCK_ERROR
from sparsechan.sync.reference_profile import LEAST_SLIP, SAME_PATHS
from sparsechan.sync.tracking_loop import Measurement, Reading, TrackingLoop

LARGEST_SKEW_S = 0.02  # Between two radios' starts.
EARLY_CHECKS = (1, 2, 4, 8, 16)  # Stretches into a lock. Until the last, a suspicion holds the output back.
CHECK_INTERVAL = 23  # Stretches, after those. A prime, so that each part of a frame has its turn.
LONGEST_REST = 1 << 12  # Stretches. Each suspicion that proves false doubles the time until the next check.
CLEAR_PATH = 2.0  # Times the threshold for a path. With less on every antenna, there is nothing to compare.
SAME_CFO = 0.02  # Subcarrier spacings, in one check. Fading moves one antenna's CFO against another's by less.
CFO_MEMORY = 25  # Checks, over which that tolerance shrinks.
SAME_DELAY = 0.75  # Of the prefix. Cables and echoes set antennas apart by less.
BLOCK_SYMBOLS = 8  # For so long, even a fast channel keeps the phase between two antennas.
SAME_DATA = 1.5  # The coherence of two antennas' data, which is one for different data.


class Suspect(NamedTuple):
    """An antenna that may have its own clock, and by how much that must differ to say so."""

    antenna: int
    tolerance_hz: float
    tolerance_ppm: float = math.inf
    pilots_heard: bool = True


class AntennaCheck:
    """Compares each antenna with the `reference` one in a stretch now and then.

    It only raises suspicions. `due` is the lock's age, in stretches, for the next check. `unheard` says whether some
    antenna has shown neither pilots nor prefixes.
    """

    def __init__(self, antennas: int) -> None:
        self.reference, self.due, self._rest = 0, EARLY_CHECKS[0], 2 * CHECK_INTERVAL
        self.unheard = False
        self._restart(antennas)

    def first_suspects(self, loop: TrackingLoop, stop: int, by_data: bool) -> list[Suspect]:
        """Check a new lock in its last whole stretch before sample `stop`, where even a late antenna has begun."""
        ahead, last = loop.copy(), None
        while ahead.needed <= stop:
            if ahead.symbol == ahead.stretch.first and ahead.stretch.pilots.combs:
                last = ahead.copy()
            ahead.skip()
        if last is None or (measured := last.measure(reading := last.read(stop))) is None:
            return []
        return self._suspects(last, reading, measured, by_data)

    def next_suspects(self, loop: TrackingLoop, reading: Reading, measured: Measurement, age: int) -> list[Suspect]:
        """Check the stretch that the `loop` has just read."""
        self.due = next((later for later in EARLY_CHECKS if later > age), age + CHECK_INTERVAL)
        return self._suspects(loop, reading, measured, by_data=False)

    def conclude(self, loop: TrackingLoop, foreign: list[int], cleared: list[int], age: int) -> None:
        """Have the `loop` leave out the antennas with their own clock, and take back those that were `cleared`."""
        listening = loop.reference.listening.copy()
        listening[cleared], listening[foreign] = True, False
        if cleared:
            self._rest = min(2 * self._rest, LONGEST_REST)
            self.due = age + self._rest
        for antenna in cleared:
            self._turns[antenna], self._counts[antenna] = 0, 0
            self._lags.pop(antenna, None)
        if (loop.reference.listening > listening).any():  # The loops have been following a mixture.
            loop.reference.count = 1
            loop.clock.reopen(CLOCK_ERROR)
            loop.cfo.reopen()
        loop.reference.listen_to(listening)

    def _suspects(self, loop: TrackingLoop, reading: Reading, measured: Measurement, by_data: bool) -> list[Suspect]:
        """Check the antennas that the `loop` listens to. `by_data` also finds those that are whole frames apart."""
        stretch, waveform, heard = loop.stretch, loop.waveform, loop.reference.listening
        if measured.match is None:
            return []
        profiles = measured.match.profiles
        peaks = profiles.max(axis=1) * heard / stretch.path_threshold
        if peaks.max() < CLEAR_PATH:
            return []
        if peaks[self.reference] < max(CLEAR_PATH, peaks.max() / 2):
            self.reference = int(np.argmax(peaks >= max(CLEAR_PATH, peaks.max() / 2)))
            self._restart(len(peaks))
        own, found = self.reference, []
        own_prefixes = loop.correlate_prefixes(reading, own)[0]
        for antenna in np.flatnonzero(heard).tolist():
            if antenna == own:
                continue
            prefixes, elsewhere = loop.correlate_prefixes(reading, antenna)
            tolerance_hz = SAME_CFO * waveform.carrier_spacing
            if peaks[antenna] < 1:  # A dead or a faint antenna has no prefixes either.
                if max(abs(prefixes), elsewhere) > CLEAR_PREFIXES or (by_data and not loop.prefix):
                    found.append(Suspect(antenna, tolerance_hz, pilots_heard=False))
                else:
                    self.unheard = True
                continue
            apart, tolerance_hz = self._cfo_apart(loop, measured, antenna, own_prefixes, prefixes)
            late, drift_ppm = self._delay_apart(loop, profiles, antenna)
            late |= min(elsewhere, abs(own_prefixes)) > CLEAR_PREFIXES and abs(prefixes) < PREFIX_SHARE * elsewhere
            if by_data and not (apart or late):
                rows = (stretch.first + np.arange(reading.values.shape[1])) % waveform.symbols
                apart = data_coherence(reading.values[own], reading.values[antenna], waveform.data[rows]) < SAME_DATA
            if apart or late or drift_ppm:
                found.append(Suspect(antenna, tolerance_hz, drift_ppm / 4 or math.inf))
        return found

    def _restart(self, antennas: int) -> None:
        self._turns, self._counts = [0j] * antennas, [0] * antennas
        self._lags: dict[int, tuple[int, int]] = {}  # Each antenna's first delay, in bins, and the sample of that.

    def _cfo_apart(
        self, loop: TrackingLoop, measured: Measurement, antenna: int, own_prefixes: complex, prefixes: complex
    ) -> tuple[bool, float]:
        """Whether the CFOs differ by more than Doppler and noise explain, and how many hertz that is."""
        spacing, lags = loop.waveform.carrier_spacing, loop.stretches.lag / loop.waveform.fft_len
        pair, paired = [self.reference, antenna], np.mean(loop.stretch.pilots.steps_back > 0)
        own, other = measured.rotations[pair].tolist()
        spread = 0.0
        if own and other:
            energies = paired * np.sum(abs(measured.pilots[pair]) ** 2, axis=1)
            coherence = min(abs(own) / energies[0], abs(other) / energies[1], 1)
            spread = math.sqrt(-2 * math.log(coherence)) / (2 * math.pi * lags)
            self._counts[antenna] = min(self._counts[antenna] + 1, CFO_MEMORY)
            self._turns[antenna] += (other / own * abs(own / other) - self._turns[antenna]) / self._counts[antenna]
        tolerance = SAME_CFO / math.sqrt(max(self._counts[antenna], 1)) + spread
        apart = abs(cmath.phase(self._turns[antenna])) / (2 * math.pi * lags) > tolerance
        if (weaker := min(abs(own_prefixes), abs(prefixes))) > CLEAR_PREFIXES:
            apart |= abs(cmath.phase(prefixes / own_prefixes)) - 4 / weaker > 2 * math.pi * max(tolerance, SAME_CFO)
        return apart, tolerance * spacing

    def _delay_apart(self, loop: TrackingLoop, profiles: FloatArray, antenna: int) -> tuple[bool, float]:
        """Whether the antenna's paths are too far off to share an FFT window, and at how many ppm they drift off."""
        stretches, pair = loop.stretches, profiles[[self.reference, antenna]]
        floors = np.sort(pair[:, ::7])[:, [pair.shape[1] // 14]]
        amplitudes = np.sqrt(np.maximum(pair - loop.stretch.path_threshold * floors, 0))
        spectra = fft.rfft(amplitudes / (np.linalg.norm(amplitudes, axis=1, keepdims=True) + TINY))
        likeness = fft.irfft(spectra[1] * spectra[0].conj(), stretches.bins)
        reach = min(int(stretches.alias_period / 2 / stretches.bin_width), stretches.bins // 2)
        lag = int(np.argmax(likeness.take(np.arange(-reach, reach + 1), mode="wrap"))) - reach
        if likeness[lag] > 2 * likeness[0] and abs(lag) * stretches.bin_width > SAME_DELAY * max(loop.prefix, 1):
            return True, 0.0
        if likeness[lag] < SAME_PATHS:
            return False, 0.0
        first_lag, first_position = self._lags.setdefault(antenna, (lag, loop.position))
        moved = abs(lag - first_lag) * stretches.bin_width
        if likeness[lag] > 2 * likeness[first_lag] and moved > LEAST_SLIP * stretches.resolution:
            return False, 1e6 * moved / max(abs(loop.position - first_position), 1)
        return False, 0.0


def data_coherence(one: ComplexArray, other: ComplexArray, data: BoolArray) -> float:
    """How alike two antennas' symbols[symbol, fft_len] are on the `data` elements, from one to BLOCK_SYMBOLS."""
    products = one.astype(complex) * other.conj() * data
    sums = np.add.reduceat(products, np.arange(0, len(products), BLOCK_SYMBOLS))
    energy = np.vdot(products, products).real
    return float(np.vdot(sums, sums).real / energy) if energy else math.inf


def own_clock_note(antenna: int, reference: int, mirrored: bool, late_s: float, cfo_hz: float, ppm: float = 0) -> Note:
    """Say in what an antenna differs from the `reference` one. What is zero is left out."""
    faults = ["has a mirrored spectrum"] * mirrored
    faults += [f"is {abs(late_s) * 1e3:.4g} ms {'late' if late_s > 0 else 'early'}"] * bool(late_s)
    faults += [f"is {cfo_hz:+.0f} Hz off"] * bool(cfo_hz) + [f"has a sample clock {ppm:+.0f} ppm off"] * bool(ppm)
    text = f"antenna {antenna} {' and '.join(faults)} against antenna {reference}"
    return Note(f"{text}; it was synchronised by itself and aligned", antenna)
