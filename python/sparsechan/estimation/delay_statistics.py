"""Which paths are listed, and the delay spread: the same rules for every estimator."""

import math

import numpy as np
from scipy import fft

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.estimation.results import Estimate
from sparsechan.waveform import DelayWindow, Waveform

# A radio's own distortion looks like paths some 30 to 45 dB under the strongest, at any delay and however high the SNR.
DYNAMIC_RANGE = 1e-3
FIRST_PATH_RANGE = 10**-2.5  # Ranging takes the first path for the direct one, so it must be surer.
EDGE_CELLS = 0.5  # Resolution cells. A path so little outside the delay window may be on its edge.
SPARSE_POWER_SHARE = 0.8  # Of its power: what a sparse channel has in a few paths.
NOISE_MARGIN = 8.0  # Times its mean, which noise passes in at most one of 3000 bins of a profile.
MAIN_LOBE = 2  # Resolution cells to each side, for a Hann window.


def listed_paths(
    delays: FloatArray, powers: FloatArray, window: DelayWindow, cell: float
) -> tuple[FloatArray, FloatArray]:
    """Of paths with rising `delays`, keep those in the `window` that are significant beside the strongest there."""
    inside = abs(delays - window.centre) < window.width / 2 + EDGE_CELLS * cell
    strongest = powers[inside].max(initial=0)
    begun = np.logical_or.accumulate(inside & (powers > FIRST_PATH_RANGE * strongest))
    listed = inside & begun & (powers > DYNAMIC_RANGE * strongest)
    return delays[listed].clip(*window), powers[listed]


def rms_width(values: FloatArray, powers: FloatArray) -> float:
    """The standard deviation of `values` that have those `powers`, or zero without power."""
    if not (total := powers.sum()) > 0:
        return 0.0
    return math.sqrt((values - values @ powers / total) ** 2 @ powers / total)


class DelayProfiler:
    """Measures power delay profiles at `delays[bin]`, a sample apart, through a Hann window over the band."""

    def __init__(self, waveform: Waveform) -> None:
        self._size, self._places = waveform.fft_len, waveform.carriers - waveform.carriers[0]
        start, stop = np.array(waveform.delay_window) * waveform.sample_rate
        self._bins = np.arange(math.floor(start), math.ceil(stop) + 1)
        self.delays: FloatArray = self._bins / waveform.sample_rate
        self._cell = 1 / (waveform.carrier_spacing * (self._places[-1] + 1))
        self._taper = _hann(self._places, self._size)
        # A gap in the band would smear each path over all delays, so for the spread each part has a window of its own.
        step = int(np.bincount(np.diff(self._places)).argmax())
        parts = np.split(np.arange(len(self._places)), np.flatnonzero(np.diff(self._places) != step) + 1)
        parts = [part for part in parts if 2 * len(part) >= max(map(len, parts))]
        self._parts = np.array([part[: min(map(len, parts))] for part in parts])
        self._window, self._step_hz = waveform.delay_window, step * waveform.carrier_spacing
        self._thinning = len(self._places) / np.count_nonzero(waveform.pilot_places, axis=2).max()

    def transform(self) -> ComplexArray:
        """The matrix [subcarrier, bin] that takes a response to its taps, which is quicker for a small FFT."""
        return np.exp(2j * np.pi * np.outer(self._places, self._bins) / self._size) * self._taper[:, None] / self._size

    def profile(self, response: ComplexArray) -> FloatArray:
        """The mean of the links' in `response[link, subcarrier]`. It adds up to their mean power."""
        spectrum = np.zeros((len(response), self._size), complex)
        spectrum[:, self._places] = response * self._taper
        taps = fft.ifft(spectrum, overwrite_x=True).take(self._bins, axis=1, mode="wrap")
        return (taps.real**2 + taps.imag**2).sum(axis=0) / len(response)

    def paths(self, found: Estimate, response: ComplexArray, noise: float) -> tuple[FloatArray, FloatArray, float]:
        """The delays and powers to list of what was `found`, and the delay spread: theirs, if they explain the channel.

        `noise` is the variance of the pilots from which `response[link, subcarrier]` was estimated.
        """
        delays, powers = listed_paths(found.delays, found.powers, self._window, self._cell)
        return delays, powers, rms_width(delays, powers) if found.sparse else self._spread(response, noise)

    def _spread(self, response: ComplexArray, noise: float) -> float:
        """The width of the profile where it stands above the noise, less that of the Hann window's own."""
        length, window = self._parts.shape[1], self._window
        size = fft.next_fast_len(2 * length)
        taper, offsets = _hann(np.arange(length), size), fft.fftfreq(size, self._step_hz)
        powers = np.mean(abs(fft.ifft(response[:, self._parts] * taper, size)) ** 2, axis=(0, 1))
        own, delays = abs(fft.ifft(taper, size)) ** 2, window.wrap(offsets, 1 / self._step_hz)
        powers[abs(delays - window.centre) > window.width / 2 + MAIN_LOBE / (length * self._step_hz)] = 0
        floor = max(DYNAMIC_RANGE, NOISE_MARGIN * noise * self._thinning / size / max(powers.max(), 1e-300))
        widths = [rms_width(at, each * (each > floor * each.max())) for at, each in ((delays, powers), (offsets, own))]
        return math.sqrt(max(widths[0] ** 2 - widths[1] ** 2, 0))


def _hann(places: IntArray, size: int) -> FloatArray:
    """On those subcarriers, scaled so that an inverse FFT of that size keeps the mean power."""
    taper = np.hanning(places[-1] + 3)[places + 1]
    return taper * np.sqrt(size / np.sum(taper**2))
