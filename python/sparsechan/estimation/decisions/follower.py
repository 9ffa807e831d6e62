"""Following a channel's taps, their mean powers and the oscillator's phase from one symbol to the next."""

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.estimation.decisions.basis import TapBasis
from sparsechan.estimation.decisions.belief import TINY, Belief
from sparsechan.estimation.decisions.kalman import TapFilter

POWER_MEMORY = 0.99  # Per symbol, of the taps' mean powers.
FLAT_SHARE = 0.1  # At the start, this share of the power is allowed for at any delay.
JITTER_MEMORY = 0.95  # Per symbol, of the oscillator's drift and jitter.
MIN_PHASE_CERTAINTY = 10.0  # In inverse square radians. A vaguer measurement of the common phase is ignored.
SLIP_DEVIATIONS = 5.0  # Pilots that miss the prediction by this much say that it has lost the channel.
MODEL_ERROR = 1e-5  # Of the signal's power: what the taps cannot express.


class Follower:
    """For each symbol call `advance`, then perhaps `check`, then `observe`."""

    def __init__(self, basis: TapBasis, antennas: int, transmitters: int) -> None:
        self._basis, self._shape, self._filter = basis, (antennas, transmitters, basis.size), TapFilter()
        self._energies, self._count = np.zeros(self._shape), 1.0
        self._phase = self._drift = self._jitter = 0.0
        self._phases: list[float] = []

    def start(self, guess: Belief) -> None:
        """Begin again, on a channel whose taps are about as strong as those of `guess`."""
        flat = FLAT_SHARE * np.sum(abs(guess.response) ** 2, axis=2, keepdims=True) / self._basis.size
        self._energies = abs(self._basis.taps(guess.response)) ** 2 + self._basis.tap_means(guess.variance) + flat
        self._count, self._phase, self._drift = 1.0, 0.0, 0.0
        self._filter.start(self._powers().ravel())

    def advance(self) -> None:
        self._filter.advance(self._powers().ravel())
        self._phase += self._drift

    def check(self, cells: ComplexArray, noise: FloatArray, pilots: ComplexArray) -> Belief:
        """Return the prediction, turned toward `pilots[tx, carrier]`, and doubted if `cells[rx, carrier]` disagree."""
        predicted, held = self._belief(*self._taps()), pilots.any(axis=0) & np.isfinite(cells).all(axis=0)
        if not held.any():
            return predicted
        expected = (predicted.response * pilots).sum(axis=1)[:, held]
        spread = (noise + (predicted.variance * abs(pilots) ** 2).sum(axis=1))[:, held]
        certainty = 2 * self._jitter * np.sum(abs(expected) ** 2 / spread)
        turn = np.exp(1j * np.angle(np.sum(cells[:, held] * expected.conj() / spread)) * certainty / (1 + certainty))
        misses = abs(cells[:, held] - expected * turn) ** 2
        lost = np.mean(misses / spread, axis=1) > 1 + SLIP_DEVIATIONS / np.sqrt(held.sum())
        if lost.any():
            powers, pilot_power = self._powers(), np.mean(abs(pilots[:, held]) ** 2)
            share = misses.mean(axis=1) / pilot_power * len(held) / powers.sum(axis=(1, 2))
            self._filter.doubt((powers * (lost * np.minimum(share, 2))[:, None, None]).ravel())
            predicted = self._belief(*self._taps())
        return Belief(predicted.response * turn, predicted.variance)

    def observe(self, taps: ComplexArray, variances: FloatArray) -> None:
        """Take in this symbol's look at taps[rx, tx, tap]."""
        self._follow_phase(taps, variances)
        self._phases.append(self._phase)
        self._filter.observe(taps.ravel() * np.exp(-1j * self._phase), variances.ravel())
        taps, variances = self._taps()
        self._energies = POWER_MEMORY * self._energies + abs(taps) ** 2 + variances
        self._count = POWER_MEMORY * self._count + 1

    def smooth(self) -> Belief:
        """The channel [rx, tx, symbol, carrier] in the symbols since the last call, each from them all."""
        taps, variances = (np.moveaxis(part.reshape(-1, *self._shape), 0, 2) for part in self._filter.smooth())
        phases, self._phases = np.array(self._phases), []
        return self._belief(taps * np.exp(1j * phases)[:, None], variances)

    def _taps(self) -> tuple[ComplexArray, FloatArray]:
        taps, variances = self._filter.prediction()
        return taps.reshape(self._shape) * np.exp(1j * self._phase), variances.reshape(self._shape)

    def _belief(self, taps: ComplexArray, variances: FloatArray) -> Belief:
        response = self._basis.response(taps)
        floor = MODEL_ERROR * np.mean(abs(response) ** 2, axis=-1, keepdims=True)
        return Belief(response, self._basis.carrier_variance(variances) + floor)

    def _powers(self) -> FloatArray:
        """Each tap's mean power [rx, tx, tap]. A tap may have been in a fade all along, so it borrows from the rest."""
        own = self._energies / self._count + TINY
        gains = own.sum(axis=2, keepdims=True).mean(axis=1, keepdims=True)
        shared = np.mean(own / gains, axis=(0, 1))
        shared = np.convolve(np.r_[shared[0], shared, shared[-1]], [0.25, 0.5, 0.25], "valid")
        return (own + gains * shared) / 2

    def _follow_phase(self, taps: ComplexArray, variances: FloatArray) -> None:
        """Put down to the oscillator as much of the taps' common turn as its jitter so far makes likely."""
        predicted, doubt = self._taps()
        weighted = predicted.conj() / (doubt + variances)
        certainty = 2 * np.sum(weighted * predicted).real
        if certainty > MIN_PHASE_CERTAINTY:
            turn = float(np.angle(np.sum(weighted * taps)))
            # Twice what chance explains is taken off, so that a quiet oscillator is believed to be one.
            self._jitter = max(JITTER_MEMORY * self._jitter + (1 - JITTER_MEMORY) * (turn**2 - 2 / certainty), 0)
            step = turn * self._jitter / (self._jitter + 1 / certainty)
            self._phase += step
            self._drift += (1 - JITTER_MEMORY) * step
