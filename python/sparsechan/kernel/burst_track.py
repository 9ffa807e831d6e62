"""Follows each burst's channel on its pilots and soft decisions, and then smooths it in both directions.

The response is a sum of a few modes, whose gains each move along a line. Two more lines, which all antennas share, take
out what the oscillator and the sample clock do: a common phase, and a timing, in radians across the FFT's band.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from sparsechan.kernel import with_native
from sparsechan.kernel.kalman import Line, filter_gains, likeliest_doppler, smooth_gains
from sparsechan.kernel.observe import OUTLIER, TINY, Sent, decide, follow_phase, observe

# In radians per symbol: a cheap oscillator's phase noise, the CFO that the training leaves, and its change.
PHASE_JITTER, PHASE_SLOPE, PHASE_WANDER = 0.015, 0.1, 0.002
# Fading looks like a timing error too, so one symbol's is never trusted beyond this many radians. The clock's drift
# may change by this share per symbol.
TIMING_ERROR, TIMING_WANDER = 0.1, 0.003
# While the channel is this much like the first symbol's, the timing is measured from there, lest the gains absorb it.
# What else has changed since adds this many times its share of the power to the measurement's variance.
MIN_LIKENESS, FADING_PENALTY = 0.7, 30
MIN_SPAN = 1e-4  # The least variance of the elements' frequencies, in bands squared, that shows a timing.
MISFIT_MEMORY = 0.25  # The weight of the newest symbol in the misfit that soft decisions assume.
MIN_FREEDOM = 8  # With fewer elements to spare, the noise cannot be measured.
MIN_NOISE_SHARE = 0.1  # The noise over the whole burst is taken to be at least this share of the training's.


class Tracked(NamedTuple):
    """values[rx, symbol, fft_len] without phase and timing, gains[rx, symbol, mode] and their summed error[rx, symbol].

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
    used: BoolArray, shapes: ComplexArray, shares: FloatArray, first: ComplexArray, noise: FloatArray, training: int,
    dopplers: FloatArray, anchored: BoolArray, drift: float, choices: FloatArray,
) -> tuple[np.ndarray, ...]:  # fmt: skip
    """Return the parts of `Tracked` for `received[rx, symbol, fft_len]`, in which bursts start and end at `edges`.

    known[symbol, fft_len]  what was sent, and zero where that is not known
    data[symbol, fft_len]   the elements that hold a point of the burst's `axes`
    shapes[mode, fft_len]   orthonormal over the `used` subcarriers, with the `shares` of the power that they expect
    first[burst, rx, mode]  the gains to expect in the first `training` symbols, with noise[burst, rx]
    dopplers[burst]         the normalised Doppler to decide with; the smoother takes the likeliest of the `choices`
    anchored[burst]         whether the timing is measured from the first symbol, or only from the prediction
    drift                   how fast the sample clock may move the timing, per symbol
    """
    size, (bursts, antennas, modes) = len(used), first.shape
    out = Tracked(
        np.empty(received.shape, np.complex64), np.empty((*received.shape[:2], modes), np.complex64),
        np.empty(received.shape[:2], np.float32), np.empty((bursts, antennas)), np.empty(bursts), np.empty(bursts),
    )  # fmt: skip
    frequency = (np.arange(size) - size // 2) / size
    with np.errstate(all="ignore"):
        for burst, symbols in enumerate(map(range, edges[:-1], edges[1:])):
            scale = np.sqrt(noise[burst])[:, None]
            tracker = _Tracker(shapes[:, used], shares, frequency[used], first[burst] / scale, dopplers[burst], drift)
            for place, at in enumerate(symbols):
                own = received[:, at, used] / scale, known[None, at, used], data[at, used], axes[burst]
                tracker.step(*own, place < training, anchored[burst])
                turn = tracker.phase.level + tracker.timing.level * frequency
                out.values[:, at] = received[:, at] * np.exp(-1j * turn)
            gains, variances, scatter = tracker.smooth(choices)
            out.gains[:, symbols] = gains[:, :, 0].swapaxes(0, 1) * scale[:, None]
            out.error[:, symbols] = variances.sum(axis=(2, 3)).T * scale**2
            out.noise[burst] = noise[burst] * scatter + TINY
            out.phase[burst], out.timing[burst] = tracker.phase.level, tracker.timing.level
    return tuple(out)


class _Tracker:
    """One burst, in units in which the training's noise has a variance of one."""

    def __init__(
        self, shapes: ComplexArray, shares: FloatArray, frequency: FloatArray, first: ComplexArray, doppler: float,
        drift: float,
    ) -> None:  # fmt: skip
        self._shapes, self._frequency, self._first, self._drift = shapes, frequency, first[:, None], drift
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
        snr = trust @ abs(response[:, 0]) ** 2
        matched = trust @ (response[:, 0].conj() * values * self._turn())
        matched *= np.exp(-1j * follow_phase(self.phase, np.vdot(known, matched), snr @ abs(known[0]) ** 2))
        sent = Sent(known, np.zeros(known.shape), np.ones(known.shape))
        if data.any():
            sent = decide(matched, snr, axes, known, data)
            products, weights = sent.mean[0].conj() * matched, snr * abs(sent.mean[0]) ** 2
            follow_phase(self.phase, products.sum(), weights.sum())
            self._follow_timing(products, weights, *(self._absorbed(response[:, 0], trust) if anchored else (0, 0)))
        seen = observe(values * self._turn(), np.ones(values.shape), response, variance, sent, self._shapes)
        misfit = seen.misfit / seen.elements if seen.elements else self._misfit
        surprise = np.maximum(misfit * trust / OUTLIER, 1)
        self._observed.append((expected + seen.step, seen.precision / surprise[:, None, None]))
        self._gains.update(self._observed[-1][0] - self._gains.level, self._observed[-1][1])
        self._residual, self._freedom = self._residual + seen.residual, self._freedom + seen.freedom
        self._misfit = self._misfit + MISFIT_MEMORY * (misfit / surprise - self._misfit)

    def smooth(self, choices: FloatArray) -> tuple[ComplexArray, FloatArray, FloatArray]:
        """Return gains[symbol, rx, 1, mode], their variances, and the noise[rx] that was seen."""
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
        first = self._first[:, 0] @ self._shapes
        products, energies = trust @ (first.conj() * response), trust @ abs(first) ** 2
        total, arms = products.sum(), self._frequency - energies @ self._frequency / energies.sum()
        lean = (products @ arms * total.conjugate()).imag / abs(total) ** 2 * energies.sum()
        inertia = energies @ arms**2
        likeness = abs(total) ** 2 / (energies.sum() * np.sum(trust @ abs(response) ** 2))
        if not (likeness > MIN_LIKENESS and inertia > 0):
            return 0.0, 0.0
        return lean / inertia, max(1 - likeness * (1 + lean**2 / inertia / energies.sum()), 0)


track_bursts = with_native("track_bursts", track_bursts_numpy)
