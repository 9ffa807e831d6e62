"""Least-squares observations in sets that share one covariance, with the quickest way to invert it."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Protocol

import numpy as np
from scipy import fft, linalg

from sparsechan.arrays import BoolArray, ComplexArray, IntArray
from sparsechan.estimation.profile.model import Lags, Profile
from sparsechan.kernel.toeplitz import ToeplitzInverse
from sparsechan.waveform import DelayWindow

# Pilots count as a comb if they fill this share of its nodes, few are left over, and they have few offsets from them.
MIN_FILLED_NODES, MIN_USED_PILOTS, MAX_OFFSETS = 0.88, 0.7, 3
# Other layouts need a dense inverse, so they are cut into bands of at most this many pilots.
MAX_DENSE_PILOTS = 256


class Inverse(Protocol):
    """The inverse of a pilot set's covariance."""

    log_det: float

    def solve(self, vectors: ComplexArray) -> ComplexArray: ...

    def lag_sums(self) -> ComplexArray: ...


@dataclass(frozen=True, eq=False)
class Positions:
    """Where a pilot set's values lie, in subcarriers from its first.

    nodes[node]  where the covariance takes them to be; evenly spaced if `comb`
    offsets[node]  how far above its node each pilot really is
    holes[node]  the nodes without a pilot
    """

    nodes: IntArray
    offsets: IntArray
    holes: BoolArray
    comb: bool

    @cached_property
    def lags(self) -> Lags:
        step = int(np.gcd.reduce(self.nodes)) or 1
        return Lags(int(self.nodes[-1]) // step + 1, step)

    @cached_property
    def indices(self) -> IntArray:
        """Each node's place among the lags."""
        return self.nodes // self.lags.step

    @cached_property
    def key(self) -> bytes:
        """Equal for positions that differ only by a shift, and so share a covariance."""
        return self.nodes.tobytes() + self.offsets.tobytes() + self.holes.tobytes()

    @cached_property
    def exact(self) -> bool:
        return not (self.offsets.any() or self.holes.any())

    def inverse(self, profile: Profile) -> Inverse:
        """Of the covariance under that profile and noise of unit variance."""
        correlation = profile.correlation(self.lags)
        correlation[0] = correlation[0].real + 1
        return ToeplitzInverse(correlation) if self.comb else _DenseInverse(correlation, self.indices)

    def lag_products(self, vectors: ComplexArray) -> ComplexArray:
        """The sum of vector[k + lag] x conj(vector[k]) over `vectors[vector, node]` and k."""
        spread = np.zeros((len(vectors), fft.next_fast_len(2 * self.lags.count)), complex)
        spread[:, slice(len(self.nodes)) if self.comb else self.indices] = vectors
        parts = fft.fft(spread, overwrite_x=True).view(float)
        powers = np.einsum("vk,vk->k", parts, parts)
        return fft.ifft(powers[0::2] + powers[1::2])[: self.lags.count]

    def offset_moves(self, values: ComplexArray, window: DelayWindow) -> ComplexArray:
        """What to add to `values[vector, node]` to shift them onto their nodes. It errs near the ends of each run."""
        moves = np.zeros_like(values)
        for offset in np.unique(self.offsets[self.offsets != 0]):
            moved = np.flatnonzero(self.offsets == offset)
            run = slice(moved[0], moved[-1] + 1)
            if len(moved) == run.stop - run.start:
                size, period = fft.next_fast_len(len(moved) + 16), 1 / self.lags.step
                delays = window.wrap(-np.arange(size) * period / size, period)
                shifted = fft.fft(values[:, run], size) * (np.exp(2j * np.pi * offset * delays) - 1)
                moves[:, run] = fft.ifft(shifted, overwrite_x=True)[:, : len(moved)]
        return moves

    def offset_errors(self, profile: Profile, weights: ComplexArray) -> ComplexArray:
        """How far the response that `weights[vector, node]` describe differs between each pilot and its node."""
        count, step = len(self.nodes), self.lags.step
        errors = np.zeros_like(weights)
        if self.offsets.any():
            size = fft.next_fast_len(2 * count)
            spectra = fft.fft(weights, size)
            at_nodes = profile.correlation(Lags(2 * count - 1, step, -(count - 1) * step))
            for offset in np.unique(self.offsets[self.offsets != 0]):
                at_pilots = profile.correlation(Lags(2 * count - 1, step, int(offset) - (count - 1) * step))
                moved = np.flatnonzero(self.offsets == offset)
                errors[:, moved] = fft.ifft(spectra * fft.fft(at_pilots - at_nodes, size))[:, moved + count - 1]
        return errors


class _DenseInverse:
    def __init__(self, correlation: ComplexArray, indices: IntArray) -> None:
        self._lower = np.tril_indices(len(indices))
        self._lags, self._count = indices[self._lower[0]] - indices[self._lower[1]], len(correlation)
        matrix = np.zeros((len(indices), len(indices)), complex, order="F")
        matrix[self._lower] = correlation[self._lags]
        self._factor = linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
        self.log_det = 2 * float(np.log(self._factor.diagonal().real).sum())

    def solve(self, vectors: ComplexArray) -> ComplexArray:
        return linalg.cho_solve((self._factor, True), vectors.T, check_finite=False).T

    def lag_sums(self) -> ComplexArray:
        entries = linalg.lapack.zpotri(self._factor, lower=True)[0][self._lower]
        real, imaginary = (np.bincount(self._lags, part, self._count) for part in (entries.real, entries.imag))
        return real + 1j * imaginary


@dataclass(frozen=True)
class PilotSet:
    """Snapshots `values[snapshot, node]` with independent noise, and the antenna that each came from."""

    positions: Positions
    values: ComplexArray
    antennas: IntArray


def make_pilot_sets(subcarriers: IntArray, observed: ComplexArray) -> list[PilotSet]:
    """Arrange `observed[antenna, pilot]`, on those rising `subcarriers`, as pilot sets, the largest first."""
    pilot_sets: dict[bytes, PilotSet] = {}
    for positions, pilots in _arrangement((subcarriers - subcarriers[0]).astype(np.int64).tobytes()):
        values, antennas = np.where(positions.holes, 0j, observed[:, pilots]), np.arange(len(observed))
        if same := pilot_sets.get(positions.key):
            values, antennas = np.vstack([same.values, values]), np.r_[same.antennas, antennas]
        pilot_sets[positions.key] = PilotSet(positions, values, antennas)
    return sorted(pilot_sets.values(), key=lambda pilot_set: -pilot_set.values.size)


def select_antennas(pilot_sets: list[PilotSet], antennas: IntArray) -> list[PilotSet]:
    """The snapshots of those rising `antennas` alone, which are numbered from 0 again."""
    kept = [(pilot_set, np.isin(pilot_set.antennas, antennas)) for pilot_set in pilot_sets]
    return [
        replace(pilot_set, values=pilot_set.values[own], antennas=np.searchsorted(antennas, pilot_set.antennas[own]))
        for pilot_set, own in kept
        if own.any()
    ]


@lru_cache(maxsize=64)
def _arrangement(packed: bytes) -> list[tuple[Positions, IntArray]]:
    """The positions that serve these subcarriers, each with the pilot that goes to each node."""
    subcarriers = np.frombuffer(packed, np.int64)
    if comb := _as_comb(subcarriers):
        return [comb]
    bands = np.array_split(np.arange(len(subcarriers)), -(-len(subcarriers) // MAX_DENSE_PILOTS))
    return [
        (Positions(subcarriers[band] - subcarriers[band[0]], 0 * band, np.zeros(len(band), bool), comb=False), band)
        for band in bands
    ]


def _as_comb(subcarriers: IntArray) -> tuple[Positions, IntArray] | None:
    step = int(np.bincount(np.diff(subcarriers)).argmax())
    phase = int(np.bincount(subcarriers % step).argmax())
    reach = step // 3
    nodes = np.arange(phase - step if step - phase <= reach else phase, subcarriers[-1] + reach + 1, step)
    above = np.clip(np.searchsorted(subcarriers, nodes), 1, len(subcarriers) - 1)
    nearest = above - (nodes - subcarriers[above - 1] < subcarriers[above] - nodes)
    offsets = subcarriers[nearest] - nodes
    holes = abs(offsets) > reach
    inner = slice(int(holes.argmin()), len(holes) - int(holes[::-1].argmin()))
    nodes, nearest, offsets, holes = nodes[inner], nearest[inner], np.where(holes, 0, offsets)[inner], holes[inner]
    filled = np.count_nonzero(~holes)
    if filled < max(MIN_FILLED_NODES * len(nodes), MIN_USED_PILOTS * len(subcarriers), 2):
        return None
    if len(np.unique(offsets)) > MAX_OFFSETS:
        return None
    return Positions(nodes - nodes[0], offsets, holes, comb=True), nearest
