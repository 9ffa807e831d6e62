"""Responses over time without the synchroniser's corrections, and their transforms to delay and Doppler shift."""

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from sparsechan.checks import whole_number
from sparsechan.waveform import Waveform

LONGEST_TRANSFORM = 256  # Snapshots. Paths slide, so the maps of longer stretches are averaged.
FEWEST_SNAPSHOTS = 4
JUMP = 0.2  # Resolution cells from one frame to the next. The timing loop slides far more slowly.
VALUES_AT_ONCE = 1 << 22
FEWEST_CARRIERS, DELAY_MARGIN = 48, 1.25  # Thinning keeps this many, and this much more than the window of delays.
SHORTEST_MEMORY_S = 2e-3  # An estimate is taken to rest on the pilots of no longer than this.


class ImpulseResponse(NamedTuple):
    """values[record, rx, tx, delay], in which a path peaks at its complex gain, and the delays in seconds."""

    values: ComplexArray
    delays: FloatArray


class DelayDopplerMap(NamedTuple):
    """power[doppler, delay] as a mean over the links, in which a path peaks at its power; seconds and hertz."""

    power: FloatArray
    delays: FloatArray
    dopplers: FloatArray


class Steady(NamedTuple):
    """response[time, rx, tx, carrier] at those times. Its paths are `timing` later on the receiver's own clock, at the
    mean of the times, and `carrier_offset` higher against its oscillator."""

    response: ComplexArray
    time: FloatArray
    timing: float
    carrier_offset: float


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
    carrier_phase: FloatArray

    @property
    def frequencies(self) -> FloatArray:
        return self.carriers * self.waveform.carrier_spacing

    def __getitem__(self, times: slice) -> "Snapshots":
        return Snapshots(self.waveform, self.carriers, *(column[times] for column in self._columns()))

    def then(self, later: "Snapshots", seconds: float) -> "Snapshots":
        """These and the `later` ones, whose times count from that many `seconds` after."""
        pairs = zip(self._columns(), replace(later, time=later.time + seconds)._columns(), strict=True)
        return Snapshots(self.waveform, self.carriers, *map(np.concatenate, pairs))

    def thinned(self) -> "Snapshots":
        """Those on all subcarriers, with only as many as the delay window needs."""
        kept = needed_carriers(self.waveform)
        return replace(self, carriers=self.carriers[kept], response=self.response[..., kept])

    def of_antennas(self, count: int) -> "Snapshots":
        """With only the first receive antennas."""
        return replace(self, response=self.response[:, :count])

    def white_noise(self, noise_variance: float) -> float:
        """The white noise in these responses that would hide a path as much as that noise on the pilots does.

        Estimates are filtered, so their own errors lie on the paths, where no residual shows them.
        """
        waveform = self.waveform
        energy = _pilot_energy(waveform)
        if not waveform.burst:
            interval = np.median(np.diff(self.time)) if len(self.time) > 1 else np.inf
            energy *= min(interval, SHORTEST_MEMORY_S) * waveform.sample_rate / waveform.frame_len
        return float(np.nan_to_num(noise_variance * len(self.carriers) / energy))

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

    def steady(self) -> Steady:
        """One stretch as if a constant clock error and a constant CFO had been removed."""
        time, timing, tagged = self.time, self.timing(), self._tag_times()[0]
        if len(time) < 2:
            return Steady(self.response, time, 0.0, float(self.carrier_offset[0]))
        offsets = np.interp(time, tagged, self.carrier_offset)
        turns = np.append(0, np.cumsum(np.diff(time) * (offsets[1:] + offsets[:-1]) / 2))
        if np.isfinite(self.carrier_phase).all():  # It is exact, but for the whole turns.
            turns += np.unwrap(self.carrier_phase - turns, period=1)
        delays = timing - float(np.mean(self.clock_offset)) * 1e-6 * time
        # A jump of delay zero shows only at the next tag, and unsettles the estimate for a while after it.
        frame_s, cell = self.waveform.frame_len / self.waveform.sample_rate, 1 / (np.ptp(self.frequencies) or 1)
        jumps = tagged[1:][(abs(np.diff(delays)) > JUMP * cell) & (np.diff(time) < 2 * frame_s)]
        kept = ~np.any(abs(time[:, None] - jumps) < frame_s, axis=1)
        kept |= kept.sum() < FEWEST_SNAPSHOTS
        time, delays, turns = time[kept], delays[kept] - delays[kept].mean(), turns[kept] - turns[kept].mean()
        elapsed = time - time.mean()
        offset = turns @ elapsed / (elapsed @ elapsed)
        phases = 2 * np.pi * ((turns - offset * elapsed)[:, None] - np.outer(delays, self.frequencies))
        turning = (np.cos(phases, dtype=np.float32) + 1j * np.sin(phases, dtype=np.float32))[:, None, None]
        return Steady(self.response[kept] * turning, time, float(timing[kept].mean()), float(offset))

    def impulse_response(self, oversampling: int = 4, window: Any = "hann") -> ImpulseResponse:
        return impulse_response(self.response, self.waveform, self.carriers, oversampling, window)

    def delay_doppler_map(self, oversampling: int = 4, window: Any = "hann") -> DelayDopplerMap:
        stretches = self.stretches()
        length = min(max(len(each.time) for each in stretches), LONGEST_TRANSFORM)
        if length < FEWEST_SNAPSHOTS or self.waveform.burst:
            cause = "bursts have unrelated phases" if self.waveform.burst else "record with a shorter interval"
            raise ValueError(f"Doppler shifts need {FEWEST_SNAPSHOTS} records in a row within one lock; {cause}")
        pieces = [each[at : at + length] for each in stretches for at in range(0, len(each.time) - length + 1, length)]
        count = 2 * (length * whole_number("oversampling", oversampling, 1, 64) // 2)
        dopplers = np.arange(-count // 2, count // 2) / (count * np.median(np.diff(pieces[0].time)))
        total: Any = 0.0
        for piece in pieces:
            steady = piece.steady()
            values, delays = impulse_response(steady.response, self.waveform, self.carriers, oversampling, window)
            elapsed = steady.time - steady.time[0]
            shifts = dopplers + self.carrier_offset.mean() - steady.carrier_offset
            transform = (_taper(window, elapsed) * np.exp(-2j * np.pi * np.outer(shifts, elapsed))).astype("c8")
            for link in np.moveaxis(values.reshape(len(elapsed), -1, len(delays)), 1, 0):
                total = total + abs(transform @ np.ascontiguousarray(link)) ** 2
        return DelayDopplerMap(total / (len(pieces) * np.prod(self.response.shape[1:3])), delays, dopplers)

    def _columns(self) -> tuple[np.ndarray, ...]:
        offsets = self.carrier_offset, self.clock_offset, self.carrier_phase
        return self.response, self.time, self.symbol, self.resumed, *offsets

    def _tag_times(self) -> tuple[FloatArray, FloatArray]:
        """When the synchroniser last said its state, at the frame's start or the lock; and the time in the frame."""
        waveform = self.waveform
        samples = waveform.symbol_starts(self.symbol) - waveform.prefixes[waveform.rows(self.symbol)]
        into_frame, places = samples / waveform.sample_rate, np.arange(len(self.time))
        locks = np.maximum.accumulate(np.where(self.resumed, places, -1))
        return np.maximum(self.time - into_frame, np.where(locks < 0, -np.inf, self.time[locks])), into_frame


@lru_cache(maxsize=64)
def _pilot_energy(waveform: Waveform) -> float:
    """Of one transmit antenna in one frame."""
    return float(np.sum(abs(waveform.pilots) ** 2)) / waveform.transmitters


def occupied(power: FloatArray, range_db: float) -> slice:
    """The part of a profile to plot: what is within `range_db` of its peak, and a margin."""
    inside = np.flatnonzero(power >= power.max() * 10 ** (-range_db / 10))
    if not len(inside):
        return slice(None)
    margin = max((inside[-1] - inside[0]) // 6, 8)
    return slice(max(inside[0] - margin, 0), inside[-1] + margin + 1)


@lru_cache(maxsize=64)
def needed_carriers(waveform: Waveform) -> IntArray:
    """The places, among the used subcarriers, of an even comb that resolves the delay window."""
    return comb_for(waveform.carriers, waveform.delay_window.width * waveform.carrier_spacing)


def comb_for(carriers: IntArray, turns: float) -> IntArray:
    """The places of an even comb of the `carriers`, for delays that differ by that many turns for each subcarrier."""
    unit = max(int(np.gcd.reduce(np.diff(carriers), initial=0)), 1)
    step = unit * max(int(min(1 / (DELAY_MARGIN * turns * unit), len(carriers) / FEWEST_CARRIERS)), 1)
    combs = [np.flatnonzero(carriers % step == offset) for offset in np.unique(carriers % step)]
    # The fullest, of those that step over a hole at DC.
    return max(combs, key=lambda own: len(own) - 2 * np.count_nonzero(np.diff(carriers[own]) > step))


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
    # A single missing subcarrier, as at DC, would put a floor under all delays. Its neighbours' mean stands in.
    holes = np.flatnonzero(np.diff(places) == 2)
    places = np.insert(places, holes + 1, places[holes] + 1)
    delays, weights = bins / (size * spacing), _taper(window, places).astype(np.float32)
    centring = np.exp(2j * np.pi * carriers[0] * waveform.carrier_spacing * delays).astype(np.complex64)
    rows = response.reshape(-1, len(carriers))
    values, at_once = np.empty((len(rows), len(bins)), np.complex64), VALUES_AT_ONCE // size + 1
    for start in range(0, len(rows), at_once):
        own = rows[start : start + at_once]
        padded = np.zeros((len(own), size), np.complex64)
        padded[:, places] = np.insert(own, holes + 1, (own[:, holes] + own[:, holes + 1]) / 2, axis=1) * weights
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
