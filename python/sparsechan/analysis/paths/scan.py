"""Scanning responses for peaks over a grid of delays, Doppler shifts and directions."""

import math
from functools import cached_property

import numpy as np
import scipy.fft
from scipy.special import gammaincinv

from sparsechan.arrays import ComplexArray, FloatArray, IntArray

OVERSAMPLING = 2
# Samples at two ends, which spread this much more than even ones, give a peak with fringes that are nearly as high.
SPLIT, SPLIT_OVERSAMPLING = 1.2, 8
MAIN_LOBE, HIGH_LOBE = 1.8, 0.75  # Where a peak ends, in radians of phase; and a side lobe's amplitude.
LATTICE_SLACK = 0.1  # Of a step, by which samples may miss an even lattice and still count as on it.
FINEST_LATTICE = 12  # Steps in the usual gap between samples.
ROUNDING_STEPS = 4  # Uneven samples are rounded to a lattice this much finer, which costs a peak at most 0.2 dB.
MOST_POINTS = 1 << 21  # Of one axis's grid.
DELAYS_AT_ONCE, VALUES_AT_ONCE = 16, 1 << 21
AROUND = np.mgrid[-1:2, -1:2].reshape(2, -1, 1)  # A point's neighbours in delay and Doppler shift.
PEAK_RANGE = 0.15  # Weaker peaks than this share of the strongest may be its side lobes, and wait for the next scan.


class Axis:
    """Subcarriers or times, along which a value v of a path turns the phase by 2π·`sign`·v·place.

    `span` is the least and the most value to look for. By default it is all that the places tell apart, with the share
    `below` of that under zero.

    rates[place, parameter]  with no parameter if all places are the same
    scale                    parameters for each unit of the value
    grid                     the parameters that `transform` gives
    """

    def __init__(
        self, name: str, places: FloatArray, sign: int, below: float, span: tuple[float, float] | None = None
    ) -> None:
        self.middle, spread = float(places.mean()), float(places.std()) if np.ptp(places) else 0.0
        self.scale, self.period, self.span = 2 * np.pi * spread, math.inf, (0.0, 0.0)
        self.rates, self.grid = np.zeros((len(places), 0)), np.zeros(1)
        if not spread:
            return
        self.rates = sign * (places[:, None] - self.middle) / spread
        step, even = _lattice(np.unique(places))
        self.span = span or (-below / step, (1 - below) / step)
        if even:
            self.period = 1 / step
        else:
            step = min(step, 0.5 / np.abs(self.span).max()) / ROUNDING_STEPS
        if np.ptp(places) / step > MOST_POINTS:
            raise ValueError(f"the {name} lie too far apart for their finest steps; give one stretch of them at a time")
        self._places = np.rint((sign * places - np.min(sign * places)) / step).astype(int)
        self._distinct = len(np.unique(self._places)) == len(places)
        self._order = _as_slice(self._places)
        split = spread * math.sqrt(12) > SPLIT * (np.ptp(places) + step)
        self._size = scipy.fft.next_fast_len(
            (SPLIT_OVERSAMPLING if split else OVERSAMPLING) * (int(self._places.max()) + 1)
        )
        first, last = (round(end * step * self._size) for end in self.span)
        bins = first + np.arange(min(last - first + 1, self._size))
        self._bins, self.grid = bins % self._size, bins * (self.scale / (step * self._size))

    @property
    def extent(self) -> float:
        """The width of the search, in parameters."""
        return min(self.span[1] - self.span[0], self.period) * self.scale

    def transform(self, values: ComplexArray) -> ComplexArray:
        """Correlate the last axis with each point of the grid, but for a phase."""
        if not self.scale:
            return values.sum(axis=-1, keepdims=True)
        padded = np.zeros((*values.shape[:-1], self._size), np.complex64)
        if self._distinct:
            padded[..., self._order] = values
        else:
            np.add.at(padded, (..., self._places), values)  # type: ignore[arg-type]
        return scipy.fft.fft(padded, overwrite_x=True).take(self._bins, axis=-1)

    def highest_side_lobe(self) -> float:
        middle = self.grid[len(self.grid) // 2]
        lobes = abs(self.transform(np.exp(1j * middle * self.rates.sum(axis=1)))) / len(self.rates)
        return float(lobes[abs(self.grid - middle) > MAIN_LOBE].max(initial=0))

    def folded(self, parameters: FloatArray) -> FloatArray:
        """Move each to its alias nearest to the middle of the span."""
        if math.isinf(self.period):
            return parameters
        period, middle = self.period * self.scale, sum(self.span) / 2 * self.scale
        middle = min(middle, self.span[0] * self.scale + period / 2)
        return parameters - period * np.rint((parameters - middle) / period)


def _as_slice(places: IntArray) -> IntArray | slice:
    """A slice copies several times as fast, where one will do."""
    for step in (1, -1):
        if np.array_equal(places[::step], np.arange(len(places))):
            return slice(0, len(places)) if step > 0 else slice(len(places) - 1, None, -1)
    return places


def _lattice(places: FloatArray) -> tuple[float, bool]:
    """The step of an even lattice that holds these rising places, or else their usual gap; and which it is."""
    gaps = np.diff(places)
    usual = float(np.median(gaps))
    for parts in range(1, FINEST_LATTICE + 1):
        counts = np.append(0, np.cumsum(np.rint(gaps * parts / usual)))
        step = (places[-1] - places[0]) / counts[-1]
        misses = places - places[0] - counts * step
        # Enough parts make any few places look even, so a finer lattice must fit better.
        if np.ptp(misses) <= 2 * LATTICE_SLACK * step / parts**2:
            return float(step), True
    return max(usual, float(np.mean(np.minimum(gaps, FINEST_LATTICE * usual)))), False


class Scan:
    """The grid of `times`, of `directions[parameter, point]` for antennas with those `rates`, and of the `band`."""

    def __init__(self, times: Axis, rates: FloatArray, directions: FloatArray, band: Axis) -> None:
        self.times, self.directions, self.band = times, directions, band
        self.rates = [times.rates, rates, band.rates]
        self._beams = np.exp(-1j * rates @ directions).astype(np.complex64).T.copy()

    @cached_property
    def has_fringes(self) -> bool:
        """Whether a path has side lobes so high that other paths may lift one above its peak."""
        aside = abs(self._beams.mean(axis=1))[np.linalg.norm(self.directions, axis=0) > MAIN_LOBE]
        lobes = self.times.highest_side_lobe(), self.band.highest_side_lobe(), float(aside.max(initial=0))
        return max(lobes) > HIGH_LOBE

    def peaks(self, values: ComplexArray, count: int, least: float, noises: float, most: int) -> FloatArray:
        """The parameters[parameter, peak] of at most `most` peaks in `values[look, time, rx, carrier]`, by strength.

        `count` values are present. A peak must hold an energy of `least`, and `noises` times the noise's variance.
        """
        looks, size = len(values), count / len(values)
        spectra = self.band.transform(values)
        # No peak at a delay holds more than all that is there, so most delays need no closer look.
        bounds = np.sum(spectra.real**2 + spectra.imag**2, axis=(0, 1, 2), dtype=float) * (
            values[0, ..., 0].size / size
        )
        terms = values[..., 0].size
        quiet = np.quantile(bounds, 0.25) / gammaincinv(terms, 0.25)
        least = max(least, noises * min(quiet, bounds.mean() / terms))
        order, cells = np.argsort(-bounds), looks * len(self.times.grid) * len(self._beams)
        at_once, found = int(np.clip(VALUES_AT_ONCE // cells, 1, DELAYS_AT_ONCE)), []
        heights = np.zeros((len(bounds), len(self.times.grid)), np.float32)
        for start in range(0, len(order), at_once):
            chosen = order[start : start + at_once]
            chosen = chosen[bounds[chosen] > least]
            if not len(chosen):
                break
            antennas = self.times.transform(spectra[..., chosen].transpose(2, 0, 3, 1))
            beams = (self._beams @ antennas.reshape(len(antennas), -1)).reshape(-1, *antennas.shape[1:])
            powers = np.sum(beams.real**2 + beams.imag**2, axis=1)
            heights[chosen] = own = powers.max(axis=0) / size
            least = max(least, PEAK_RANGE * float(own.max()))
            delay, doppler = np.nonzero(own > least)
            found.append([chosen[delay], doppler, powers[:, delay, doppler].argmax(axis=0)])
        delay, doppler, direction = np.hstack([np.zeros((3, 0), int), *found])
        around = heights[(delay + AROUND[0]) % heights.shape[0], (doppler + AROUND[1]) % heights.shape[1]]
        tops = np.flatnonzero(heights[delay, doppler] >= around.max(axis=0, initial=least))
        tops = tops[np.argsort(-heights[delay, doppler][tops])[:most]]
        dopplers, delays = self.times.grid[None, doppler[tops]], self.band.grid[None, delay[tops]]
        directions = self.directions[:, direction[tops]]
        return np.vstack([dopplers[: bool(self.times.scale)], directions, delays[: bool(self.band.scale)]])
