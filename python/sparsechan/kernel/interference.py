"""Learning from which directions interference comes, out of what the channel estimate leaves of the pilots."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from sparsechan.kernel import with_native
from sparsechan.kernel.equalize import CompactChannel, Planes, Whitening, spans

MAX_BINS = 100  # The covariance is constant within a bin of subcarriers. For 20 MHz LTE that is a resource block.
MIN_BIN_WIDTH = 4
ROUNDING = 1e-9  # Figures that differ by less are equal, so that the order of a sum decides nothing.


class Settings(NamedTuple):
    """The constants of the learner, which its C++ twin reads from here."""

    # An interferer has its own multipath and motion, so the covariance is averaged only as widely as predicts best:
    # over these many bins to each side, and with these shares of the past kept at each batch.
    reaches: tuple[int, ...] = (0, 1, 3, 9, 10 * MAX_BINS)
    memories: tuple[float, ...] = (0.0, 0.7, 0.95)
    scored_bins: int = 24  # Enough to tell those choices apart.
    # Batches between choices, and at most between looks for interference while there is none. At first both are less.
    review_period: int = 16
    rest_period: int = 32

    loading: float = 1e-5  # Of each antenna's noise. It keeps the covariance invertible, and limits a null to 50 dB.
    max_outlier: float = 1e4  # Times the median power. A stronger residual is a spike, and is left out.
    spur_ratio: float = 30  # Where the estimator states this much more noise, it knows of a spur that the bins miss.
    min_residual_share: float = 0.05  # Of the noise. An estimate that runs through its pilots leaves nothing to learn.

    # Rejection starts unasked when the antennas' residuals are this coherent, which is worth about 1 dB, and matter.
    min_coherence: float = 0.2
    coherence_pilots: int = 24  # In a group over which coherence is measured.
    min_residual_to_signal: float = 1e-2  # Under this lies inter-carrier interference, which no weights can reject.


def subcarrier_bins(band: tuple[int, int], fft_len: int) -> IntArray:
    """Return bins[column], for a band from its first column to before its second."""
    low, stop = band
    return (np.clip(np.arange(fft_len), low, stop - 1) - low) // max(-(-(stop - low) // MAX_BINS), MIN_BIN_WIDTH)


class InterferenceLearnerNumpy:
    """Follows the covariance of noise and interference between antennas. Unless `always`, it rests on white noise.

    `pilots[tx, row, fft_len]` is what is sent. With `bursts`, each batch has its own sender and its own neighbours.
    """

    def __init__(
        self, pilots: ComplexArray, bins: IntArray, antennas: int, always: bool, bursts: bool, settings: Settings
    ) -> None:
        self._pilots, self._bins, self._antennas, self._always, self._bursts = pilots, bins, antennas, always, bursts
        self._set, self._bin_count, self._is_pilot = settings, int(bins[-1]) + 1, pilots.any(axis=0)
        distances = abs(np.subtract.outer(*[np.arange(self._bin_count)] * 2))
        self._smoothers = np.array([np.maximum(1 - distances / (reach + 1), 0) for reach in settings.reaches])
        self._memories = np.array(settings.memories)[:, None]
        self._wait, self._period, self._choice = 0, 1, (0, 0)
        self._whitening: Whitening | None = None
        self._forget()

    def update(self, symbols: Planes, channels: Sequence[CompactChannel], rows: IntArray) -> list[Whitening | None]:
        """Learn from a run whose symbols have those `rows` of the pilots. Return each batch's whitening, if any."""
        return [
            self._learn([own[span] for own in symbols], channel, rows[span])
            for span, channel in zip(spans(channels), channels, strict=True)
        ]

    def _learn(self, symbols: Planes, channel: CompactChannel, rows: IntArray) -> Whitening | None:
        self._wait -= 1
        if self._bursts:
            self._forget()
            self._wait = 0
        if self._wait > 0 and self._whitening is None and not self._always:
            return None
        column, symbol = np.nonzero(self._is_pilot[rows].T)
        if not len(column):
            return self._whitening
        with np.errstate(all="ignore"):
            sent = self._pilots[:, rows[symbol], column]
            response = (channel.rows.swapaxes(2, 3)[:, :, column] * channel.weights[:, :, symbol]).sum(axis=3)
            expected = np.where(sent != 0, response * sent, 0).sum(axis=1).astype(complex)
            residuals = np.array([own[symbol, column] for own in symbols]) - expected
            sound, signal = self._is_sound(residuals), np.mean(abs(expected) ** 2, axis=1)
        residuals = residuals[:, sound]
        shortfall = self._shortfall(residuals, channel.noise_variance[:, column[sound]])
        if review := self._wait <= 0:
            self._wait, self._period = self._period, min(2 * self._period, self._set.rest_period)
        if shortfall is None or (review and not (self._always or self._interfered(residuals, signal))):
            self._forget()
            return None

        self._wait = min(self._wait, self._set.review_period)
        # Each bin's pilots are dealt out to two halves, so that one can be held back.
        slots = np.flatnonzero(sound) % 2, self._bins[column[sound]]
        sums, counts = np.zeros((2, *self._sums.shape[1:]), complex), np.zeros((2, self._bin_count))
        np.add.at(sums, slots, (residuals.T[:, :, None] * residuals.T[:, None].conj()).reshape(len(slots[0]), -1))
        np.add.at(counts, slots, 1)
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
        shape = (len(self._memories), self._bin_count)
        self._sums = np.zeros((*shape, self._antennas**2), complex)
        self._counts, self._squares = np.zeros(shape), np.zeros(shape)
        self._whitening = None

    def _add(self, sums: ComplexArray, counts: FloatArray) -> None:
        self._sums += sums
        self._counts += counts
        self._squares += counts

    def _covariance(self, memory: int, smoother: FloatArray) -> tuple[ComplexArray, FloatArray]:
        """Return covariance[bin, rx, rx], and by what factor its inverse is too large for resting on so few pilots."""
        counts, antennas = smoother @ self._counts[memory], np.arange(self._antennas)
        with np.errstate(all="ignore"):
            pilots = counts**2 / (smoother**2 @ self._squares[memory])
            excess = np.where(pilots > self._antennas + 1 + ROUNDING, pilots / (pilots - self._antennas), np.inf)
        smoothed = (smoother @ self._sums[memory].view(float)).view(complex) / np.maximum(counts, 1e-9)[:, None]
        covariance = smoothed.reshape(-1, self._antennas, self._antennas)
        own = covariance[:, antennas, antennas].real
        covariance[:, antennas, antennas] = np.where(own > 0, own * (1 + self._set.loading), 1)
        return covariance, excess

    def _best_choice(self, sums: ComplexArray, counts: FloatArray) -> tuple[int, int]:
        """The memory and the reach under which the pilots that were held back are likeliest."""
        held = np.flatnonzero(counts)
        scored = held[:: max(len(held) // self._set.scored_bins, 1)]
        held_back = sums[scored].reshape(-1, self._antennas, self._antennas)
        choices = list(np.ndindex(len(self._memories), len(self._smoothers)))
        best, least = choices[-1], np.inf
        for memory, reach in choices:
            covariance, excess = self._covariance(memory, self._smoothers[reach, scored])
            if np.isfinite(excess).all():
                covariance *= excess[:, None, None]
                misfit = np.trace(np.linalg.solve(covariance, held_back), axis1=1, axis2=2).real
                cost = misfit.sum() + counts[scored] @ np.linalg.slogdet(covariance)[1]
                if np.isinf(least) or cost < least - ROUNDING * abs(least):
                    best, least = (memory, reach), cost
        return best[0], best[1]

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
        np.copyto(noise, stated_noise, where=stated_noise > self._set.spur_ratio * noise)
        deviations = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2).real)
        matrix = deviations[..., None] * np.tril(np.linalg.inv(np.linalg.cholesky(covariance)))
        return matrix.transpose(1, 2, 0).astype(np.complex64).take(self._bins, axis=2), noise

    def _is_sound(self, residuals: ComplexArray) -> BoolArray:
        """Which of the residuals[rx, pilot] are finite on all antennas, and no spikes."""
        powers = np.nan_to_num((abs(residuals) ** 2).sum(axis=0), nan=np.inf, posinf=np.inf)
        return (powers > 0) & (powers < self._set.max_outlier * np.sort(powers)[len(powers) // 2])

    def _shortfall(self, residuals: ComplexArray, noise_variance: FloatArray) -> float | None:
        """How much weaker than the noise the residuals are, as the estimate absorbs some. None if nearly all."""
        noise, left = float(noise_variance.sum(dtype=float)), np.vdot(residuals, residuals).real
        return max(noise / left, 1) if left > self._set.min_residual_share * noise else None

    def _interfered(self, residuals: ComplexArray, signal: FloatArray) -> bool:
        """Whether some pair of antennas sees much the same in a good part of the band, and enough of it to matter."""
        antennas, size = len(residuals), self._set.coherence_pilots
        groups = residuals.shape[1] // size
        if not groups:
            return False
        grouped = residuals[:, : groups * size].reshape(antennas, groups, -1).swapaxes(0, 1)
        products = grouped @ grouped.conj().swapaxes(1, 2)
        powers = np.diagonal(products, axis1=1, axis2=2).real
        matters = powers > self._set.min_residual_to_signal * size * signal
        scales = np.divide(1, powers, out=np.zeros_like(powers), where=matters)
        coherence = abs(products) ** 2 * scales[:, :, None] * scales[:, None] * (1 - np.eye(antennas))
        # Weighed by power, so that a strong interferer counts even if it is narrow.
        weights = (powers / np.maximum(powers.sum(axis=0), np.finfo(float).tiny))[..., None]
        by_chance = (1 + 4 * np.sqrt((weights**2).sum(axis=0))) / size
        return bool(np.any((weights * coherence).sum(axis=0) > self._set.min_coherence + by_chance))


InterferenceLearner = with_native("InterferenceLearner", InterferenceLearnerNumpy)
