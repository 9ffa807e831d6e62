"""Follows each burst's channel on its pilots and soft decisions, and then smooths it in both directions.

The response is a sum of a few modes, whose gains each move along a line. Two more lines, which all antennas share, take
out what the oscillator and the sample clock do: a common phase, and a timing, in radians across the FFT's band.
Several streams are parted by an MMSE detector before they are decided.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from sparsechan.kernel import with_native
from sparsechan.kernel.kalman import Line, filter_gains, likeliest_doppler, smooth_gains
from sparsechan.kernel.observe import OUTLIER, TINY, Sent, compare, decide, follow_phase, unsure_power

# In radians per symbol: a cheap oscillator's phase noise, the CFO that the training leaves, and its change.
PHASE_JITTER, PHASE_SLOPE, PHASE_WANDER = 0.015, 0.1, 0.002
# Fading looks like a timing error too, so one symbol's is never trusted beyond this many radians. The clock's drift
# may change by this share per symbol.
TIMING_ERROR, TIMING_WANDER = 0.1, 0.003
# While the channel is this much like the first symbol's, the timing is measured from there, lest the gains absorb it.
# What else has changed since adds this many times its share of the power to the measurement's variance.
MIN_LIKENESS, FADING_PENALTY = 0.7, 30
MIN_SPAN = 1e-4  # The least variance of the elements' frequencies, in bands squared, that shows a timing.
# Of a pilot's. Unsure decisions pull weakly, which a longer step makes up for; under this share it would ring.
MIN_INFORMATION = 0.5
MISFIT_MEMORY = 0.25  # The weight of the newest symbol in the misfit that soft decisions assume.
MIN_FREEDOM = 8  # With fewer elements to spare, the noise cannot be measured.
MIN_NOISE_SHARE = 0.1  # The noise over the whole burst is taken to be at least this share of the training's.


class Tracked(NamedTuple):
    """values[rx, symbol, fft_len] without phase and timing, gains[rx, tx, symbol, mode] and their summed error.

    noise[burst, rx] is as seen. phase[burst] and timing[burst] are what was taken out of each last symbol.
    """

    values: ComplexArray
    gains: ComplexArray
    error: FloatArray
    noise: FloatArray
    phase: FloatArray
    timing: FloatArray


def track_bursts_numpy(
    received: ComplexArray, edges: IntArray, known: ComplexArray, data: BoolArray, axes: Sequence[ComplexArray],
    used: BoolArray, shapes: ComplexArray, shifts: ComplexArray, shares: FloatArray, first: ComplexArray,
    noise: FloatArray, settling: int, training: int, dopplers: FloatArray, anchored: BoolArray, drift: float,
    choices: FloatArray,
) -> tuple[np.ndarray, ...]:  # fmt: skip
    """Return the parts of `Tracked` for `received[rx, symbol, fft_len]`, in which bursts start and end at `edges`.

    known[tx, symbol, fft_len]  what was sent, and zero where that is not known
    data[symbol, fft_len]       the elements in which each stream holds a point of the burst's `axes`
    shapes[mode, fft_len]       orthonormal over the `used` subcarriers, with the `shares` of the power that they expect
    shifts[tx, fft_len]         known phases, by which each stream's response differs from a sum of the shapes
    first[burst, rx, tx, mode]  the gains to expect in the first `training` symbols, with noise[burst, rx]
    settling                    how many of those are passed on as they are, with the gains of the next
    dopplers[burst]             the normalised Doppler to decide with; the smoother takes the likeliest of the `choices`
    anchored[burst]             whether the timing is measured from the first symbol, or only from the prediction
    drift                       how fast the sample clock may move the timing, per symbol
    """
    size, symbols, (bursts, antennas, streams, modes) = len(used), received.shape[1], first.shape
    out = Tracked(
        np.array(received, np.complex64), np.empty((antennas, streams, symbols, modes), np.complex64),
        np.empty((antennas, streams, symbols), np.float32), np.empty((bursts, antennas)), *np.empty((2, bursts)),
    )  # fmt: skip
    frequency = (np.arange(size) - size // 2) / size
    band = shapes[:, used], shifts[:, used], shares, frequency[used]
    with np.errstate(all="ignore"):
        for burst, (start, stop) in enumerate(pairwise(edges)):
            scale, lead = np.sqrt(noise[burst])[:, None], min(settling, stop - start - 1)
            tracker = _Tracker(*band, first[burst] / scale[..., None], dopplers[burst], drift)
            for at in range(start + lead, stop):
                own = received[:, at, used] / scale, known[:, at, used], data[at, used], axes[burst]
                tracker.step(*own, at - start < training, anchored[burst])
                out.values[:, at] *= np.exp(-1j * (tracker.phase.level + tracker.timing.level * frequency))
            gains, variances, scatter = tracker.smooth(choices)
            followed = np.maximum(np.arange(stop - start) - lead, 0)
            out.gains[:, :, start:stop] = np.moveaxis(gains[followed] * scale[..., None], 0, 2)
            out.error[:, :, start:stop] = np.moveaxis(variances[followed].sum(axis=3) * scale**2, 0, 2)
            out.noise[burst] = noise[burst] * scatter + TINY
            out.phase[burst], out.timing[burst] = tracker.phase.level, tracker.timing.level
    return tuple(out)


class _Tracker:
    """One burst, in units in which the training's noise has a variance of one."""

    def __init__(
        self, shapes: ComplexArray, shifts: ComplexArray, shares: FloatArray, frequency: FloatArray,
        first: ComplexArray, doppler: float, drift: float,
    ) -> None:  # fmt: skip
        self._shapes, self._shifts, self._frequency, self._first, self._drift = shapes, shifts, frequency, first, drift
        # A mode that is stronger than expected shows a channel unlike the earlier ones.
        seen = abs(self._first) ** 2
        self._powers = np.maximum(seen, seen.sum(axis=2, keepdims=True) * shares)
        self._gains = Line.of_gains(self._powers, doppler)
        self.phase = Line(slope_variance=PHASE_SLOPE**2, wander=PHASE_WANDER**2)
        self.timing = Line(slope_variance=drift**2, wander=(TIMING_WANDER * drift) ** 2)
        self._misfit, self._residual, self._freedom = np.ones(len(first)), np.zeros(len(first)), 0.0
        self._observed: list[tuple[ComplexArray, FloatArray]] = []

    def step(
        self, values: ComplexArray, known: ComplexArray, data: BoolArray, axes: ComplexArray, in_training: bool,
        anchored: bool,
    ) -> None:  # fmt: skip
        if self._observed:
            self.phase.predict(PHASE_JITTER**2)
            self.timing.predict()
            self._gains.predict()
        expected, variance = self._gains.level, self._gains.variance.sum(axis=2, keepdims=True) / len(data)
        if in_training:
            expected, variance = self._first, np.minimum(variance, 1)
        response, trust = expected @ self._shapes, 1 / np.maximum(self._misfit, 1)
        shifted = response * self._shifts
        gram = np.einsum("r,rak,rbk->kab", trust, shifted.conj(), shifted)
        matched = np.einsum("r,rak,rk->ak", trust, shifted.conj(), values * self._turn())
        products, weights = _correlated(known, matched, gram)
        matched *= np.exp(-1j * follow_phase(self.phase, products.sum(), weights.sum()))
        sent = Sent(known, np.zeros(known.shape), np.ones(known.shape))
        if data.any():
            sent = decide(*_separated(matched, gram), axes, known, data)
            products, weights = _correlated(sent.mean, matched, gram)
            follow_phase(self.phase, products.sum(), weights.sum())
            self._follow_timing(products, weights, *(self._absorbed(response, trust) if anchored else (0, 0)))
        sent = sent._replace(mean=sent.mean * self._shifts)
        self._observe(values * self._turn(), sent, expected, variance, in_training)

    def _observe(
        self, values: ComplexArray, sent: Sent, expected: ComplexArray, variance: FloatArray, in_training: bool
    ) -> None:
        """Take one step of Fisher scoring from the `expected` gains, whose error on a subcarrier is `variance`.

        The gains count as uncoupled. What that leaves out grows with the error and with how unevenly the band was
        filled, and adds variance. So do the errors of the other streams' channels, but under the training's codes.
        """
        response, trust, streams = expected @ self._shapes, 1 / np.maximum(self._misfit, 1), len(sent.mean)
        weights = 1 / (1 + (streams > 1) * trust[:, None] * unsure_power(response, sent))
        pulls, energies, squares = compare(values, weights, response, sent)
        pulls, missed, filled = pulls @ self._shapes.conj().T, (weights * squares).sum(axis=1), energies[0] > 0
        if_known = energies.mean(axis=2, keepdims=True) + TINY
        information = np.maximum((energies * sent.worth).mean(axis=2, keepdims=True), 0)
        coupling = np.mean((energies - if_known) ** 2 * variance, axis=2, keepdims=True)
        alone, elements = information**2 / (information + coupling + TINY), filled.any(axis=0).sum()
        misfit = missed / elements if elements else self._misfit
        surprise = np.maximum(misfit * trust / OUTLIER, 1)
        others = 0 if in_training else variance.sum(axis=1, keepdims=True) - variance
        precision = alone / (1 + alone * others) / surprise[:, None, None]
        self._observed.append((expected + pulls / np.maximum(information, MIN_INFORMATION * if_known), precision))
        self._gains.update(self._observed[-1][0] - self._gains.level, precision)
        # What a step leaves is noise. With several streams only the training, where all steps are alike, shows that.
        if in_training or streams == 1:
            explained = (abs(pulls) ** 2 / if_known).sum(axis=2) @ filled.mean(axis=1)
            self._residual += np.maximum(missed - explained / streams, 0)
            self._freedom += max(elements - len(self._shapes) * filled.mean(), 0)
        self._misfit = self._misfit + MISFIT_MEMORY * (misfit / surprise - self._misfit)

    def smooth(self, choices: FloatArray) -> tuple[ComplexArray, FloatArray, FloatArray]:
        """Return gains[symbol, rx, tx, mode], their variances, and the noise[rx] that was seen."""
        scatter = self._residual / self._freedom if self._freedom >= MIN_FREEDOM else np.ones(len(self._first))
        scatter = np.maximum(scatter, MIN_NOISE_SHARE)
        observed, precisions = map(np.array, zip(*self._observed, strict=True))
        precisions /= scatter[:, None, None]
        doppler = likeliest_doppler(observed, precisions, self._powers, choices)
        lines, _ = filter_gains(observed, precisions, self._powers, doppler)
        return *smooth_gains(observed, precisions, lines), scatter

    def _turn(self) -> ComplexArray:
        return np.exp(-1j * (self.phase.level + self.timing.level * self._frequency))

    def _follow_timing(self, products: ComplexArray, weights: FloatArray, absorbed: float, change: float) -> None:
        arms = self._frequency - weights @ self._frequency / weights.sum()
        inertia = weights @ arms**2
        if inertia > MIN_SPAN * weights.sum():
            seen = min(max(products.imag @ arms / inertia + absorbed, -1), 1)
            self.timing.update(seen, 1 / (0.5 / inertia + TIMING_ERROR**2 + FADING_PENALTY * change))
            self.timing.slope = min(max(self.timing.slope, -2 * self._drift), 2 * self._drift)

    def _absorbed(self, response: ComplexArray, trust: FloatArray) -> tuple[float, float]:
        """The timing that the gains took on since the first symbol, and the share of their change that is no timing."""
        first = self._first @ self._shapes
        products, energies = trust @ (first.conj() * response).sum(axis=1), trust @ (abs(first) ** 2).sum(axis=1)
        total, arms = products.sum(), self._frequency - energies @ self._frequency / energies.sum()
        lean = (products @ arms * total.conjugate()).imag / abs(total) ** 2 * energies.sum()
        inertia = energies @ arms**2
        likeness = abs(total) ** 2 / (energies.sum() * (trust @ np.sum(abs(response) ** 2, axis=(1, 2))))
        if not (likeness > MIN_LIKENESS and inertia > 0):
            return 0.0, 0.0
        return lean / inertia, max(1 - likeness * (1 + lean**2 / inertia / energies.sum()), 0)


def _correlated(mean: ComplexArray, matched: ComplexArray, gram: ComplexArray) -> tuple[ComplexArray, FloatArray]:
    """On each subcarrier, the product of what came and what `mean[tx, subcarrier]` leads to expect, and its weight."""
    return (mean.conj() * matched).sum(axis=0), np.einsum("ak,kab,bk->k", mean.conj(), gram, mean).real


def _separated(matched: ComplexArray, gram: ComplexArray) -> tuple[ComplexArray, FloatArray]:
    """Each stream's equalized values times their SNR, and that SNR, as [tx, subcarrier]."""
    if len(matched) == 1:
        return matched, gram[None, :, 0, 0].real
    inverse = np.linalg.pinv(np.nan_to_num(gram, posinf=0, neginf=0) + np.eye(len(matched)), hermitian=True)
    precision = 1 / np.maximum(np.einsum("kaa->ak", inverse).real, TINY)
    return np.einsum("kab,bk->ak", inverse, matched) * precision, np.maximum(precision - 1, 0)


track_bursts = with_native("track_bursts", track_bursts_numpy)
