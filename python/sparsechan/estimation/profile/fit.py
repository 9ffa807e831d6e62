"""The most likely delay profile and noise levels for antennas that share their paths."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, special

from sparsechan.arrays import FloatArray
from sparsechan.estimation.profile.evidence import Evidence, Parts, Snapshots
from sparsechan.estimation.profile.looks import Look
from sparsechan.estimation.profile.model import PATH_WIDTHS, Layout, Profile
from sparsechan.estimation.profile.paths import births, deaths, esprit_paths

ROUNDS, WARM_ROUNDS = 9, 4
# The noise is taken to be at least this share of the signal, which keeps the covariance invertible.
MIN_NOISE_SHARE = 1e-7
# A part never falls below this share of the noise in one resolution cell, so that it can grow again.
MIN_PART_SHARE = 1e-4
# A diffuse part must show this many standard deviations more than noise would, or it fades. Half of the empty ones
# would otherwise keep some power by chance, and let noise through.
SCEPTICISM = 0.9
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
    snapshots        how many the fit rests on
    """

    profile: Profile
    noise: FloatArray
    gains: FloatArray
    shifts: FloatArray
    modes: Parts
    snapshots: int

    @property
    def total_modes(self) -> float:
        return float(self.modes.paths.sum() + self.modes.segments.sum())


class Fitter:
    """Improves a profile round by round. Each round costs one covariance inverse per look."""

    def __init__(self, looks: list[Look], layout: Layout, shifts: FloatArray, start: Profile | None = None) -> None:
        """Only the shape of `start` counts."""
        self.shifts = shifts
        self._powers = mean_powers(looks, len(shifts))
        self._least_noise = MIN_NOISE_SHARE * self._powers
        self.noise = np.clip(_noise_floor(looks, len(shifts)), self._least_noise, self._powers)
        self._least_part = MIN_PART_SHARE / max(len(look.positions.nodes) for look in looks)
        snr = max(float(np.mean(self._powers / self.noise)) - 1, 0.1)
        self.profile = Profile.flat(layout, snr) if start is None else start.scaled(snr / start.power)
        self.snapshots = [Snapshots(look, shifts, self.profile) for look in looks]
        self._warm = start is not None

    def run(self, align: bool = False) -> Fit:
        """Fit everything, and with `align` the antennas' timing too."""
        if not self._warm:
            for _ in range(2):
                self.profile = self._with_powers(self._look(move=True))
            self.profile = esprit_paths(self._look())
            if self.profile.path_powers.sum() > 0.99 * self.profile.power:
                for snapshots in self.snapshots:
                    snapshots.move_paths(self.profile)
        rounds = WARM_ROUNDS if self._warm else ROUNDS
        done, least, best = 0, np.inf, (self.profile, self.noise, self.shifts)
        while done < min(rounds, 2 * ROUNDS):
            evidence = self._look(move=done % 2 == 0 and done > 0)
            if (cost := _cost(evidence)) < least:
                least, best = cost, (self.profile, self.noise, self.shifts)
            grown = self._improve(evidence, search=done > 0)
            if align:
                # The paths' own step already moves all antennas together.
                steps = evidence.shift_steps()[0]
                self._move_shifts(steps - np.average(steps, weights=self._powers / self.noise))
            done += 1
            rounds = max(rounds, done + 3) if grown else rounds
        if _cost(evidence := self._look()) > least + RELAPSE:
            self.profile, self.noise, shifts = best
            self._move_shifts(shifts - self.shifts)
            evidence = self._look()
        return self._result(evidence)

    def align_only(self, rounds: int) -> None:
        """Fit the antennas' timing to the profile as it is."""
        for _ in range(rounds):
            self._move_shifts(self._look().shift_steps()[0])
            for snapshots in self.snapshots:
                snapshots.move_paths(self.profile)

    def _look(self, move: bool = False) -> Evidence:
        evidence = Evidence(self.snapshots, self.profile, self.noise)
        if move:
            for snapshots, view in zip(self.snapshots, evidence.views, strict=True):
                snapshots.move_to_nodes(view)
        return evidence

    def _move_shifts(self, steps: FloatArray) -> None:
        self.shifts = self.shifts + steps
        for snapshots in self.snapshots:
            snapshots.align(self.shifts)

    def _improve(self, evidence: Evidence, search: bool) -> bool:
        """Run one round, and say whether a path was born."""
        profile = self._with_powers(evidence)
        if len(profile.delays):
            profile = replace(profile, delays=profile.delays + evidence.delay_steps())
        if search:
            profile = deaths(evidence, profile)
        survivors = len(profile.delays)
        if search:
            profile = births(evidence, profile)
        seen, expected = evidence.noise_statistics()
        noise = np.clip(self.noise * seen / expected, self._least_noise, self._powers)
        self.profile = profile.scaled(float(np.average(self.noise / noise, weights=self._powers / self.noise)))
        self.noise = noise
        return len(profile.delays) > survivors

    def _with_powers(self, evidence: Evidence) -> Profile:
        """Scale each part by seen / expected. That crawls for parts under the noise, so theirs is raised to a power."""
        profile, (seen, expected), modes = evidence.profile, evidence.statistics, evidence.modes

        def updated(powers: FloatArray, ratio: FloatArray, taken: FloatArray, cells: FloatArray) -> FloatArray:
            haste = np.clip(0.6 * (cells + 1) / np.maximum(taken, 1e-9), 1, 4)
            unproven = (cells > 0) * np.maximum(1 - taken / (cells + 1), 0)
            doubt = SCEPTICISM * unproven / (evidence.count * (cells + 1)) ** 0.5
            factor = np.clip(ratio / (1 + doubt), 1e-4, 1e4)
            return np.maximum(powers * factor * np.clip(factor ** (haste - 1), 0.1, 4), self._least_part)

        segment_cells = profile.layout.segments[1] / profile.layout.cell
        with np.errstate(over="ignore"):
            paths = updated(profile.path_powers, seen.paths / expected.paths, modes.paths, PATH_WIDTHS)
            segments = updated(profile.segment_powers, seen.segments / expected.segments, modes.segments, segment_cells)
        most = 100 * float(np.max(self._powers / self.noise))
        return replace(profile, path_powers=np.minimum(paths, most), segment_powers=np.minimum(segments, most))

    def _result(self, evidence: Evidence) -> Fit:
        freedom = evidence.noise_statistics()[1]
        noise = _drawn_together(self.noise, 1 / freedom)
        signal = np.maximum(self._powers - self.noise, 0.05 * self._powers / freedom**0.5)
        gains = signal / noise / max(float(np.mean(signal / self.noise)), 0.3 * self.profile.power)
        return Fit(self.profile, noise, gains, self.shifts, evidence.modes, evidence.count)


def _cost(evidence: Evidence) -> float:
    return float(evidence.costs().sum()) + RELAPSE * len(evidence.profile.delays)


def mean_powers(looks: list[Look], antennas: int) -> FloatArray:
    """Each antenna's mean squared value."""
    total, count = np.zeros((2, antennas))
    for look in looks:
        total += np.bincount(look.antennas, np.linalg.norm(look.values, axis=1) ** 2, antennas)
        count += np.bincount(look.antennas, minlength=antennas) * np.count_nonzero(~look.positions.holes)
    return total / count


def delay_spectra(look: Look, antennas: int, size: int) -> FloatArray:
    """Each antenna's mean periodogram [antenna, delay] over one period, in which noise keeps its variance."""
    lags, indices = look.positions.lags, look.positions.indices
    taper = np.sin(np.pi * (indices + 1) / (lags.count + 1)) ** 2
    spread = np.zeros((len(look.values), size), complex)
    spread[:, indices] = look.values * (taper / np.linalg.norm(taper))
    members = np.equal.outer(np.arange(antennas), look.antennas)
    return members @ abs(fft.ifft(spread, norm="forward")) ** 2 / np.maximum(members.sum(axis=1), 1)[:, None]


def _noise_floor(looks: list[Look], antennas: int, share: float = 0.2) -> FloatArray:
    """A first guess at each antenna's noise, from the quietest `share` of delays."""
    look = looks[0]
    spectra = delay_spectra(look, antennas, fft.next_fast_len(look.positions.lags.count))
    counts = np.bincount(look.antennas, minlength=antennas)
    floor = np.quantile(spectra, share, axis=1) * counts / special.gammaincinv(np.maximum(counts, 1), share)
    return np.where(counts > 0, floor, np.inf)


def _drawn_together(noise: FloatArray, log_variances: FloatArray) -> FloatArray:
    """Shrink noise levels toward their mean as far as chance explains their differences (empirical Bayes)."""
    logs = np.log(noise)
    between = max(float(logs.var() - log_variances.mean()), 0)
    common = np.log(np.mean(noise)) if between < 1 else logs.mean()
    return np.exp(common + (logs - common) * between / (between + log_variances))
