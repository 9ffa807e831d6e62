"""Changes a stream's sample rate by any ratio."""

import math
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import i0

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.checks import MAX_ANTENNAS, quantity, whole_number
from sparsechan.kernel.resample import TAP_MULTIPLE, resample

MAX_RATIO = 1000
MAX_DENOMINATOR = 1 << 28  # Any ratio is met to 0.004 ppm or better, and instants still fit in 64 bits.
CHUNK = 1 << 22  # Input samples at a time, for the same reason.
PHASES = 2048  # For each sample at the lower rate. Rounding an instant to one leaves an error under -70 dB.

# Kaiser's design for 70 dB: the window's shape, and the filter's length times the width of its transition band.
KAISER_BETA = 6.76
LENGTH_TIMES_TRANSITION = 4.32
DEFAULT_SHARE = 0.86  # Of the lower rate. Every preset's subcarriers fit in it, and it takes 32 taps.
MAX_SHARE = 0.97


class Resampler:
    """Output sample n is the signal at the instant n / output_rate, so nothing is delayed.

    The middle `bandwidth` hertz come out with an error under -60 dB, aliases included. The default is 86% of the lower
    rate, and the most is 97%. Samples that are not finite count as zero. How the stream is cut changes nothing.
    """

    _held: ComplexArray
    _start: int  # The next output's instant after the first held sample, over the ratio's denominator.

    def __init__(self, input_rate: float, output_rate: float, antennas: int, bandwidth: float | None = None) -> None:
        self.antennas = whole_number("the number of receive antennas", antennas, 1, MAX_ANTENNAS)
        self.input_rate = quantity("the input's sample rate", input_rate, "Hz")
        self.output_rate = quantity("the output's sample rate", output_rate, "Hz")
        lower, higher = sorted((self.input_rate, self.output_rate))
        if not 0 < higher <= MAX_RATIO * lower:
            raise ValueError(
                f"cannot resample from {self.input_rate:g} to {self.output_rate:g} Hz: the rates must be above zero "
                f"and within a factor of {MAX_RATIO}; check the recording's rate"
            )
        share = DEFAULT_SHARE if bandwidth is None else quantity("bandwidth", bandwidth, "Hz") / lower
        if share <= 0:
            raise ValueError(f"bandwidth must be above zero, not {bandwidth}")
        ratio = Fraction(self.input_rate / self.output_rate).limit_denominator(MAX_DENOMINATOR)
        self._step, self._denominator = ratio.numerator, ratio.denominator
        self._table = _filter_table(ratio, min(share, MAX_SHARE))
        self._taps = self._table.shape[1]
        self._restart()

    def push(self, samples: ArrayLike) -> ComplexArray:
        """Take the next `samples[rx, time]`, and return the output that they complete, as complex64."""
        with np.errstate(over="ignore"):
            stream = np.asarray(samples, np.complex64)
        if stream.ndim != 2 or len(stream) != self.antennas:
            raise ValueError(f"samples must have the shape [{self.antennas}, time], not {stream.shape}")
        if stream.shape[1] > CHUNK:
            return np.hstack([self.push(stream[:, n : n + CHUNK]) for n in range(0, stream.shape[1], CHUNK)])
        stream = np.concatenate([self._held, stream], axis=1)
        end = (stream.shape[1] - self._taps + 1) * self._denominator
        count = max(-((self._start - end) // self._step), 0)
        resampled = resample(stream, self._table, self._start, self._step, self._denominator, count)
        used, self._start = divmod(self._start + count * self._step, self._denominator)
        self._held = stream[:, used:].copy()
        return resampled

    def flush(self) -> ComplexArray:
        """Return the output up to the end of the input. The next `push` starts a new stream."""
        resampled = self.push(np.zeros((self.antennas, self._taps // 2), np.complex64))
        self._restart()
        return resampled

    def _restart(self) -> None:
        self._held = np.zeros((self.antennas, self._taps // 2 - 1), np.complex64)
        self._start = 0


def _filter_table(ratio: Fraction, share: float) -> FloatArray:
    """Return table[phase, tap, 2]: a windowed sinc, cut off at half of the lower rate, that passes `share` of it."""
    stretch = max(float(ratio), 1.0)
    taps = TAP_MULTIPLE * math.ceil(LENGTH_TIMES_TRANSITION / (1 - share) * stretch / TAP_MULTIPLE)
    phases = min(ratio.denominator, math.ceil(PHASES / stretch))
    offsets = np.arange(taps) - (taps // 2 - 1) - np.arange(phases + 1)[:, None] / phases
    window = i0(KAISER_BETA * np.sqrt(np.maximum(1 - (2 * offsets / taps) ** 2, 0))) / i0(KAISER_BETA)
    filters = (np.sinc(offsets / stretch) * window / stretch).astype(np.float32)
    return np.repeat(filters[..., None], 2, axis=2)
