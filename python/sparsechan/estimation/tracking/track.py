"""One antenna's channels from one lane: the modes' recent gains, and the filter that smooths them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.estimation.tracking.basis import Basis
from sparsechan.estimation.tracking.doppler import Doppler, Series
from sparsechan.estimation.tracking.monitor import Fit, Monitor, Verdict
from sparsechan.estimation.tracking.schedule import Lane, Plan
from sparsechan.estimation.tracking.smoothers import CoupledSmoother, SeparateSmoother, Smoother, TimeShapes

# How many slots, and how many of their strongest series, the Doppler spectrum is learned from.
DOPPLER_SLOTS, DOPPLER_SERIES = 64, 12
MAX_FILTERS = 32
# Filters are made again when the noise has moved by this factor.
NOISE_TOLERANCE = 1.25
# A link that has faded just now is taken to keep this share of its antenna's mean power.
MIN_LINK_SHARE = 0.25
MAX_MODE_SNR = 1e10
# A step is placed at the first jump that has this share of the largest.
JUMP_SHARE = 0.8


@dataclass(frozen=True)
class _Filter:
    """A smoother with its weights[symbol, row], the response's errors[tx, symbol], and each slot's expected misfit."""

    smoother: Smoother
    weights: ComplexArray
    errors: FloatArray
    misfits: list[float]


class Smoothed(NamedTuple):
    """A batch's gains[tx, row, mode], weights[symbol, row] and errors[tx, symbol], and how well its slots fit."""

    gains: ComplexArray
    weights: ComplexArray
    errors: FloatArray
    fit: Fit


class Track:
    """Holds `series[slot, tx, mode]` with the common `phases[slot]` undone. Those from `start` to `count` apply."""

    def __init__(self, lane: Lane, basis: Basis, doppler: Doppler, longest_batch: int) -> None:
        self.lane, self.basis, self.doppler = lane, basis, doppler
        self.monitor = Monitor(basis, len(lane.transmitters))
        self.memory = max(lane.memory, longest_batch + lane.memory // 2)
        self.kept = max(self.memory, DOPPLER_SLOTS)
        capacity = 4 * self.kept
        self.series = np.zeros((capacity, len(lane.transmitters), len(basis.powers)), np.complex64)
        self.times, self.rows = np.zeros(capacity, np.int64), np.zeros(capacity, np.int32)
        self.phases = np.zeros(capacity)
        self.start = self.count = 0
        self.levels = np.ones(len(lane.transmitters))
        self._anchors = np.zeros((capacity, 0 if basis.couplings is None else lane.continual.shape[1]), complex)
        self._anchor_weights = np.sqrt(basis.powers / (1 + basis.powers)).astype(np.float32)
        self._filters: dict[bytes, _Filter] = {}
        self._filter_noise = 1.0

    @property
    def signal_power(self) -> FloatArray:
        """Each transmit antenna's, as a mean over the carriers."""
        return self.levels * self.basis.power

    def measure(self, pilots: ComplexArray, picks: IntArray, rows: IntArray, learned: bool = False) -> list[Verdict]:
        """Project `pilots[picks]` and judge them. `accept` then adds those that are to be used."""
        if self.count + len(picks) > len(self.times):
            dropped = self.count - self.kept
            for array in (self.series, self.times, self.rows, self.phases, self._anchors):
                array[: self.kept] = array[dropped : self.count]
            self.start, self.count = max(self.start - dropped, 0), self.kept
        new = slice(self.count, self.count + len(picks))
        figures = self.basis.projector.project(
            pilots, picks, rows, self.series[new], self.monitor.room_for_spectra(len(picks))
        )
        self.rows[new] = rows
        if self._anchors.shape[1]:
            self._anchors[new] = self._continual_pilots(pilots, picks, rows)
        return self.monitor.calibrate(figures, rows) if learned else self.monitor.judge(figures, rows)

    def accept(self, times: IntArray, usable: list[bool] | None) -> bool:
        """Add the slots just measured, or the `usable` ones, and say whether a weak path has shown in them."""
        if usable is not None:
            kept = np.flatnonzero(usable)
            times = times[kept]
            for array in (self.series, self.rows, self._anchors):
                array[self.count : self.count + len(kept)] = array[self.count + kept]
        first, self.count = self.count, self.count + len(times)
        self.times[first : self.count] = times
        self._turn(first)
        return self.monitor.drifted()

    def forget_before(self, time: int) -> None:
        self.start = max(self.start, int(np.searchsorted(self.times[: self.count], time)))

    def forget_from(self, time: int) -> None:
        self.count = max(self.start, int(np.searchsorted(self.times[: self.count], time)))

    def set_doppler(self, doppler: Doppler) -> None:
        used = slice(self.start, self.count)
        self.series[used] *= np.exp(1j * self.phases[used])[:, None, None]
        self.doppler = doppler
        self._turn(self.start)
        self._filters.clear()

    def measure_levels(self, tolerance: float = 1.0) -> FloatArray:
        """Return each link's recent power over that of the basis. Filter for it if that is off by over `tolerance`."""
        if self.count == self.start:
            return self.levels
        used = slice(max(self.start, self.count - self.kept), self.count)
        rows, gains = self.rows[used], self.series[used].view(np.float32).astype(float)
        noise = self.monitor.noise * self.basis.ranks[rows].sum() / len(self.levels)
        energies = np.maximum(np.einsum("stm,stm->t", gains, gains) - noise, 0.3 * (noise * self.monitor.noise) ** 0.5)
        recent = energies / (self.basis.powers.sum() * (self.basis.scales[rows] ** 2).sum())
        levels = np.maximum(recent, MIN_LINK_SHARE * recent.mean())
        if np.any(abs(np.log(levels / self.levels)) > np.log(tolerance)):
            self.levels = levels
            self._filters.clear()
        return recent

    def doppler_series(self, since: int) -> list[Series]:
        """The strongest gains from the time `since` on, as `learn_doppler` takes them."""
        first = max(self.start, self.count - DOPPLER_SLOTS, int(np.searchsorted(self.times[: self.count], since)))
        used = slice(first, self.count)
        rows, times = self.rows[used], self.times[used]
        raw = self.series[used] * np.exp(1j * self.phases[used])[:, None, None]
        phases = self._common_phases(raw, used) if self._can_follow else None
        values = raw.reshape(len(raw), raw.shape[1] * raw.shape[2]) / self.monitor.noise**0.5
        kinds = self._kinds(rows)
        found = []
        for kind in np.argsort(-np.bincount(kinds), kind="stable")[:4]:
            own = kinds == kind
            strongest = np.argsort(-np.linalg.norm(values[own], axis=0))[:DOPPLER_SERIES]
            strongest = strongest[values[own][:, strongest].any(axis=0)]
            scales = self.basis.scales[rows[own]].astype(float)
            if len(strongest):
                found.append(
                    Series(times[own], scales, values[own][:, strongest], None if phases is None else phases[own])
                )
        return found

    def smooth(self, plan: Plan, start: int, new: int) -> Smoothed:
        """Estimate the symbols of a batch that begins at the time `start`, and check the `new` slots against it."""
        used = slice(max(self.start, self.count - self.memory), self.count)
        if not 1 / NOISE_TOLERANCE < self.monitor.noise / self._filter_noise < NOISE_TOLERANCE:
            self._filters.clear()
        if self.count == self.start:
            gains = np.zeros((len(self.levels), 1, len(self.basis.powers)), np.complex64)
            errors = np.repeat(self.signal_power[:, None], len(plan.times), axis=1)
            return Smoothed(gains, np.zeros((len(plan.times), 1), np.complex64), errors, Fit.GOOD)
        times, rows = self.times[used] - start, self.rows[used]
        key = times.tobytes() + self.lane.kinds.take(rows).tobytes() + plan.key
        made = self._filters.get(key) or self._make_filter(key, times, rows, plan.times)
        checked = min(new + 2, len(times)) if new else 0
        gains, misfit = made.smoother.apply(self.series[used], checked)
        fit = self.monitor.judge_fit(sum(misfit.tolist()), sum(made.misfits[-checked:])) if checked else Fit.GOOD
        weights = made.weights
        if self.doppler.centre or self.doppler.wander is not None:
            weights = weights * np.exp(1j * self._phases_at(plan.times, times, self.phases[used]))[:, None]
        return Smoothed(gains, weights, made.errors, fit)

    def calibrate(self) -> tuple[slice, ComplexArray, float]:
        """Smooth the slots in the filter's memory, and take their misfit as normal.

        Returns where they are, their smoothed gains [tx, slot, mode], and how many dimensions the fit took.
        """
        used = slice(max(self.start, self.count - self.memory), self.count)
        times = self.times[used] - self.times[self.count - 1]
        smoother = self._smoother(times, self.rows[used], times)
        gains, misfit = smoother.apply(self.series[used], len(times))
        self.monitor.calibrate_fit(misfit, self._misfits(smoother, self.rows[used]))
        return used, (smoother.weights @ gains) * np.exp(1j * self.phases[used])[:, None], smoother.freedom

    def jump_time(self, new: int) -> int:
        """The time of the first of the `new` slots that differs greatly from the last one it can be compared with."""
        first, jumps = max(self.count - new, self.start), []
        kinds = self._kinds(self.rows[: self.count])
        gains = self.series[: self.count] / self.basis.scales[self.rows[: self.count], None, None]
        for slot in range(first, self.count):
            alike = self.start + np.flatnonzero(kinds[self.start : slot] == kinds[slot])
            if len(alike):
                jumps.append(np.linalg.norm(gains[slot] - gains[alike[-1]]))
            else:  # Slots of different kinds can be compared in strength alone.
                jumps.append(abs(np.linalg.norm(gains[slot]) - np.linalg.norm(gains[max(slot - 1, self.start)])))
        return int(self.times[first + np.argmax(np.array(jumps) >= JUMP_SHARE * max(jumps))])

    def _kinds(self, rows: IntArray) -> IntArray:
        """Equal for the rows whose gains measure the same thing."""
        return self.lane.kinds[rows] if self.basis.couplings is not None else 0 * rows

    def _misfits(self, smoother: Smoother, rows: IntArray) -> FloatArray:
        """The energy that noise of unit variance leaves beyond the fit in each slot."""
        ranks = self.basis.ranks[rows]
        return np.maximum(ranks - smoother.absorbed, 0.1 * ranks + 0.01)

    def _smoother(self, times: IntArray, rows: IntArray, wanted: IntArray) -> Smoother:
        self._filter_noise = self._filter_noise if self._filters else self.monitor.noise
        powers = np.minimum(np.outer(self.levels / self._filter_noise, self.basis.powers), MAX_MODE_SNR)
        scales = self.basis.scales[rows]
        shapes = TimeShapes.of(self.doppler.spectrum, times, scales, wanted, powers.max())
        if self.basis.couplings is None:
            return SeparateSmoother(shapes, powers)
        return CoupledSmoother(shapes, powers, scales, self.basis.couplings, self.lane.pattern_of[:, rows])

    def _make_filter(self, key: bytes, times: IntArray, rows: IntArray, wanted: IntArray) -> _Filter:
        if len(self._filters) >= MAX_FILTERS:
            self._filters.clear()
        smoother = self._smoother(times, rows, wanted)
        errors = smoother.errors @ self.basis.sizes * self._filter_noise + self.levels[:, None] * self.basis.left.mean()
        if self.doppler.wander is not None:
            errors += np.outer(self.signal_power, self._phase_variances(times, wanted))
        weights, misfits = smoother.weights.astype(np.complex64), self._misfits(smoother, rows).tolist()
        made = self._filters[key] = _Filter(smoother, weights, errors.astype(np.float32), misfits)
        return made

    def _phase_variances(self, times: IntArray, wanted: IntArray) -> FloatArray:
        """A random walk's variance between and beyond the slots that measure it, and that of those measurements."""
        after = np.searchsorted(times, wanted)
        since = np.where(after > 0, wanted - times[np.maximum(after - 1, 0)], np.inf)
        until = np.where(after < len(times), times[np.minimum(after, len(times) - 1)] - wanted, np.inf)
        measured = 0.5 * self._filter_noise / (self.levels.sum() * self.basis.powers.sum())
        return np.minimum(measured + (self.doppler.wander or 0) / (1 / since + 1 / np.maximum(until, 1e-9)), 2)

    @property
    def _can_follow(self) -> bool:
        return self.basis.couplings is None or self._anchors.shape[1] > 0

    def _turn(self, first: int) -> None:
        """Undo the common phase of the slots from `first` on."""
        new = slice(first, self.count)
        if self.doppler.wander is not None and self._can_follow and self.count > first:
            linked = slice(max(first - 1, self.start), self.count)
            raw = self.series[linked].copy()
            known = self.phases[linked.start] if linked.start < first else 0.0
            raw[0] *= np.exp(1j * known)
            self.phases[linked] = known + self._common_phases(raw, linked)
        elif self.doppler.centre:
            self.phases[new] = 2 * np.pi * self.doppler.centre * self.times[new]
        else:
            self.phases[new] = 0
            return
        self.series[new] *= np.exp(-1j * self.phases[new])[:, None, None]

    def _common_phases(self, raw: ComplexArray, slots: slice) -> FloatArray:
        """Each slot's phase against the first, summed from the turns between neighbours."""
        size = raw.shape[1] * raw.shape[2]
        anchors = (
            (raw * self._anchor_weights).reshape(-1, size) if self.basis.couplings is None else self._anchors[slots]
        )
        phases = np.zeros(len(anchors))
        np.cumsum(np.angle(np.einsum("sn,sn->s", anchors[:-1].conj(), anchors[1:])), out=phases[1:])
        return phases

    def _phases_at(self, wanted: IntArray, times: IntArray, phases: FloatArray) -> FloatArray:
        drift = 2 * np.pi * self.doppler.centre
        return np.interp(wanted, times, phases - drift * times) + drift * wanted

    def _continual_pilots(self, pilots: ComplexArray, picks: IntArray, rows: IntArray) -> ComplexArray:
        values = pilots[picks[:, None], self.lane.continual[rows]]
        return np.where(np.isfinite(values), values, 0)
