"""The most likely delay profile and noise levels for antennas that share their paths."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, special

from sparsechan.arrays import FloatArray
from sparsechan.estimation.profile.likelihood import Likelihood, Parts, Snapshots
from sparsechan.estimation.profile.model import PATH_WIDTHS, Layout, Profile
from sparsechan.estimation.profile.paths import births, deaths, esprit_paths
from sparsechan.estimation.profile.pilot_sets import PilotSet

ROUNDS, WARM_ROUNDS = 9, 4
# The noise is taken to be at least this share of the signal, which keeps the covariance invertible.
MIN_NOISE_SHARE = 1e-7
# A part never falls below this share of the noise in one resolution cell, so that it can grow again.
MIN_PART_SHARE = 1e-4
# A diffuse part must show this many standard deviations more than noise would, or it fades. Half of the empty ones
# would otherwise keep some power by chance, and let noise through.
DIFFUSE_DEVIATIONS = 0.9
# Births and deaths can lower the likelihood. The last round gives way to the best if it has lost this much in
# log-likelihood, with as much again charged for each path.
RELAPSE = 5.0


@dataclass(frozen=True)
class Fit:
    """A profile in units of the noise, as a mean over the antennas, and what differs between them.

    noise[antenna]   the variance of one value
    gains[antenna]   the factor on the profile's powers
    shifts[antenna]  how much later its paths arrive
    modes            how many dimensions of each part stand above the noise in one snapshot
    snapshots, pilots  how many snapshots the fit rests on, and their mean length
    """

    profile: Profile
    noise: FloatArray
    gains: FloatArray
    shifts: FloatArray
    modes: Parts
    snapshots: int
    pilots: float

    @property
    def total_modes(self) -> float:
        return float(self.modes.paths.sum() + self.modes.segments.sum())


class Fitter:
    """Improves a profile round by round. Each round costs one covariance inverse per pilot set."""

    def __init__(
        self, pilot_sets: list[PilotSet], layout: Layout, shifts: FloatArray, start: Profile | None = None
    ) -> None:
        """Only the shape of `start` counts."""
        self.shifts = shifts
        self._powers = mean_powers(pilot_sets, len(shifts))
        self._least_noise = MIN_NOISE_SHARE * self._powers
        self.noise = np.clip(_noise_floor(pilot_sets, len(shifts)), self._least_noise, self._powers)
        self._least_part = MIN_PART_SHARE / max(len(pilot_set.positions.nodes) for pilot_set in pilot_sets)
        snr = max(float(np.mean(self._powers / self.noise)) - 1, 0.1)
        self.profile = Profile.flat(layout, snr) if start is None else start.scaled(snr / start.power)
        self.snapshots = [Snapshots(pilot_set, shifts, self.profile) for pilot_set in pilot_sets]
        self._warm = start is not None

    def run(self, align: bool = False) -> Fit:
        """Fit everything, and with `align` the antennas' timing too."""
        if not self._warm:
            for _ in range(2):
                self.profile = self._with_powers(self._likelihood(move=True))
            self.profile = esprit_paths(self._likelihood())
            if self.profile.path_powers.sum() > 0.99 * self.profile.power:
                for snapshots in self.snapshots:
                    snapshots.move_paths(self.profile)
        rounds = WARM_ROUNDS if self._warm else ROUNDS
        done, least, best = 0, np.inf, (self.profile, self.noise, self.shifts)
        while done < min(rounds, 2 * ROUNDS):
            likelihood = self._likelihood(move=done % 2 == 0 and done > 0)
            if (cost := _cost(likelihood)) < least:
                least, best = cost, (self.profile, self.noise, self.shifts)
            grown = self._improve(likelihood, search=done > 0)
            if align:
                # The paths' own step already moves all antennas together.
                steps = likelihood.shift_steps()[0]
                self._move_shifts(steps - np.average(steps, weights=self._powers / self.noise))
            done += 1
            rounds = max(rounds, done + 3) if grown else rounds
        if _cost(likelihood := self._likelihood()) > least + RELAPSE:
            self.profile, self.noise, shifts = best
            self._move_shifts(shifts - self.shifts)
            likelihood = self._likelihood()
        return self._result(likelihood)

    def align_only(self, rounds: int) -> None:
        """Fit the antennas' timing to the profile as it is."""
        for _ in range(rounds):
            self._move_shifts(self._likelihood().shift_steps()[0])
            for snapshots in self.snapshots:
                snapshots.move_paths(self.profile)

    def _likelihood(self, move: bool = False) -> Likelihood:
        likelihood = Likelihood(self.snapshots, self.profile, self.noise)
        if move:
            for snapshots, factor in zip(self.snapshots, likelihood.factors, strict=True):
                snapshots.move_to_nodes(factor)
        return likelihood

    def _move_shifts(self, steps: FloatArray) -> None:
        self.shifts = self.shifts + steps
        for snapshots in self.snapshots:
            snapshots.align(self.shifts)

    def _improve(self, likelihood: Likelihood, search: bool) -> bool:
        """Run one round, and say whether a path was born."""
        profile = self._with_powers(likelihood)
        if len(profile.delays):
            profile = replace(profile, delays=profile.delays + likelihood.delay_steps())
        if search:
            profile = deaths(likelihood, profile)
        survivors = len(profile.delays)
        if search:
            profile = births(likelihood, profile)
        seen, expected = likelihood.noise_statistics()
        noise = np.clip(self.noise * seen / expected, self._least_noise, self._powers)
        self.profile = profile.scaled(float(np.average(self.noise / noise, weights=self._powers / self.noise)))
        self.noise = noise
        return len(profile.delays) > survivors

    def _with_powers(self, likelihood: Likelihood) -> Profile:
        """Scale each part by seen / expected. That crawls for parts under the noise, so theirs is raised to a power."""
        profile, (seen, expected), modes = likelihood.profile, likelihood.statistics, likelihood.modes

        def updated(powers: FloatArray, ratio: FloatArray, taken: FloatArray, cells: FloatArray) -> FloatArray:
            exponent = np.clip(0.6 * (cells + 1) / np.maximum(taken, 1e-9), 1, 4)
            unproven = (cells > 0) * np.maximum(1 - taken / (cells + 1), 0)
            margin = DIFFUSE_DEVIATIONS * unproven / (likelihood.count * (cells + 1)) ** 0.5
            factor = np.clip(ratio / (1 + margin), 1e-4, 1e4)
            return np.maximum(powers * factor * np.clip(factor ** (exponent - 1), 0.1, 4), self._least_part)

        segment_cells = profile.layout.segments[1] / profile.layout.cell
        with np.errstate(over="ignore"):
            paths = updated(profile.path_powers, seen.paths / expected.paths, modes.paths, PATH_WIDTHS)
            segments = updated(profile.segment_powers, seen.segments / expected.segments, modes.segments, segment_cells)
        most = 100 * float(np.max(self._powers / self.noise))
        return replace(profile, path_powers=np.minimum(paths, most), segment_powers=np.minimum(segments, most))

    def _result(self, likelihood: Likelihood) -> Fit:
        freedom = likelihood.noise_statistics()[1]
        noise = _drawn_together(self.noise, 1 / freedom)
        signal = np.maximum(self._powers - self.noise, 0.05 * self._powers / freedom**0.5)
        gains = signal / noise / max(float(np.mean(signal / self.noise)), 0.3 * self.profile.power)
        pilots = sum(factor.values.size for factor in likelihood.factors) / likelihood.count
        return Fit(self.profile, noise, gains, self.shifts, likelihood.modes, likelihood.count, pilots)


def _cost(likelihood: Likelihood) -> float:
    return float(likelihood.costs().sum()) + RELAPSE * len(likelihood.profile.delays)


def mean_powers(pilot_sets: list[PilotSet], antennas: int) -> FloatArray:
    """Each antenna's mean squared value."""
    total, count = np.zeros((2, antennas))
    for pilot_set in pilot_sets:
        total += np.bincount(pilot_set.antennas, np.linalg.norm(pilot_set.values, axis=1) ** 2, antennas)
        count += np.bincount(pilot_set.antennas, minlength=antennas) * np.count_nonzero(~pilot_set.positions.holes)
    return total / count


def delay_spectra(pilot_set: PilotSet, antennas: int, size: int) -> FloatArray:
    """Each antenna's mean periodogram [antenna, delay] over one period, in which noise keeps its variance."""
    lags, indices = pilot_set.positions.lags, pilot_set.positions.indices
    taper = np.sin(np.pi * (indices + 1) / (lags.count + 1)) ** 2
    spread = np.zeros((len(pilot_set.values), size), complex)
    spread[:, indices] = pilot_set.values * (taper / np.linalg.norm(taper))
    members = np.equal.outer(np.arange(antennas), pilot_set.antennas)
    return members @ abs(fft.ifft(spread, norm="forward")) ** 2 / np.maximum(members.sum(axis=1), 1)[:, None]


def _noise_floor(pilot_sets: list[PilotSet], antennas: int, share: float = 0.2) -> FloatArray:
    """A first guess at each antenna's noise, from the quietest `share` of delays."""
    pilot_set = pilot_sets[0]
    spectra = delay_spectra(pilot_set, antennas, fft.next_fast_len(pilot_set.positions.lags.count))
    counts = np.bincount(pilot_set.antennas, minlength=antennas)
    floor = np.quantile(spectra, share, axis=1) * counts / special.gammaincinv(np.maximum(counts, 1), share)
    return np.where(counts > 0, floor, np.inf)


def _drawn_together(noise: FloatArray, log_variances: FloatArray) -> FloatArray:
    """Shrink noise levels toward their mean as far as chance explains their differences (empirical Bayes)."""
    logs = np.log(noise)
    between = max(float(logs.var() - log_variances.mean()), 0)
    common = np.log(np.mean(noise)) if between < 1 else logs.mean()
    return np.exp(common + (logs - common) * between / (between + log_variances))
