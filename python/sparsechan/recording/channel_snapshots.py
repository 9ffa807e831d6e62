"""Responses over time without the synchroniser's corrections, and their transforms to delay and Doppler shift."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from sparsechan.checks import whole_number
from sparsechan.waveform import Waveform

LONGEST_TRANSFORM = 256  # Snapshots. Paths slide, so the maps of longer stretches are averaged.
FEWEST_SNAPSHOTS = 4
VALUES_AT_ONCE = 1 << 22


class ImpulseResponse(NamedTuple):
    """values[record, rx, tx, delay], in which a path peaks at its complex gain, and the delays in seconds."""

    values: ComplexArray
    delays: FloatArray


class DelayDopplerMap(NamedTuple):
    """power[doppler, delay] as a mean over the links, in which a path peaks at its power; seconds and hertz."""

    power: FloatArray
    delays: FloatArray
    dopplers: FloatArray


@dataclass(frozen=True)
class Snapshots:
    """response[time, rx, tx, carrier] on some `carriers` of the waveform, with what the synchroniser did to it.

    The other arrays are [time], and as in `Channels`.
    """

    waveform: Waveform
    carriers: IntArray
    response: ComplexArray
    time: FloatArray
    symbol: IntArray
    resumed: BoolArray
    carrier_offset: FloatArray
    clock_offset: FloatArray

    @property
    def frequencies(self) -> FloatArray:
        return self.carriers * self.waveform.carrier_spacing

    def __getitem__(self, times: slice) -> "Snapshots":
        columns = self.response, self.time, self.symbol, self.resumed, self.carrier_offset, self.clock_offset
        return Snapshots(self.waveform, self.carriers, *(column[times] for column in columns))

    def stretches(self) -> list["Snapshots"]:
        """Cut where phases do not follow on."""
        edges = [0, *np.flatnonzero(self.resumed[1:]) + 1, len(self.time)]
        return [self[start:stop] for start, stop in pairwise(edges)]

    def timing(self) -> FloatArray:
        """How much later than at the first snapshot the synchroniser has put delay zero, on the receiver's clock."""
        if self.waveform.burst or not len(self.time):
            return np.full(len(self.time), np.nan)
        tagged, into_frame = self._tag_times()
        frame_s = self.waveform.frame_len / self.waveform.sample_rate
        starts = self.time - into_frame
        steps = (np.diff(starts, prepend=starts[0]) + frame_s / 2) % frame_s - frame_s / 2
        # A frame's time is exact at its tag, and then runs on at the nominal rate.
        timing = np.cumsum(steps) + self.clock_offset * 1e-6 * (self.time - tagged)
        return timing - timing[0]

    def steady(self) -> tuple[ComplexArray, float, float]:
        """The response of one stretch as if a constant clock rate and a constant CFO had been removed.

        Also returns the mean `timing` and that CFO. Adding them refers paths to the receiver's own clocks.
        """
        if len(self.time) < 2:
            return self.response, 0.0, float(self.carrier_offset[0])
        elapsed, timing, tagged = self.time - self.time.mean(), self.timing(), self._tag_times()[0]
        offsets = np.interp(self.time, tagged, self.carrier_offset)
        turns = np.append(0, np.cumsum(np.diff(self.time) * (offsets[1:] + offsets[:-1]) / 2))
        rate, offset = np.array([timing, turns]) @ elapsed / (elapsed @ elapsed)
        delays, turns = timing - timing.mean() - rate * elapsed, turns - turns.mean() - offset * elapsed
        phases = (2 * np.pi * (turns[:, None] - np.outer(delays, self.frequencies))).astype(np.float32)
        return self.response * (np.cos(phases) + 1j * np.sin(phases))[:, None, None], timing.mean(), offset

    def impulse_response(self, oversampling: int = 4, window: Any = "hann") -> ImpulseResponse:
        return impulse_response(self.response, self.waveform, self.carriers, oversampling, window)

    def delay_doppler_map(self, oversampling: int = 4, window: Any = "hann") -> DelayDopplerMap:
        stretches = self.stretches()
        length = min(max(len(each.time) for each in stretches), LONGEST_TRANSFORM)
        if length < FEWEST_SNAPSHOTS:
            cause = "bursts have unrelated phases" if self.waveform.burst else "record with a shorter interval"
            raise ValueError(f"Doppler shifts need {FEWEST_SNAPSHOTS} records in a row within one lock; {cause}")
        pieces = [each[at : at + length] for each in stretches for at in range(0, len(each.time) - length + 1, length)]
        count = 2 * (length * whole_number("oversampling", oversampling, 1, 64) // 2)
        dopplers = np.arange(-count // 2, count // 2) / (count * np.median(np.diff(pieces[0].time)))
        total: Any = 0.0
        for piece in pieces:
            values, delays = impulse_response(piece.steady()[0], self.waveform, self.carriers, oversampling, window)
            elapsed = piece.time - piece.time[0]
            transform = (_taper(window, elapsed) * np.exp(-2j * np.pi * np.outer(dopplers, elapsed))).astype("c8")
            for link in np.moveaxis(values.reshape(length, -1, len(delays)), 1, 0):
                total = total + abs(transform @ np.ascontiguousarray(link)) ** 2
        return DelayDopplerMap(total / (len(pieces) * np.prod(self.response.shape[1:3])), delays, dopplers)

    def _tag_times(self) -> tuple[FloatArray, FloatArray]:
        """When the synchroniser last said its state, at the frame's start or the lock; and the time in the frame."""
        waveform = self.waveform
        samples = waveform.symbol_starts(self.symbol) - waveform.prefixes[waveform.rows(self.symbol)]
        into_frame, places = samples / waveform.sample_rate, np.arange(len(self.time))
        locks = np.maximum.accumulate(np.where(self.resumed, places, -1))
        return np.maximum(self.time - into_frame, np.where(locks < 0, -np.inf, self.time[locks])), into_frame


def impulse_response(
    response: ComplexArray, waveform: Waveform, carriers: IntArray, oversampling: int = 4, window: Any = "hann"
) -> ImpulseResponse:
    """Transform `response[..., carrier]` to the delays of the waveform's window, and a little beyond."""
    step = max(int(np.gcd.reduce(np.diff(carriers), initial=0)), 1)
    places, spacing = (carriers - carriers[0]) // step, step * waveform.carrier_spacing
    size = scipy.fft.next_fast_len(int(places[-1] + 1) * whole_number("oversampling", oversampling, 1, 64))
    margin = 2 * oversampling  # The main lobe of a path at the window's edge.
    first, last = (round(end * spacing * size) for end in waveform.delay_window)
    bins = np.arange(first - margin, last + margin + 1)[:size]
    delays, weights = bins / (size * spacing), _taper(window, places).astype(np.float32)
    centring = np.exp(2j * np.pi * carriers[0] * waveform.carrier_spacing * delays).astype(np.complex64)
    rows = response.reshape(-1, len(carriers))
    values, at_once = np.empty((len(rows), len(bins)), np.complex64), VALUES_AT_ONCE // size + 1
    for start in range(0, len(rows), at_once):
        padded = np.zeros((min(at_once, len(rows) - start), size), np.complex64)
        padded[:, places] = rows[start : start + at_once] * weights
        values[start : start + at_once] = scipy.fft.ifft(padded, norm="forward")[:, bins % size] * centring
    return ImpulseResponse(values.reshape(*response.shape[:-1], len(bins)), delays)


def _taper(window: Any, places: FloatArray) -> FloatArray:
    """A window of SciPy's at rising `places`, with a sum of one."""
    count = len(places) + 2  # Its ends, which are often zero, lie just outside.
    if isinstance(window, str) and window == "hann":  # The default does without scipy.signal, which is slow to load.
        shape = np.hanning(count)
    else:
        from scipy.signal import get_window

        shape = get_window("boxcar" if window is None else window, count, fftbins=False)
    weights = np.interp(places, np.linspace(places[0], places[-1], count - 2), shape[1:-1])
    return weights / weights.sum()
