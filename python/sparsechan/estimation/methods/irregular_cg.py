"""`irregular-cg`: P. Fertl and G. Matz, "Efficient OFDM Channel Estimation in Mobile Environments Based on Irregular
Sampling".

Over a block of symbols the channel is a trigonometric polynomial in time and frequency. Its coefficients are fitted to
pilots in any layout by weighted least squares, with conjugate gradients that stop once the residual is down to the
noise. A block is a burst so far, or else a batch with as many earlier symbols as complete the pilot pattern.
"""

import math
from itertools import islice

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from sparsechan.checks import real_number, whole_number
from sparsechan.estimation.fitting.delay_doppler import NormalEquations, Spreading, area_weights
from sparsechan.estimation.fitting.noise import signal_and_noise
from sparsechan.estimation.observations import resolves, usable
from sparsechan.estimation.pilots import PilotLayout
from sparsechan.estimation.problem import Problem
from sparsechan.estimation.results import ChannelBatch, Estimate
from sparsechan.estimation.summary import Summary
from sparsechan.kernel.time_lines import UNKNOWN_ERROR
from sparsechan.waveform import Waveform

DEFAULT_DOPPLER = 0.01  # Of the subcarrier spacing: about the most that leaves OFDM's subcarriers orthogonal.
MAX_BLOCK_ELEMENTS = 1 << 19
MAX_FITTED_SHARE = 0.8  # Of the pilots' noise. Early stopping fits less than there are unknowns.
NOISE_SYMBOLS = 4
TINY = 1e-30


class IrregularCg:
    """A StreamEstimator.

    doppler_hz        the largest Doppler shift; by default 1% of the subcarrier spacing, or none with too few pilots
    max_iterations    the most steps of conjugate gradients
    adaptive_weights  whether a pilot counts by the area that it stands for
    noise_variance    of one pilot; by default what the last iteration leaves, so that all of them run
    period            of the Doppler terms, in blocks. The paper's 1 makes a block end as it began; 2 frees its ends.
    """

    def __init__(
        self, waveform: Waveform, antennas: int, lookahead: int, doppler_hz: float | None = None,
        max_iterations: int = 30, adaptive_weights: bool = True, noise_variance: float | None = None, period: int = 1,
    ) -> None:  # fmt: skip
        self.waveform, self.antennas, self.lookahead = waveform, antennas, lookahead
        if waveform.subcarrier_blocks.max():
            raise ValueError("irregular-cg fits the whole band at once, so it cannot take precoding blocks; use auto")
        start, stop = np.array(waveform.delay_window) * waveform.sample_rate
        self._taps = np.arange(math.floor(start + 1e-6), math.ceil(stop - 1e-6) + 1)[: waveform.fft_len]
        doppler = _checked_doppler(doppler_hz, waveform, len(self._taps))
        self._doppler = doppler * waveform.frame_len / (waveform.symbols * waveform.sample_rate)  # Turns per symbol.
        self._max_iterations = whole_number("max_iterations", max_iterations, 1, 1000)
        self._noise = None if noise_variance is None else real_number("noise_variance", noise_variance, 0, 1e30)
        self._adaptive, self._period = bool(adaptive_weights), whole_number("period", period, 1, 8)
        self._layout, self._summary = PilotLayout(waveform), Summary(waveform, antennas)
        self._longest_block = MAX_BLOCK_ELEMENTS // waveform.fft_len
        if not waveform.burst:
            self._longest_block = min(self._longest_block, _pattern_length(waveform))
        self.iterations = np.zeros((antennas, waveform.transmitters), int)  # Of the latest batch.
        self.interrupt()

    def interrupt(self) -> None:
        self._vectors = np.zeros((self.antennas, 0, self._layout.width), np.complex64)
        self._rows = np.zeros(0, int)

    def update(self, pilots: ComplexArray, symbols: ComplexArray, first: int) -> list[ChannelBatch]:
        if self.waveform.burst and first == 0:
            self.interrupt()
        count = len(pilots[0])
        vectors = np.concatenate([self._vectors, np.asarray(pilots)], axis=1)
        since_pilots = 1 + int(vectors.any(axis=(0, 2))[::-1].argmax())  # A block reaches back to the last that came.
        length = max(count, self._longest_block, min(since_pilots, MAX_BLOCK_ELEMENTS // self.waveform.fft_len))
        self._vectors = vectors[:, -length:]
        self._rows = np.r_[self._rows, self.waveform.rows(first + np.arange(count))][-length:]
        period, times = self._period * len(self._rows), np.arange(len(self._rows))[-count:]
        blocks = [self._block(tx) for tx in range(self.waveform.transmitters)]
        # Each Doppler term needs a pilot symbol that was heard, on every link that has any.
        counts = np.array([known.any(axis=2).sum(axis=1) for _, _, known in blocks])
        pilot_symbols = int(counts[counts > 0].min()) if counts.any() else 0
        bins = min(math.ceil(self._doppler * period), max(pilot_symbols - 1, 0) // 2)
        model = Spreading(self.waveform.fft_len, self._taps, bins, period)

        links, size, columns = (self.antennas, self.waveform.transmitters), model.fft_len, self.waveform.columns
        rows, profile = np.zeros((*links, 2 * bins + 1, size), np.complex64), np.zeros((*links, size), np.float32)
        scale, profile[..., columns] = np.full((*links, count), UNKNOWN_ERROR, np.float32), 1
        for tx, (held, observed, known) in enumerate(blocks):
            if len(heard := np.flatnonzero(known.any(axis=(1, 2)))):
                own, errors = self._estimate(tx, heard, model, held, observed[heard], known[heard], times)
                rows[heard, tx] = own * np.isin(np.arange(size), columns)
                scale[heard, tx] = errors.mean(axis=2)
                profile[heard[:, None], tx, columns] = errors.mean(axis=1) / errors.mean(axis=(1, 2))[:, None]
        weights = np.tile(model.phases(times, bins).astype(np.complex64), (*links, 1, 1))
        return [self._summary.batch(rows, weights, profile, scale)]

    def _block(self, tx: int) -> tuple[IntArray, ComplexArray, BoolArray]:
        """The block's symbols that hold pilots, their observed[rx, symbol, fft_len], and which of those are known."""
        held = np.flatnonzero(self._layout.counts[tx, self._rows])
        observed = np.zeros((self.antennas, len(held), self.waveform.fft_len), complex)
        known = np.zeros(observed.shape, bool)
        for number, row in enumerate(self._rows[held]):
            span = self._layout.span(tx, row)
            values = self._vectors[:, held[number], span]
            heard = usable(values)
            places = heard[:, None], number, self._layout.columns[row, span]
            observed[places], known[places] = values[heard], True
        return held, observed, known

    def _estimate(
        self, tx: int, heard: IntArray, model: Spreading, held: IntArray, observed: ComplexArray, known: BoolArray,
        times: IntArray,
    ) -> tuple[ComplexArray, FloatArray]:  # fmt: skip
        """Return rows[link, bin, fft_len], and error[link, symbol, carrier] at `times`."""
        equations = NormalEquations(model, held, known * self._weights(tx, model)[held])
        coefficients, steps, level = self._stopped(equations, observed)
        self.iterations[heard, tx] = steps
        variances = [self._layout.variances[row, self._layout.span(tx, row)] for row in self._rows[held]]
        pilot_power = 1 / float(np.concatenate(variances).mean())
        noise = self._received_noise(tx, held, observed, known) / pilot_power
        noise = np.where(np.isnan(noise), level, noise) + TINY

        # The error is measured on a stand-in: the same steps, on a channel with the same spreading and noise.
        rng = np.random.default_rng(0)
        stand_in = coefficients * np.exp(2j * np.pi * rng.random(coefficients.shape))
        trial = model.grid(stand_in, held)
        trial[known] += np.exp(2j * np.pi * rng.random(known.sum())) * np.sqrt(noise)[np.nonzero(known)[0]]
        fits = [fit for fit, _ in islice(equations.iterates(trial), steps.max())]
        miss = np.array([fits[step - 1][link] for link, step in enumerate(steps)]) - stand_in
        # The model's own error shows in all pilots, or only in the latest if the channel has left the fit behind.
        latest = known & (held >= times[0])[:, None]
        misses = np.sum(abs(model.grid(coefficients, held) - observed) ** 2, axis=(1, 2), where=latest)
        level = np.maximum(level, misses / np.maximum(latest.sum(axis=(1, 2)), 1))
        columns, unmodelled = self.waveform.columns, np.maximum(level - noise, TINY)
        errors = abs(model.grid(miss, times)[..., columns]) ** 2 + unmodelled[:, None, None]

        none = np.zeros(0)
        newest = Estimate(model.grid(coefficients, times[-1:])[:, 0, columns], errors[:, -1], noise, none, none, False)
        self._summary.add(tx, heard, newest, pilot_power)
        return model.rows(coefficients), errors

    def _weights(self, tx: int, model: Spreading) -> FloatArray:
        pilots = self.waveform.pilot_places[tx, self._rows]
        weights, band = pilots.astype(float), slice(self.waveform.columns[0], self.waveform.columns[-1] + 1)
        if self._adaptive:  # Distances count in the lengths over which the model can change.
            symbol_length = (2 * model.bins + 1) / model.period * model.fft_len / len(model.taps)
            weights[:, band] = area_weights(pilots[:, band], symbol_length)
        return weights

    def _stopped(self, equations: NormalEquations, observed: ComplexArray) -> tuple[ComplexArray, IntArray, FloatArray]:
        """Return each link's first iterate that is down to the noise, its number, and the mean square that remains."""
        totals, fits, misses = equations.weights.sum(axis=(1, 2)), [], []
        for fit, miss in islice(equations.iterates(observed), self._max_iterations):
            fits.append(fit)
            misses.append(miss / totals)
            if self._noise is not None and (misses[-1] <= self._noise).all():
                break
        fitted = fits[0][0].size / np.count_nonzero(equations.weights, axis=(1, 2))
        level = misses[-1] / (1 - np.minimum(fitted, MAX_FITTED_SHARE))
        goal = np.maximum(level if self._noise is None else self._noise, misses[-1])
        steps = np.argmax(np.array(misses) <= goal, axis=0)
        return np.array([fits[step][link] for link, step in enumerate(steps)]), steps + 1, level

    def _received_noise(self, tx: int, held: IntArray, observed: ComplexArray, known: BoolArray) -> FloatArray:
        """The received noise without the model's error, from the newest symbols that can show it; NaN if none does."""
        waveform, total, count = self.waveform, np.zeros(len(observed)), np.zeros(len(observed))
        for number in reversed(range(len(held))):
            row = self._rows[held[number]]
            pilots = self._layout.carriers(tx, row)
            if count.min() < NOISE_SYMBOLS and resolves(pilots, waveform):
                columns, heard = pilots + waveform.fft_len // 2, known[:, number].any(axis=1)
                variances = self._layout.variances[row, self._layout.span(tx, row)]
                values = observed[:, number, columns] * np.mean(variances**-0.5)
                problem = Problem(values, pilots, pilots, waveform.carrier_spacing, waveform.delay_window)
                total, count = total + heard * signal_and_noise(problem)[1], count + heard
        return np.divide(total, count, out=np.full(len(count), np.nan), where=count > 0)


def _checked_doppler(doppler_hz: float | None, waveform: Waveform, taps: int) -> float:
    """After a burst's training, each tap that the band resolves needs a pilot subcarrier of its own to be followed."""
    later = waveform.pilot_places[:, waveform.training_symbols if waveform.burst else 0 :]
    carriers = int(np.count_nonzero(later.any(axis=1), axis=1).min())
    followed = not waveform.burst or carriers >= taps * len(waveform.carriers) / waveform.fft_len
    if doppler_hz is None:
        return DEFAULT_DOPPLER * waveform.carrier_spacing * followed
    if real_number("doppler_hz", doppler_hz, 0, waveform.carrier_spacing) and not followed:
        raise ValueError(
            f"irregular-cg cannot follow {taps} taps with {carriers} pilot subcarriers after the training; narrow the "
            "delay window, leave out doppler_hz, or use auto"
        )
    return doppler_hz


def _pattern_length(waveform: Waveform) -> int:
    """The fewest consecutive symbols in which every pilot subcarrier is sure to come up."""
    longest = 1
    for pilots in waveform.pilot_places:
        columns, rows = np.nonzero(np.tile(pilots.T, 2))
        longest = max(longest, int(np.diff(rows)[np.diff(columns) == 0].max()))
    return longest
