"""Demodulating a signal that has been found, a stretch at a time. Times and delays are in samples."""

import copy
import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from sparsechan.kernel.demodulate import demodulate
from sparsechan.kernel.discriminators import LEAST_POWER, correlate_prefixes, measure_pilots
from sparsechan.sync.buffer import SampleBuffer
from sparsechan.sync.interface import Lock, Symbols
from sparsechan.sync.loops import CfoLoop, ClockLoop, DcLoop
from sparsechan.sync.reference_profile import CLEAR_SCORE, Match, ReferenceProfile
from sparsechan.sync.stretches import Stretch, Stretches

FALSE_PRESENCE_RATE = 1e-3  # The share of stretches of noise whose pilots steer the loops.
PRESENT_SCORE = -float(ndtri(FALSE_PRESENCE_RATE))  # Standard deviations of noise.
STEADY_CHANGE = 0.1  # With less change in its delay profile, a channel counts as steady.
INTERFERER_COHERENCE = 0.5  # Between two antennas: one source is as strong as all else.
DEEPEST_NULL = 1e-3  # Deeper ones would only raise rounding errors.
DC_INTERVAL = 11  # Stretches between steps of the DC loop, once the lock is older than that. A spur changes slowly.
ROUNDING_SAMPLES = 3  # By which the last FFT window may open later than its whole-sample estimate.


class Reading(NamedTuple):
    """The values[rx, symbol, fft_len] of a stretch, the means[rx, symbol] and powers of their samples, and where the
    FFT windows opened."""

    values: ComplexArray
    means: ComplexArray
    powers: FloatArray
    starts: IntArray


class Measurement(NamedTuple):
    """What a whole stretch shows.

    match      with the reference delay profile, if the stretch has a comb of pilots
    pilots, rotations  as `measure_pilots` gives them
    prefixes   the cyclic prefixes' best correlation within the delay window, in standard deviations of noise
    elsewhere  the magnitude of their best outside it
    """

    match: Match | None
    pilots: ComplexArray
    rotations: ComplexArray
    prefixes: complex = 0j
    elsewhere: float = 0.0


class TrackingLoop:
    """The timing and the CFO of one lock. `symbol` is the next one to demodulate, counted in the cycle.

    The symbols are turned as if each FFT window opened exactly at delay zero. In fact it opens `advance` earlier,
    at a whole sample, so it can move without any effect on the channel. It demodulates every antenna, but steers
    only by those that it is `listening` to.
    """

    def __init__(self, lock: Lock, stretches: Stretches, buffer: SampleBuffer, listening: BoolArray) -> None:
        self.waveform, self.stretches, self._buffer = lock.waveform, stretches, buffer
        antennas, fft_len = buffer.antennas, self.waveform.fft_len
        self.clock = ClockLoop(
            lock.clock_offset_ppm * 1e-6, stretches.resolution, stretches.length / len(stretches.all)
        )
        self.cfo = CfoLoop(lock.carrier_offset_hz / self.waveform.sample_rate, stretches.lag, fft_len)
        self.reference = ReferenceProfile(stretches, listening)
        self._dc, self._steered = DcLoop(self.waveform, antennas), 0
        self.level = 0.0  # The power of the last stretch's last pilot symbol, over all antennas.
        self.prefix = int(self.waveform.prefixes.min())
        self.advance = self.prefix / 2
        # The symbol's start is kept in two parts, so that it is as exact after a year as after a second.
        self.symbol, self._whole, self._fraction, self._phase = 0, buffer.start, 0.0, 0.0
        self._earlier, self._rotation = np.zeros((antennas, stretches.reach), np.complex64), 0j
        self._move(float(lock.frame_start + stretches.starts[0]))

    @property
    def stretch(self) -> Stretch:
        return self.stretches.holding(self.symbol)

    @property
    def position(self) -> int:
        """The sample at which the next symbol's prefix starts."""
        return self._whole - self.waveform.prefixes.item(self.symbol % self.waveform.symbols)

    @property
    def needed(self) -> int:
        """The sample before which the stretch ends."""
        times = self.stretch.times
        last = times.item(-1) - times.item(self.symbol - self.stretch.first)
        return (
            self._whole + int(last * (1 + self.clock.slope) - self.advance + self.waveform.fft_len) + ROUNDING_SAMPLES
        )

    def lock(self) -> Lock:
        """The present state, with `frame_start` counted from the buffer's start."""
        start = self._whole - self._buffer.start + self._fraction - self.stretches.starts[self.symbol]
        return Lock(self.waveform, start, self.cfo.frequency * self.waveform.sample_rate, self.clock.rate * 1e6)

    def copy(self) -> "TrackingLoop":
        """One that can skip and read ahead without moving this one."""
        other = copy.copy(self)
        other.clock = copy.copy(self.clock)
        return other

    def seek(self, sample: int) -> None:
        """Go to the first symbol whose window opens at that sample or later, or only just before."""
        starts, length = self.stretches.starts, self.stretches.length
        self.settle()
        ahead = sample - self._whole - self._fraction + self.advance - 1 - self.prefix / 4
        time = starts[self.symbol] + ahead / (1 + self.clock.slope)
        cycles = math.floor(time / length)
        self._go(cycles * self.stretches.symbols + int(np.searchsorted(starts, time - cycles * length)))
        self._earlier, self._rotation = np.zeros_like(self._earlier), 0j

    def settle(self) -> None:
        """Jump to the best estimate of the timing, instead of sliding there."""
        self._move(self.clock.settle())

    def slip(self, delay: float) -> None:
        """Follow a jump of the whole signal by that delay."""
        self._move(delay)
        self._earlier, self._rotation = np.zeros_like(self._earlier), 0j

    def shift(self, delay: float) -> None:
        """Make that delay the new zero. The FFT window stays on the same samples."""
        self._move(delay)
        self.reference.move(-delay)
        self.advance += delay

    def read(self, stop: int, advance: float | None = None) -> Reading:
        """Demodulate the rest of the stretch, as far as it lies before sample `stop`."""
        fft_len, frequency, buffer, stretch = self.waveform.fft_len, self.cfo.frequency, self._buffer, self.stretch
        nominal, pace = stretch.times[self.symbol - stretch.first :], 1 + self.clock.slope
        times = nominal * pace + (self._fraction - nominal.item(0) * pace)
        opened = np.rint(times - (self.advance if advance is None else advance))
        if opened.item(0) < buffer.start - self._whole:
            opened = np.maximum(opened, buffer.start - self._whole)
        if opened.item(-1) > stop - fft_len - self._whole:
            count = np.searchsorted(opened, stop - fft_len - self._whole, side="right")
            times, opened = times[:count], opened[:count]
        # A clock error stretches the window, so timing and phase are made right at its middle.
        shifts = (opened - times + fft_len / 2) / (1 + self.clock.rate) - fft_len / 2
        starts, phases = opened.astype(np.int64) + self._whole, self._phase + frequency * opened
        samples, places, later = buffer.windows(starts, fft_len)
        found = demodulate(samples, fft_len, places, shifts, phases, frequency, self._dc.spur, later)
        return Reading(*found, starts)

    def symbols(self, reading: Reading) -> list[Symbols]:
        """Cut what was read into frames."""
        waveform, starts = self.waveform, self.stretches.starts
        offsets = self.cfo.frequency * waveform.sample_rate, self.clock.rate * 1e6
        chunks, done = [], 0
        while done < reading.values.shape[1]:
            first = (self.symbol + done) % waveform.symbols
            part = reading.values[:, done : done + waveform.symbols - first]
            time = (starts.item(self.symbol + done) - starts.item(self.symbol)) * (1 + self.clock.slope)
            sample = self._whole + self._fraction + time - waveform.prefixes.item(first)
            phase = (self._phase + self.cfo.frequency * (sample - self._whole)) % 1
            chunks.append(Symbols(part, waveform, first, sample, *offsets, False, carrier_phase=phase))
            done += part.shape[1]
        return chunks

    def measure(self, reading: Reading) -> Measurement | None:
        """Return None if what was read is not a whole stretch with pilots."""
        stretch = self.stretch
        if reading.values.shape[1] < len(stretch.times) or not len(stretch.pilots.elements):
            return None
        pilots, profiles, rotations = measure_pilots(reading.values, *stretch.pilots, self._earlier)
        if not stretch.pilots.combs:
            return Measurement(None, pilots, rotations)
        expected = self.clock.expect(stretch.middle)
        match = self.reference.match(profiles, stretch, *expected)
        # Antennas that agree closely while the pilots are faint hear something else.
        if match.score < CLEAR_SCORE and not match.slip and (mixing := _nulling(pilots)) is not None:
            nulled = measure_pilots(reading.values, *stretch.pilots, self._earlier, mixing)
            if (better := self.reference.match(nulled[1], stretch, *expected)).score > match.score:
                match, pilots, rotations = better, nulled[0], nulled[2]
        return Measurement(match, pilots, rotations, *self.correlate_prefixes(reading))

    def steer(self, reading: Reading, measured: Measurement | None) -> None:
        """Learn from what was measured, if it shows the signal, and go to the next stretch."""
        stretch, reach = self.stretch, self.stretches.reach
        if self.symbol == stretch.first:
            if self._steered < DC_INTERVAL or self._steered % DC_INTERVAL == 0:
                self._dc.update(reading.means, reading.powers)
            self._steered += 1
            if stretch.last_pilots >= 0:
                self.level = sum(reading.powers[:, stretch.last_pilots].tolist())
        if measured is None:
            return self.skip()
        match, pilots = measured.match, measured.pilots
        self._earlier = (pilots if pilots.shape[1] >= reach else np.hstack([self._earlier, pilots]))[:, -reach:]
        self._rotation += complex(self.reference.antenna_weights @ measured.rotations)
        if match is None:
            return self.skip()
        rotation, self._rotation = self._rotation, 0j
        if match.score > PRESENT_SCORE:
            delay = self.clock.update(match.delay, stretch.middle, match.score, match.change)
            self.reference.learn(match, stretch, delay)
        self.skip()
        if not self.stretches.pilots_show_cfo:
            rotation = self.cfo.rotation_from(measured.prefixes)
        if match.score > PRESENT_SCORE and rotation:
            self.cfo.update(rotation, measured.prefixes, match.change < STEADY_CHANGE)

    def skip(self) -> None:
        """Go to the next stretch."""
        self._go(self.stretch.stop)

    def correlate_prefixes(self, reading: Reading, antenna: int | None = None) -> tuple[complex, float]:
        """A Measurement's `prefixes` and `elsewhere`, of all antennas or of one."""
        starts = reading.starts[self.stretch.prefix_symbols]
        fft_len, (earliest, latest), buffer = self.waveform.fft_len, self.reference.window, self._buffer
        starts, span = starts + round(self.advance + earliest - self.prefix), 2 * fft_len + self.prefix
        if not (self.prefix and len(starts) and buffer.start <= starts[0] <= starts[-1] <= self.needed - span):
            return 0j, 0.0
        width, weights = round(latest - earliest) + 1, self.reference.antenna_weights
        samples, starts, later = buffer.windows(starts, span)
        if antenna is not None:
            own = slice(antenna, antenna + 1)
            samples, later, weights = samples[own], later[own], np.ones(1, np.float32)
        return correlate_prefixes(samples, starts, later, fft_len, self.prefix, width, weights)

    def _go(self, symbol: int) -> None:
        cycles, symbol = divmod(symbol, self.stretches.symbols)
        starts = self.stretches.starts
        time = cycles * self.stretches.length + starts.item(symbol) - starts.item(self.symbol)
        self._move(self.clock.advance(time))
        self.symbol = symbol

    def _move(self, samples: float) -> None:
        whole, self._fraction = divmod(self._fraction + samples, 1)
        self._whole += int(whole)
        self._phase = (self._phase + self.cfo.frequency * whole) % 1


def _nulling(pilots: ComplexArray) -> ComplexArray | None:
    """The mixing[rx, rx] after which no direction stands out in `pilots[rx, pilot]`. None if none does."""
    if len(pilots) == 1:
        return None
    covariance = pilots @ pilots.conj().T
    scales = 1 / np.sqrt(covariance.diagonal().real + LEAST_POWER)
    coherence = covariance * scales * scales[:, None]
    if np.abs(coherence - np.diag(coherence.diagonal())).max() < INTERFERER_COHERENCE:
        return None
    powers, directions = np.linalg.eigh(coherence)
    gains = 1 / np.sqrt(np.maximum(powers, DEEPEST_NULL))
    return ((directions * gains) @ directions.conj().T * (scales / scales.min())).astype(np.complex64)
