"""Demodulating a signal that has been found, a stretch at a time. Times and delays are in samples."""

import math
from typing import NamedTuple

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.kernel.demodulate import Meanwhile, demodulate
from sparsechan.sync.buffer import SampleBuffer
from sparsechan.sync.interface import Lock, Symbols
from sparsechan.sync.loops import CarrierLoop, ClockLoop, DcLoop
from sparsechan.sync.stretches import Stretch, Stretches, decorrelated, take_pilots
from sparsechan.sync.template import Match, Template

PRESENT_SCORE = 3.0  # Standard deviations of noise, from which a stretch's pilots steer the loops.

# Once the loops have settled on a clear signal, most stretches steer only the clock, which halves the cost.
CLEAR_SCORE = 30.0
SETTLED_COUNT = 12
RESTING_STRETCHES = 4  # With the one after them, a prime number, so that all parts of a frame have their turn.
# Stretches of this many samples rest longer, and all but the first and the middle one get only a glance at their last
# pilots while these stay alike. A glance can miss a drop of a few samples, so slower signals do not take that risk.
LONG_STRETCH, LONG_RESTING_STRETCHES = 1 << 15, 6
GLANCED_PILOTS, LEAST_PAIRING, PAIRING_CHANGE = 200, 0.7, 0.15


class Reading(NamedTuple):
    """The values[rx, symbol, fft_len] of a stretch, and the means[rx, symbol] and powers of their samples."""

    values: ComplexArray
    means: ComplexArray
    powers: FloatArray


class Follower:
    """The timing and the carrier of one lock. `symbol` is the next one to demodulate, counted in the cycle.

    The symbols are turned as if each FFT window opened exactly at delay zero. In fact it opens `advance` earlier,
    at a whole sample, so it can move without any effect on the channel.
    """

    def __init__(self, lock: Lock, stretches: Stretches, buffer: SampleBuffer) -> None:
        self.waveform, self.stretches, self._buffer = lock.waveform, stretches, buffer
        antennas, fft_len = buffer.antennas, self.waveform.fft_len
        self.clock = ClockLoop(
            lock.clock_offset_ppm * 1e-6, stretches.resolution, stretches.length / len(stretches.all)
        )
        self.carrier = CarrierLoop(lock.carrier_offset_hz / self.waveform.sample_rate, stretches.lag, fft_len)
        self.template = Template(stretches, antennas)
        self._dc = DcLoop(self.waveform, antennas)
        self.prefix = int(self.waveform.prefixes.min())
        self.advance = self.prefix / 2
        # The symbol's start is kept in two parts, so that it is as exact after a year as after a second.
        self.symbol, self._whole, self._fraction, self._phase = 0, buffer.start, 0.0, 0.0
        self._earlier = np.zeros((antennas, stretches.reach), np.complex64)
        self._turns, self._rested, self._pairing = 0j, 0, 0j
        self._may_glance = stretches.length >= LONG_STRETCH * len(stretches.all)
        self._rests = LONG_RESTING_STRETCHES if self._may_glance else RESTING_STRETCHES
        self._move(lock.frame_start + stretches.starts[0])

    @property
    def stretch(self) -> Stretch:
        return self.stretches.holding(self.symbol)

    @property
    def position(self) -> int:
        """The sample at which the next symbol's prefix starts."""
        return self._whole - int(self.waveform.prefixes[self.symbol % self.waveform.symbols])

    @property
    def needed(self) -> int:
        """The sample before which the stretch ends, with room for the probes."""
        last = self.stretches.starts[self.stretch.stop - 1] - self.stretches.starts[self.symbol]
        return self._whole + int(last * (1 + self.clock.slope) - self.advance + self.waveform.fft_len * 1.125) + 3

    def lock(self) -> Lock:
        """The present state, with `frame_start` counted from the buffer's start."""
        start = self._whole - self._buffer.start + self._fraction - self.stretches.starts[self.symbol]
        return Lock(self.waveform, start, self.carrier.frequency * self.waveform.sample_rate, self.clock.rate * 1e6)

    def seek(self, sample: int) -> None:
        """Go to the first symbol whose window opens at that sample or later, or only just before."""
        starts, length = self.stretches.starts, self.stretches.length
        self.settle()
        ahead = sample - self._whole - self._fraction + self.advance - 1 - self.prefix / 4
        time = starts[self.symbol] + ahead / (1 + self.clock.slope)
        cycles = math.floor(time / length)
        self._go(cycles * self.stretches.symbols + int(np.searchsorted(starts, time - cycles * length)))
        self._earlier[:], self._turns = 0, 0j

    def settle(self) -> None:
        """Jump to the best estimate of the timing, instead of sliding there."""
        self._move(self.clock.settle())

    def shift(self, delay: float) -> None:
        """Make that delay the new zero. The FFT window stays on the same samples."""
        self._move(delay)
        self.template.move(-delay)
        self.advance += delay

    def read(self, stop: int, meanwhile: Meanwhile = None) -> Reading:
        """Demodulate the rest of the stretch, as far as it lies before sample `stop`."""
        times, starts = self._windows(self.advance)
        count = int(np.searchsorted(starts, stop - self.waveform.fft_len, side="right"))
        return self._demodulate(times[:count], starts[:count], 0.0, meanwhile)

    def symbols(self, reading: Reading) -> list[Symbols]:
        """Cut what was read into frames."""
        waveform, starts, now = self.waveform, self.stretches.starts, self.lock()
        pieces, done = [], 0
        while done < reading.values.shape[1]:
            first = (self.symbol + done) % waveform.symbols
            part = reading.values[:, done : done + waveform.symbols - first]
            time = (starts[self.symbol + done] - starts[self.symbol]) * (1 + self.clock.slope) - waveform.prefixes[
                first
            ]
            sample = float(self._whole + self._fraction + time)
            pieces.append(Symbols(part, waveform, first, sample, now.carrier_offset_hz, now.clock_offset_ppm, False))
            done += part.shape[1]
        return pieces

    def match(self, reading: Reading) -> Match | None:
        """Compare what was read with the template. Return None if it is not a whole stretch with a comb of pilots."""
        return self._match(reading) if self.symbol == self.stretch.first and self.stretch.combs else None

    def glance(self, reading: Reading) -> bool:
        """Whether the signal is so clear, and so like it was, that this stretch need not be matched. If so, skip it."""
        stretch, before = self.stretch, self._pairing
        if not (self._may_glance and self.symbol == stretch.first and stretch.combs):
            return False
        last = slice(-GLANCED_PILOTS, None)
        pilots = reading.values.reshape(len(reading.values), -1).take(stretch.comb_cells[last], axis=1)
        pilots *= stretch.comb_weights[last]
        # Neighbouring pilots are alike, but for a turn that is set by the paths' mean delay.
        self._pairing = complex(np.vdot(pilots[:, :-1], pilots[:, 1:])) / (float(np.vdot(pilots, pilots).real) + 1e-30)
        alike = abs(before) > LEAST_PAIRING and abs(self._pairing - before) < PAIRING_CHANGE
        if not (alike and 0 < self._rested < self._rests and self._rested != self._rests // 2):
            return False
        self._rested, self._pairing = self._rested + 1, before
        self.skip()
        return True

    def probe(self, advance: float, detuning: float = 0.0) -> Match:
        """Match the stretch with another window, or with the carrier `detuning` spacings higher."""
        return self._match(self._demodulate(*self._windows(advance), detuning / self.waveform.fft_len))

    def steer(self, reading: Reading, match: Match | None) -> None:
        """Learn from what was read, if it shows the signal, and go to the next stretch."""
        stretch, turns = self.stretch, 0j
        present = match is not None and match.score > PRESENT_SCORE
        if match is not None and present:
            self.clock.update(match.delay, stretch.middle, match.score)
        self._rested = self._rested + 1 if match is not None and self._may_rest(match) else 0
        if self._rested:
            self._earlier[:] = 0
        elif self.symbol == stretch.first:
            self._dc.update(reading.means, reading.powers)
            self._turns += self._turn(reading.values, match is not None and match.jammed)
            if match is not None:
                turns, self._turns = self._turns * present, 0j
                if present:
                    self.template.learn(match.profiles, stretch.combs, match.delay)
        self.skip()
        if turns:
            self.carrier.update(turns)

    def skip(self) -> None:
        """Go to the next stretch."""
        self._go(self.stretch.stop)

    def _may_rest(self, match: Match) -> bool:
        own_pairs = 3 * self.stretches.lag < self.stretches.length / len(self.stretches.all)
        settled = self.template.count >= SETTLED_COUNT and self.carrier.settled
        return own_pairs and settled and match.score > CLEAR_SCORE and self._rested < self._rests

    def _match(self, reading: Reading) -> Match:
        stretch = self.stretch
        pilots, expected = (
            take_pilots(reading.values, stretch.comb_cells, stretch.comb_weights),
            self.clock.expect(stretch.middle),
        )
        plain = self.template.match(self.stretches.profiles(pilots, stretch), stretch.combs, *expected)
        # Antennas that agree closely while the pilots are faint hear something else.
        if plain.best_score > CLEAR_SCORE or (mixed := decorrelated(pilots)) is None:
            return plain
        nulled = self.template.match(self.stretches.profiles(mixed, stretch), stretch.combs, *expected)
        return nulled._replace(jammed=True) if nulled.score > plain.score else plain

    def _windows(self, advance: float) -> tuple[FloatArray, IntArray]:
        """When the stretch's remaining symbols start after `_whole`, and the samples at which their windows open."""
        nominal = self.stretches.starts[self.symbol : self.stretch.stop] - self.stretches.starts[self.symbol]
        times = self._fraction + nominal * (1 + self.clock.slope)
        return times, np.maximum(np.rint(times - advance).astype(np.int64) + self._whole, self._buffer.start)

    def _demodulate(self, times: FloatArray, starts: IntArray, detuning: float, meanwhile: Meanwhile = None) -> Reading:
        fft_len, frequency, buffer = self.waveform.fft_len, self.carrier.frequency, self._buffer
        starts = np.minimum(starts, buffer.end - fft_len)
        opened = starts - self._whole
        # A clock error stretches the window, so timing and phase are made right at its middle.
        shifts = (opened + fft_len / 2 - times) / (1 + self.clock.rate) - fft_len / 2
        phases = self._phase + frequency * opened - detuning * fft_len / 2
        (samples, starts, later), frequency = buffer.windows(starts, fft_len), frequency + detuning
        dc = self._dc.spur
        return Reading(*demodulate(samples, fft_len, starts, shifts, phases, frequency, dc, meanwhile, later))

    def _turn(self, values: ComplexArray, jammed: bool) -> complex:
        """The sum of the stretch's pilots times the conjugates of their earlier partners."""
        if not len(self.stretch.cells):
            return 0j
        pilots = take_pilots(values, self.stretch.cells, self.stretch.inverses)
        if jammed and (mixed := decorrelated(pilots)) is not None:
            pilots = mixed
        joined = np.concatenate([pilots, self._earlier], axis=1)
        later, earlier = np.take(pilots, self.stretch.paired, axis=1), np.take(joined, self.stretch.earlier, axis=1)
        self._earlier = np.concatenate([self._earlier, pilots], axis=1)[:, -self.stretches.reach :]
        return complex(self.template.antenna_weights @ (later * earlier.conj()).sum(axis=1))

    def _go(self, symbol: int) -> None:
        cycles, symbol = divmod(symbol, self.stretches.symbols)
        time = cycles * self.stretches.length + int(self.stretches.starts[symbol] - self.stretches.starts[self.symbol])
        self._move(self.clock.advance(time))
        self.symbol = symbol

    def _move(self, samples: float) -> None:
        whole, self._fraction = divmod(self._fraction + samples, 1)
        self._whole += int(whole)
        self._phase = (self._phase + self.carrier.frequency * whole) % 1
