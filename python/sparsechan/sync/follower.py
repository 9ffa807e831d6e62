"""Demodulating a signal that has been found, a stretch at a time. Times and delays are in samples."""

import math
from typing import NamedTuple

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.kernel.demodulate import demodulate
from sparsechan.sync.buffer import SampleBuffer
from sparsechan.sync.interface import Lock, Symbols
from sparsechan.sync.loops import CarrierLoop, ClockLoop, DcLoop
from sparsechan.sync.stretches import Stretch, Stretches
from sparsechan.sync.template import Match, Template

PRESENT_SCORE = 3.0  # Standard deviations of noise, from which a stretch's pilots steer the loops.


class Measurement(NamedTuple):
    """A stretch's delay profiles[rx, bin], and how they match the template."""

    match: Match
    profiles: FloatArray


class Follower:
    """The timing and the carrier of one lock. `symbol` is the next one to demodulate, counted in the cycle.

    The symbols are turned as if each FFT window opened exactly at delay zero. In fact it opens `advance` earlier,
    at a whole sample, so it can move without any effect on the channel.
    """

    def __init__(self, lock: Lock, stretches: Stretches, buffer: SampleBuffer) -> None:
        self.waveform, self.stretches, self._buffer = lock.waveform, stretches, buffer
        antennas, fft_len = len(buffer.array), self.waveform.fft_len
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
        self._turns = 0j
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

    def read(self, stop: int) -> tuple[ComplexArray, list[Symbols]]:
        """Demodulate the rest of the stretch, as far as it lies before sample `stop`; also cut it into frames."""
        times, starts = self._windows(self.advance)
        count = int(np.searchsorted(starts, stop - self.waveform.fft_len, side="right"))
        values, means, powers = self._demodulate(times[:count], starts[:count], 0.0)
        if count == self.stretch.stop - self.stretch.first:
            self._dc.update(means, powers)
        pieces, done, now = [], 0, self.lock()
        while done < count:
            first = (self.symbol + done) % self.waveform.symbols
            part = values[:, done : done + self.waveform.symbols - first]
            sample = self._whole + float(times[done]) - int(self.waveform.prefixes[first])
            pieces.append(
                Symbols(part, self.waveform, first, sample, now.carrier_offset_hz, now.clock_offset_ppm, False)
            )
            done += part.shape[1]
        return values, pieces

    def measure(self, values: ComplexArray) -> Measurement | None:
        """Measure the stretch that was read. Return None if it is not whole, or has no comb of pilots."""
        stretch = self.stretch
        if self.symbol != stretch.first or not len(stretch.cells):
            return None
        pilots = self.stretches.pilots(values, stretch)
        self._turns += self._turn(pilots)
        return self._matched(pilots) if stretch.combs else None

    def probe(self, advance: float, detuning: float = 0.0) -> Match:
        """Match the stretch with another window, or with the carrier `detuning` spacings higher."""
        values = self._demodulate(*self._windows(advance), detuning / self.waveform.fft_len)[0]
        return self._matched(self.stretches.pilots(values, self.stretch)).match

    def finish(self, measurement: Measurement | None, trusted: bool = True) -> None:
        """Go to the next stretch. Steer by the measurement if it is `trusted` and shows the signal."""
        stretch, turns = self.stretch, 0j
        if measurement is not None:
            (delay, _, score), profiles = measurement
            if trusted and score > PRESENT_SCORE:
                self.clock.update(delay, stretch.middle, score)
                self.template.learn(profiles, stretch.combs, delay)
                turns = self._turns
            self._turns = 0j
        self._go(stretch.stop)
        if turns:
            self.carrier.update(turns)

    def _matched(self, pilots: ComplexArray) -> Measurement:
        profiles, (expected, reach) = (
            self.stretches.profiles(pilots, self.stretch),
            self.clock.expect(self.stretch.middle),
        )
        return Measurement(self.template.match(profiles, self.stretch.combs, expected, reach), profiles)

    def _windows(self, advance: float) -> tuple[FloatArray, IntArray]:
        """When the stretch's remaining symbols start after `_whole`, and the samples at which their windows open."""
        nominal = self.stretches.starts[self.symbol : self.stretch.stop] - self.stretches.starts[self.symbol]
        times = self._fraction + nominal * (1 + self.clock.slope)
        return times, np.maximum(np.rint(times - advance).astype(np.int64) + self._whole, self._buffer.start)

    def _demodulate(
        self, times: FloatArray, starts: IntArray, detuning: float
    ) -> tuple[ComplexArray, ComplexArray, FloatArray]:
        fft_len, frequency, buffer = self.waveform.fft_len, self.carrier.frequency, self._buffer
        starts = np.minimum(starts, buffer.end - fft_len)
        opened = starts - self._whole
        # A clock error stretches the window, so timing and phase are made right at its middle.
        shifts = (opened + fft_len / 2 - times) / (1 + self.clock.rate) - fft_len / 2
        phases = self._phase + frequency * opened - detuning * fft_len / 2
        return demodulate(
            buffer.array, fft_len, starts - buffer.offset, shifts, phases, frequency + detuning, self._dc.spur
        )

    def _turn(self, pilots: ComplexArray) -> complex:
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
