"""Follows a burst's channel from symbol to symbol, on its pilots and on soft decisions.

The response is a sum of a few shapes across the band, whose gains each move along a line. Two more lines, which all
antennas share, take out what the oscillator and the sample clock do: a phase, and a tilt of the phase across the band.
"""

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray
from sparsechan.kernel.kalman_line import Line, gain_wander, unknown_gains

# In radians per symbol: a cheap oscillator's phase noise, the carrier offset that the training leaves, and its change.
PHASE_JITTER, PHASE_SLOPE, PHASE_WANDER = 0.015, 0.1, 0.002
# Fading tilts the phase too, so one symbol's tilt is never trusted beyond this many radians across the band. The
# clock's drift may change by this share per symbol.
TILT_DOUBT, TILT_WANDER = 0.1, 0.003
# While the channel is this much like the first symbol's, the tilt is measured from there, lest the gains absorb it.
# What else has changed since adds this many times its share of the power to the measurement's variance.
MIN_LIKENESS, FADING_DOUBT = 0.7, 30
SCATTER_MEMORY = 0.25  # The weight of the newest symbol in the misfit that soft decisions assume.
OUTLIER = 3  # A symbol with this many times the recent misfit is interfered with, and counts for less.
MIN_INFORMATION = 0.5  # Doubtful decisions pull weakly, which a longer step makes up for; beyond this it would ring.
MIN_FREEDOM = 8  # With fewer cells to spare, the noise cannot be measured.


def follow_burst(
    received: ComplexArray,
    known: ComplexArray,
    data: BoolArray,
    points: ComplexArray,
    used: int,
    shapes: ComplexArray,
    powers: FloatArray,
    guide: ComplexArray,
    agility: float,
    drift: float,
    anchored: bool,
) -> tuple[ComplexArray, ComplexArray, FloatArray, FloatArray, float, float]:
    """Run through a burst with noise of unit variance and gains of `powers[rx, mode]`. The rest is as in `track_burst`.

    Returns the symbols without phase and tilt; looks[rx, symbol, mode], each symbol's own measurement of the gains;
    their precisions[rx, symbol]; the noise[rx] that was seen; and the last phase and tilt.
    """
    antennas, symbols, _ = received.shape
    steadied, looks = np.empty(received.shape, complex), np.empty((antennas, symbols, len(shapes)), complex)
    precisions, follower = (
        np.empty((antennas, symbols)),
        _Follower(shapes, used, powers, guide[:, 0] * anchored, agility, drift),
    )
    for symbol in range(symbols):
        if symbol:
            follower.predict()
        expected = guide[:, symbol] if symbol < guide.shape[1] else follower.gains.level
        follower.start(received[:, symbol], known[symbol], expected)
        follower.steady(with_tilt=False)
        if data[symbol].any():
            follower.decide(data[symbol], points)
            follower.steady(with_tilt=True)
        looks[:, symbol], precisions[:, symbol] = follower.correct(expected)
        steadied[:, symbol] = follower.values
    scatter = np.ones(antennas) if follower.freedom < MIN_FREEDOM else follower.left / follower.freedom
    return steadied, looks, precisions, scatter, float(follower.phase.level), float(follower.tilt.level)


class _Follower:
    def __init__(
        self, shapes: ComplexArray, used: int, powers: FloatArray, first: ComplexArray, agility: float, drift: float
    ) -> None:
        self.shapes, self.drift, width = shapes.astype(complex), drift, shapes.shape[1]
        self.first = first @ self.shapes
        self.gains, self.wander = unknown_gains(powers, agility), gain_wander(powers, agility)
        self.phase, self.tilt = Line(slope_doubt=PHASE_SLOPE**2), Line(slope_doubt=drift**2)
        self.frequency, self.used = (np.arange(width) - width // 2) / width, max(used, 1)
        self.recent, self.left, self.freedom = np.ones(len(powers)), np.zeros(len(powers)), 0.0

    def predict(self) -> None:
        self.phase.predict(PHASE_JITTER**2, PHASE_WANDER**2)
        self.tilt.predict(0, (TILT_WANDER * self.drift) ** 2)
        self.gains.predict(0, self.wander)

    def start(self, values: ComplexArray, known: ComplexArray, expected: ComplexArray) -> None:
        self.values, self.response = values, expected @ self.shapes
        self.sent, self.energy, self.spread = known.astype(complex), abs(known) ** 2.0, np.zeros(len(known))
        self.trust = 1 / np.maximum(self.recent, 1)
        self.strength = self.trust @ abs(self.response) ** 2
        self.turn(self.phase.level, self.tilt.level)

    def turn(self, phase: float, tilt: float) -> None:
        self.values = self.values * np.exp(-1j * (phase + tilt * self.frequency))
        self.matched = self.trust @ (self.response.conj() * self.values)

    def steady(self, with_tilt: bool) -> None:
        """Correct the phase from the cells that are known so far, and then, if these are all, the tilt."""
        products, weights = self.sent.conj() * self.matched, self.strength * (self.energy - self.spread)
        total, weight = products.sum(), weights.sum()
        if not (weight > 0 and np.isfinite(weight + total)):
            return
        error, precision = np.angle(total), 2 * weight
        # A jump that the doubt cannot explain is believed.
        self.phase.level_doubt = max(self.phase.level_doubt, error**2 / 4 - OUTLIER / precision)
        moved, tilted = self.phase.update(error, precision), 0.0
        arms = self.frequency - weights @ self.frequency / weight
        inertia = weights @ arms**2
        if with_tilt and inertia > 1e-4 * weight:
            absorbed, change = self.absorbed_tilt()
            seen = min(max(products.imag @ arms / inertia + absorbed, -1), 1)
            tilted = self.tilt.update(seen, 1 / (0.5 / inertia + TILT_DOUBT**2 + FADING_DOUBT * change))
            self.tilt.slope = min(max(self.tilt.slope, -2 * self.drift), 2 * self.drift)
        self.turn(moved, tilted)

    def absorbed_tilt(self) -> tuple[float, float]:
        """The tilt that the gains took on since the first symbol, and the share of their change that is no tilt."""
        products = self.trust @ (self.first.conj() * self.response)
        energies = self.trust @ abs(self.first) ** 2
        total, arms = products.sum(), self.frequency - energies @ self.frequency / energies.sum()
        lean = (products @ arms * total.conjugate()).imag / abs(total) ** 2 * energies.sum()
        inertia = energies @ arms**2
        likeness = abs(total) ** 2 / (energies.sum() * self.strength.sum())
        if not (likeness > MIN_LIKENESS and inertia > 0):
            return 0.0, 0.0
        return lean / inertia, max(1 - likeness * (1 + lean**2 / inertia / energies.sum()), 0)

    def decide(self, data: BoolArray, points: ComplexArray) -> None:
        """Fill in each data cell's expected point, its expected energy and its variance."""
        energies = abs(points) ** 2
        fits = 2 * (self.matched[data, None] * points.conj()).real - self.strength[data, None] * energies
        chances = np.exp(fits - fits.max(axis=1, keepdims=True))
        chances /= chances.sum(axis=1, keepdims=True)
        self.sent[data], self.energy[data] = chances @ points, chances @ energies
        self.spread[data] = np.maximum(self.energy[data] - abs(self.sent[data]) ** 2, 0)

    def correct(self, expected: ComplexArray) -> tuple[ComplexArray, FloatArray]:
        """Measure each mode's gain in this symbol, and update its line. Return the looks and their precisions."""
        sent = self.energy > 0
        cells = np.count_nonzero(sent)
        if not cells:
            return expected, np.zeros(len(expected))
        share, mean_energy = cells / self.used, self.energy.sum() / cells
        information = max(MIN_INFORMATION * mean_energy, self.energy @ (1 - self.spread * self.strength) / cells)
        residual = self.values - self.response * self.sent
        misfit = (abs(residual) ** 2 + self.spread * abs(self.response) ** 2)[:, sent].sum(axis=1)
        pulls = (self.sent.conj() * residual - self.spread * self.response) @ self.shapes.conj().T
        surprise = np.maximum(misfit / cells * self.trust / OUTLIER, 1)
        looks, precisions = expected + pulls / information, information * share / surprise
        self.gains.update(looks - self.gains.level, precisions[:, None])
        self.left += np.maximum(misfit - (abs(pulls) ** 2).sum(axis=1) / mean_energy, 0)
        self.freedom += max(cells - len(self.shapes) * share**2, 0)
        self.recent += SCATTER_MEMORY * (misfit / cells / surprise - self.recent)
        return looks, precisions
