"""Learning from which directions interference comes, out of what the channel estimate leaves of the pilots."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from sparsechan.estimation.results import ChannelBatch
from sparsechan.kernel.interference import pilot_residuals, product_sums, whitening_matrix
from sparsechan.waveform import Waveform

MAX_BINS = 100  # The covariance is constant within a bin of carriers. For 20 MHz LTE that is a resource block.
MIN_BIN_WIDTH = 4
# An interferer has its own multipath and motion, so the covariance is averaged only as widely as predicts best:
# over these many bins to each side, and with these shares of the past kept at each batch.
REACHES = (0, 1, 3, 9, 10 * MAX_BINS)
MEMORIES = (0.0, 0.7, 0.95)
SCORED_BINS = 24  # Enough to tell those choices apart.
# Batches between choices, and at most between looks for interference while there is none. Both come sooner at first.
REVIEW_PERIOD, REST_PERIOD = 16, 32

LOADING = 1e-5  # Of each antenna's noise. It keeps the covariance invertible, and limits a null to 50 dB.
MAX_OUTLIER = 1e4  # Times the median power. A stronger residual is a spike, and is left out.
SPUR_RATIO = 30  # Where the estimator states this much more noise, it knows of a spur that the bins miss.
MIN_RESIDUAL_SHARE = 0.05  # Of the noise. An estimate that runs through its pilots leaves nothing to learn from.

# Rejection starts unasked when the antennas' residuals are this coherent, which is worth about 1 dB, and matter.
MIN_COHERENCE = 0.2
COHERENCE_PILOTS = 24  # In a group over which coherence is measured.
MIN_RESIDUAL_TO_SIGNAL = 1e-2  # Under this lies the signal's own leakage in fast fading, which no weights can reject.


class Whitening(NamedTuple):
    """matrix[rx, rx, fft_len] makes the antennas' noises independent, and leaves them noise_variance[rx, fft_len]."""

    matrix: ComplexArray
    noise_variance: FloatArray


class _Pilots(NamedTuple):
    """A batch's pilots by rising carrier: places[3, pilot], values, and slots that deal each bin out to two halves."""

    places: IntArray
    values: ComplexArray
    slots: IntArray


class InterferenceLearner:
    """Follows the covariance of noise and interference between antennas. Unless `always`, it rests on white noise."""

    def __init__(self, waveform: Waveform, antennas: int, always: bool) -> None:
        self._waveform, self._antennas, self._always = waveform, antennas, always
        low, high = waveform.columns[[0, -1]]
        width = max(-(-(high + 1 - low) // MAX_BINS), MIN_BIN_WIDTH)
        self._bins = (np.clip(np.arange(waveform.fft_len), low, high) - low) // width
        self._bin_count = int(self._bins[-1]) + 1
        distances = abs(np.subtract.outer(*[np.arange(self._bin_count)] * 2))
        self._smoothers = np.array([np.maximum(1 - distances / (reach + 1), 0) for reach in REACHES])
        self._memories = np.array(MEMORIES)[:, None]
        self._pilots = lru_cache(maxsize=256)(self._find_pilots)
        self._wait, self._period, self._choice = 0, 1, (0, 0)
        self._whitening: Whitening | None = None
        self._forget()

    def update(
        self, symbols: ComplexArray | Sequence[ComplexArray], channel: ChannelBatch, first: int
    ) -> Whitening | None:
        """Learn from the next batch, and return its whitening, or None if there is nothing to reject."""
        self._wait -= 1
        if self._waveform.burst:  # Each burst has its own sender and its own neighbours.
            self._forget()
            self._wait = 0
        if self._wait > 0 and self._whitening is None and not self._always:
            return None
        pilots = self._pilots(first, channel.symbols)
        if not len(pilots.values):
            return self._whitening
        residuals, signal = pilot_residuals(symbols, channel.rows, channel.weights, pilots.places, pilots.values)
        residuals, sound = _without_outliers(residuals)
        shortfall = _shortfall(residuals, channel.noise_variance.take(pilots.places[2, sound], axis=1))
        if review := self._wait <= 0:
            self._wait, self._period = self._period, min(2 * self._period, REST_PERIOD)
        if shortfall is None or (review and not (self._always or _interfered(residuals, signal))):
            self._forget()
            return None

        self._wait = min(self._wait, REVIEW_PERIOD)
        slots = pilots.slots[sound]
        sums = product_sums(residuals, slots, 2 * self._bin_count).reshape(2, self._bin_count, -1)
        counts = np.bincount(slots, minlength=2 * self._bin_count).reshape(2, -1)
        self._sums *= self._memories[..., None]
        self._counts *= self._memories
        self._squares *= self._memories**2
        self._add(sums[0], counts[0])
        if review:
            self._choice = self._best_choice(sums[1], counts[1])
        self._add(sums[1], counts[1])
        self._whitening = self._whiten(shortfall, channel.noise_variance)
        return self._whitening

    def _forget(self) -> None:
        """Empty the sums[memory, bin, rx * rx] of products, and the sums of their weights and squared weights."""
        shape = (len(MEMORIES), self._bin_count)
        self._sums = np.zeros((*shape, self._antennas**2), complex)
        self._counts, self._squares = np.zeros(shape), np.zeros(shape)
        self._whitening = None

    def _add(self, sums: ComplexArray, counts: FloatArray) -> None:
        self._sums += sums
        self._counts += counts
        self._squares += counts

    def _find_pilots(self, first: int, count: int) -> _Pilots:
        grid = self._waveform.pilots[:, self._waveform.rows(first + np.arange(count))]
        places = np.array(np.nonzero(grid.T)[::-1])
        halves = np.arange(places.shape[1]) % 2
        return _Pilots(places, grid[tuple(places)], halves * self._bin_count + self._bins[places[2]])

    def _covariance(self, memory: int, smoother: FloatArray) -> tuple[ComplexArray, FloatArray]:
        """Return covariance[bin, rx, rx], and by what factor its inverse is too large for resting on so few pilots."""
        counts, antennas = smoother @ self._counts[memory], np.arange(self._antennas)
        with np.errstate(all="ignore"):
            pilots = counts**2 / (smoother**2 @ self._squares[memory])
            excess = np.where(pilots > self._antennas + 1, pilots / (pilots - self._antennas), np.inf)
        smoothed = (smoother @ self._sums[memory].view(float)).view(complex) / np.maximum(counts, 1e-9)[:, None]
        covariance = smoothed.reshape(-1, self._antennas, self._antennas)
        own = covariance[:, antennas, antennas].real
        covariance[:, antennas, antennas] = np.where(own > 0, own * (1 + LOADING), 1)
        return covariance, excess

    def _best_choice(self, sums: ComplexArray, counts: FloatArray) -> tuple[int, int]:
        """The memory and the reach under which the pilots that were held back are likeliest."""
        held = np.flatnonzero(counts)
        scored = held[:: max(len(held) // SCORED_BINS, 1)]
        held_back = sums[scored].reshape(-1, self._antennas, self._antennas)
        costs = {(len(MEMORIES) - 1, len(REACHES) - 1): np.inf}
        for memory, reach in np.ndindex(len(MEMORIES), len(REACHES)):
            covariance, excess = self._covariance(memory, self._smoothers[reach, scored])
            if np.isfinite(excess).all():
                covariance *= excess[:, None, None]
                misfit = np.trace(np.linalg.solve(covariance, held_back), axis1=1, axis2=2).real
                costs[memory, reach] = misfit.sum() + counts[scored] @ np.linalg.slogdet(covariance)[1]
        return min(costs, key=costs.__getitem__)

    def _whiten(self, shortfall: float, stated_noise: FloatArray) -> Whitening | None:
        memory, reach = self._choice
        covariance, excess = self._covariance(memory, self._smoothers[reach])
        if (thin := np.isinf(excess)).any():
            covariance[thin], excess[thin] = self._covariance(memory, self._smoothers[-1, thin])
            if np.isinf(excess).any():
                return None
        # Weights from few pilots promise too little noise by `excess`, and then let about as much more through.
        noise = np.diagonal(covariance, axis1=1, axis2=2).real.T * (shortfall * excess**2)
        noise = noise.astype(np.float32).take(self._bins, axis=1)
        np.copyto(noise, stated_noise, where=stated_noise > SPUR_RATIO * noise)
        return Whitening(whitening_matrix(covariance, self._bins), noise)


def _without_outliers(residuals: ComplexArray) -> tuple[ComplexArray, BoolArray]:
    """Return the residuals[rx, pilot] that are finite on all antennas and no spikes, and which those are."""
    with np.errstate(all="ignore"):
        powers = (residuals.real**2 + residuals.imag**2).sum(axis=0)
        sound = (powers > 0) & (powers < MAX_OUTLIER * np.partition(powers, len(powers) // 2)[len(powers) // 2])
    return residuals if sound.all() else residuals[:, sound], sound


def _shortfall(residuals: ComplexArray, noise_variance: FloatArray) -> float | None:
    """How much weaker than the noise the residuals are, as the estimate absorbs some. None if it absorbs nearly all."""
    noise, left = float(noise_variance.sum(dtype=float)), np.vdot(residuals, residuals).real
    return max(noise / left, 1) if left > MIN_RESIDUAL_SHARE * noise else None


def _interfered(residuals: ComplexArray, signal: FloatArray) -> bool:
    """Whether some pair of antennas sees much the same in a good part of the band, and enough of it to matter."""
    antennas, groups = len(residuals), residuals.shape[1] // COHERENCE_PILOTS
    if not groups:
        return False
    grouped = residuals[:, : groups * COHERENCE_PILOTS].reshape(antennas, groups, -1).swapaxes(0, 1)
    products = grouped @ grouped.conj().swapaxes(1, 2)
    powers = np.diagonal(products, axis1=1, axis2=2).real
    matters = powers > MIN_RESIDUAL_TO_SIGNAL * COHERENCE_PILOTS * signal
    scales = np.divide(1, powers, out=np.zeros_like(powers), where=matters)
    coherence = abs(products) ** 2 * scales[:, :, None] * scales[:, None] * (1 - np.eye(antennas))
    # Weighed by power, so that a strong interferer counts even if it is narrow.
    weights = (powers / np.maximum(powers.sum(axis=0), np.finfo(float).tiny))[..., None]
    by_chance = (1 + 4 * np.sqrt((weights**2).sum(axis=0))) / COHERENCE_PILOTS
    return bool(np.any((weights * coherence).sum(axis=0) > MIN_COHERENCE + by_chance))
