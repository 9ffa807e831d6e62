"""The streaming estimator that lays the decision-directed pass over another."""

from dataclasses import replace

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.channel import dense_batch
from sparsechan.estimation.decisions.basis import TapBasis
from sparsechan.estimation.decisions.belief import TINY, Belief, merge
from sparsechan.estimation.decisions.decider import Decider
from sparsechan.estimation.decisions.follower import Follower
from sparsechan.estimation.decisions.look import look
from sparsechan.estimation.interface import StreamEstimator
from sparsechan.estimation.results import ChannelBatch
from sparsechan.waveform import Waveform

MEMORY = 0.95  # Per symbol, of the noise, the signal's level and the trust in decisions.
# Too few pilots take what they miss of the channel for noise. The decisions' own measure of the noise overrules
# theirs if it is lower by more than this factor.
NOISE_MARGIN = 1.5
# A cell this many times the usual power is a spike. Two symbols in a row that far up or down are a step in gain.
LEVEL_RANGE = 50.0
LOUD_SHARE = 0.25  # A symbol is that far up if this share of its cells is.


class DecisionDirected:
    """Improves on the estimates of `pilot_estimator`, for a waveform whose constellation is known."""

    def __init__(self, pilot_estimator: StreamEstimator, waveform: Waveform, antennas: int) -> None:
        self.lookahead, self._pilot_estimator, self._waveform = pilot_estimator.lookahead, pilot_estimator, waveform
        self._decider, self._basis, self._columns = Decider(waveform, antennas), TapBasis(waveform), waveform.columns
        self._follower = Follower(self._basis, antennas, waveform.transmitters)
        self._noise_energy, self._noise_cells = np.zeros(antennas), np.zeros(antennas)
        self._level, self._odd_symbols = np.zeros((antennas, 1)), 0  # A cell's usual power.
        self._trust = 0.5
        self._pilots_per_datum = np.count_nonzero(waveform.pilots) / max(np.count_nonzero(waveform.data), 1)
        self._next: int | None = None  # The place in its frame of a symbol that would follow on from the last.

    def interrupt(self) -> None:
        self._pilot_estimator.interrupt()
        self._next = None

    def update(self, pilots: ComplexArray, symbols: ComplexArray, first: int) -> list[ChannelBatch]:
        received, batches, done = np.asarray(symbols)[..., self._columns].astype(complex), [], 0
        for batch in self._pilot_estimator.update(pilots, symbols, first):
            batches.append(self._refine(batch, received[:, done : done + batch.symbols], first + done))
            done += batch.symbols
        return batches

    def _refine(self, batch: ChannelBatch, received: ComplexArray, first: int) -> ChannelBatch:
        response, variance = batch.response(), batch.error_variance()
        prior = Belief(response[..., self._columns].astype(complex), variance[..., self._columns].astype(float))
        noise = batch.noise_variance[:, self._columns].astype(float) + TINY
        if first != self._next:
            self._start(Belief(prior.response[:, :, 0], prior.variance[:, :, 0]), noise)
        self._next = first + batch.symbols if self._waveform.burst else (first + batch.symbols) % self._waveform.symbols
        for symbol, row in enumerate(self._waveform.rows(first + np.arange(batch.symbols))):
            own = Belief(prior.response[:, :, symbol], prior.variance[:, :, symbol])
            self._follow(own, received[:, symbol], noise, int(row))

        novelty = self._trust / (self._trust + self._pilots_per_datum)
        response[..., self._columns], variance[..., self._columns] = merge(prior, self._follower.smooth(), novelty)
        scale, statistics = self._noise_scale(noise), batch.statistics
        if scale.min() == 1:
            return replace(dense_batch(response, variance, batch.noise_variance), statistics=statistics)
        refined = dense_batch(response, variance, batch.noise_variance * scale.astype(np.float32))
        statistics = statistics and replace(statistics, noise_variance=statistics.noise_variance * scale[:, 0])
        return replace(refined, statistics=statistics)

    def _start(self, prior: Belief, noise: FloatArray) -> None:
        self._follower.start(prior)
        self._noise_energy[:], self._noise_cells[:], self._odd_symbols = 0, 0, 0
        self._level = np.mean((abs(prior.response) ** 2).sum(axis=1) + noise, axis=1, keepdims=True)

    def _without_spikes(
        self, prior: Belief, cells: ComplexArray, noise: FloatArray, pilots: ComplexArray
    ) -> ComplexArray:
        """Return the cells with NaN for spikes. If the gain has stepped instead, start again."""
        powers = abs(cells) ** 2 / np.maximum(abs(pilots).max(axis=0), 1) ** 2
        sound = powers < LEVEL_RANGE * self._level
        louder = (np.isfinite(powers) & ~sound).mean(axis=1) > LOUD_SHARE
        quieter = powers.mean(axis=1) + TINY < self._level[:, 0] / LEVEL_RANGE
        self._odd_symbols = self._odd_symbols + 1 if np.any(louder | quieter) else 0
        if self._odd_symbols == 2:
            self._start(prior, noise)
            sound = powers < LEVEL_RANGE * self._level
        self._level += (1 - MEMORY) * np.where(sound, powers - self._level, 0).mean(axis=1, keepdims=True)
        return np.where(sound, cells, np.nan)

    def _follow(self, prior: Belief, cells: ComplexArray, stated_noise: FloatArray, row: int) -> None:
        """Take in one symbol's `cells[rx, carrier]`."""
        pilots = self._waveform.pilots[:, row, self._columns]
        cells = self._without_spikes(prior, cells, stated_noise, pilots)
        noise = stated_noise * self._noise_scale(stated_noise)
        self._follower.advance()
        guess = merge(prior, self._follower.check(cells, noise, pilots), 1.0)
        sent = self._decider.decide(cells, noise, guess, row)
        seen = look(self._basis, guess, cells, noise, sent)
        if (data := self._waveform.data[row, self._columns]).any():
            self._trust += (1 - MEMORY) * (sent.trust[data].mean() - self._trust)
        self._follower.observe(seen.taps, seen.variances)
        energy = np.minimum(seen.noise_energy, 2 * seen.noise_cells * stated_noise.mean(axis=1))
        self._noise_energy = MEMORY * self._noise_energy + energy
        self._noise_cells = MEMORY * self._noise_cells + seen.noise_cells

    def _noise_scale(self, stated_noise: FloatArray) -> FloatArray:
        """By what factor [rx, 1] the noise that the pilots state is to be lowered."""
        stated = stated_noise.mean(axis=1) * self._noise_cells
        scale = np.divide(
            NOISE_MARGIN * self._noise_energy, stated, out=np.ones(len(stated)), where=self._noise_energy > 0
        )
        return np.minimum(scale, 1)[:, None]
