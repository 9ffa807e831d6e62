"""A prior for each sender. Who sent a burst is known only once it is decoded, so this filters its estimate again."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.estimation.bursts.prior import TIE_BREAK
from sparsechan.estimation.bursts.training import Modes, each_times
from sparsechan.estimation.results import ChannelBatch
from sparsechan.kernel.observe import TINY

MOST_SENDERS = 256  # The one that has been silent longest is forgotten.
# In bursts: when a sender's modes are first worked out, how seldom at least after that, and how long they remember.
FIRST_REFRESH, REFRESH, MEMORY = 8, 64, 256
SURPRISE = 3.0  # Noise gives a mode this many times its variance once in twenty. What is more is kept in any case.


class _Modes(NamedTuple):
    """A sender's shapes[mode, fft_len] and their shares of the power. Their own error is `leak` of an estimate's."""

    shapes: ComplexArray
    shares: FloatArray
    leak: float


class _Sender:
    """The covariance of one sender's responses in a fixed `basis[mode, fft_len]`. Loud or quiet, all count alike."""

    def __init__(self, basis: ComplexArray) -> None:
        self.modes: _Modes | None = None
        self._basis, self._bursts, self._due = basis, 0, FIRST_REFRESH
        self._covariance, self._error, self._links = np.zeros((len(basis), len(basis)), complex), 0.0, 0.0
        self._unlearned: list[tuple[ComplexArray, FloatArray]] = []

    def learn(self, gains: ComplexArray, errors: FloatArray) -> None:
        """Take in one burst's gains[link, mode], of unit energy, and the variance of each link's."""
        self._unlearned.append((gains, errors))
        self._bursts += 1
        if self._bursts < self._due:
            return
        kept, self._due = 1 - len(self._unlearned) / MEMORY, self._bursts + min(self._bursts, REFRESH)
        (gains, errors), self._unlearned = map(np.concatenate, zip(*self._unlearned, strict=True)), []
        self._covariance = kept * self._covariance + gains.T.astype(complex) @ gains.conj()
        self._error, self._links = kept * self._error + errors.sum(), kept * self._links + len(gains)
        ties = np.diag(np.linspace(TIE_BREAK * self._links, 0, len(self._basis)))
        energies, rotation = np.linalg.eigh(self._covariance + ties)
        # The estimates' errors alone reach up to the edge of the Marchenko-Pastur law.
        edge = self._error * (1 + (len(energies) / self._links) ** 0.5) ** 2
        shares = np.where(energies > edge, energies - self._error, 0) / self._links
        # Each mode was learned with an error of one estimate's, over the number of estimates.
        leak = np.count_nonzero(shares) / self._links + math.exp(-SURPRISE)
        self.modes = _Modes((rotation.T @ self._basis).astype(np.complex64), shares.astype(np.float32), leak)


class SenderPriors:
    """For the bursts of one waveform, whose streams have the `shifts[tx, fft_len]`."""

    def __init__(self, shifts: ComplexArray) -> None:
        self._shifts, self._senders = shifts, dict[str, _Sender]()
        self._basis: ComplexArray | None = None

    def refine(
        self, channels: Sequence[ChannelBatch], senders: Sequence[str | None], modes: Modes
    ) -> list[ChannelBatch]:
        """Return the `channels`, whose weights are gains of the `modes`, each under its sender's earlier bursts.

        It learns from them as they come in, so a prior never feeds on its own results.
        """
        basis = self._basis = modes.shapes if self._basis is None else self._basis
        middles = np.array([own.weights[:, :, own.symbols // 2] for own in channels])
        errors = np.array([own.error_scale[:, :, own.symbols // 2] for own in channels]) / len(basis)
        with np.errstate(all="ignore"):
            energies = np.square(middles.view(np.float32)).sum(axis=3) + errors * len(basis) + np.float32(TINY)
            gains = np.nan_to_num(each_times(middles, modes.shapes @ basis.conj().T) / np.sqrt(energies)[..., None])
            gains, shares = gains.reshape(len(gains), -1, len(basis)), np.nan_to_num(errors / energies)
        groups, priors, refined = defaultdict(list), {}, list(channels)
        for at, address in enumerate(senders):
            if address is None:
                continue
            sender = self._senders[address] = self._senders.pop(address) if address in self._senders else _Sender(basis)
            if len(self._senders) > MOST_SENDERS:
                del self._senders[next(iter(self._senders))]
            if sender.modes:
                priors[id(sender.modes)] = sender.modes
                groups[id(sender.modes)].append(at)
            sender.learn(gains[at], shares[at].ravel())
        for key, places in groups.items():
            filtered = self._filtered([channels[at] for at in places], errors[places], modes, priors[key])
            for at, channel in zip(places, filtered, strict=True):
                refined[at] = channel
        return refined

    def _filtered(
        self, channels: list[ChannelBatch], errors: FloatArray, common: Modes, own: _Modes
    ) -> list[ChannelBatch]:
        """Shrink each of the sender's modes by its Wiener factor. `errors[burst, rx, tx]` are one mode's."""
        counts = np.array([channel.symbols for channel in channels])
        starts, errors = np.cumsum(counts) - counts, np.moveaxis(errors, 0, 2)[..., None] + np.float32(TINY)
        gains = np.concatenate([channel.weights for channel in channels], axis=2)
        gains = each_times(gains, common.shapes @ own.shapes.conj().T)
        with np.errstate(all="ignore"):
            seen = np.add.reduceat(gains.real**2 + gains.imag**2, starts, axis=2) / counts[:, None].astype(np.float32)
            powers = np.maximum(seen.sum(axis=3, keepdims=True) * own.shares, seen - SURPRISE * errors)
            factors = np.nan_to_num(powers / (powers + errors))
        gains *= factors.repeat(counts, axis=2)
        rows = np.repeat((self._shifts[:, None] * own.shapes)[None], len(gains), axis=0)
        spans = zip(starts.tolist(), counts.tolist(), strict=True)
        left = np.minimum(np.moveaxis(factors.mean(axis=3), 2, 0) + np.float32(own.leak), 1)
        return [
            ChannelBatch(
                rows, gains[:, :, start : start + count], channel.error_profile, channel.error_scale * share[..., None],
                channel.noise_variance,
            )
            for channel, (start, count), share in zip(channels, spans, left, strict=True)
        ]  # fmt: skip
