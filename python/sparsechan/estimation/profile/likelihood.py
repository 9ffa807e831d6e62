"""What the pilots say of a profile: its likelihood, and the slopes that improve it.

With R the covariance under the profile and y a whitened snapshot, all follows from the weights R⁻¹y. For a part with
covariance C, `seen` is the sum of (R⁻¹y)ᴴ C (R⁻¹y) over the snapshots, and `expected` that of tr(R⁻¹C). They are equal
when the part has the most likely power.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.estimation.profile.model import Profile, fixed_shapes, turns
from sparsechan.estimation.profile.pilot_sets import PilotSet

SCAN_POINTS_PER_CELL = 6
# Newton steps on delays are cut to this many cells, within which the likelihood is near its quadratic.
MAX_STEP_CELLS = 0.25


class Snapshots:
    """A pilot set's values with each antenna's timing undone, moved onto the nodes as well as the profile allows."""

    def __init__(self, pilot_set: PilotSet, shifts: FloatArray, profile: Profile) -> None:
        self.pilot_set, self.positions, self.antennas, self._window = (
            pilot_set,
            pilot_set.positions,
            pilot_set.antennas,
            profile.layout.window,
        )
        self.align(shifts)
        self.move_paths(profile)

    def move_paths(self, profile: Profile) -> None:
        """A first move onto the nodes: exact for the paths, as least squares finds them at the true positions."""
        positions, self._moves = self.positions, np.zeros_like(self._aligned)
        if not positions.exact:
            offsets, offset_of = np.unique(positions.offsets, return_inverse=True)
            delays, powers = profile.path_points()
            at_nodes = turns(delays, positions.lags)
            at_pilots = at_nodes * np.exp(-2j * np.pi * np.outer(delays, offsets))[:, offset_of]
            at_pilots[:, positions.holes] = 0
            gram = at_pilots.conj() @ at_pilots.T + np.diag(1 / powers)
            gains = np.linalg.solve(gram, at_pilots.conj() @ self._aligned.T).T
            rest = self._aligned - gains @ at_pilots
            self._moves = gains @ (at_nodes - at_pilots) + positions.offset_moves(rest, self._window)

    def align(self, shifts: FloatArray) -> None:
        self._aligned = self.pilot_set.values
        if shifts.any():
            subcarriers = self.positions.nodes + self.positions.offsets - self.positions.nodes[-1] / 2
            self._aligned = self._aligned * np.exp(2j * np.pi * np.outer(shifts, subcarriers))[self.antennas]

    def whitened(self, noise: FloatArray) -> ComplexArray:
        return (self._aligned + self._moves) * (1 / np.sqrt(noise))[self.antennas, None]

    def move_to_nodes(self, factor: "Factor") -> None:
        """Move what the profile explains exactly, and the rest as any signal in the window. Fill the holes."""
        if not self.positions.exact:
            holes, scale = self.positions.holes, np.sqrt(factor.noise)[self.antennas, None]
            filled = self._moves[:, holes] - scale * factor.weights[:, holes] * len(holes) / factor.lag_sums[0].real
            errors = self.positions.offset_errors(factor.profile, factor.weights) * scale
            rest = self._aligned - (factor.values - factor.weights) * scale - errors
            self._moves = self.positions.offset_moves(rest, self._window) - errors
            self._moves[:, holes] = filled


class Factor:
    """One pilot set under one profile."""

    def __init__(self, snapshots: Snapshots, profile: Profile, noise: FloatArray) -> None:
        self.positions, self.antennas, self.profile, self.noise = (
            snapshots.positions,
            snapshots.antennas,
            profile,
            noise,
        )
        self.values = snapshots.whitened(noise)
        self.inverse = self.positions.inverse(profile)
        self.weights = self.inverse.solve(self.values)

    @cached_property
    def lag_sums(self) -> ComplexArray:
        return self.inverse.lag_sums()

    @cached_property
    def lag_statistics(self) -> ComplexArray:
        """[seen or expected, lag], such that a part's figure is Re(sum of this x conj(its correlation))."""
        both = 2 * np.array([self.positions.lag_products(self.weights), len(self.values) * self.lag_sums])
        both[:, 0] /= 2
        return both

    @cached_property
    def path_turns(self) -> ComplexArray:
        return turns(self.profile.delays, self.positions.lags)

    @cached_property
    def ramp(self) -> FloatArray:
        """The phase, at each node, of a unit delay about the middle of the band."""
        return 2 * np.pi * (self.positions.nodes - self.positions.nodes[-1] / 2)

    def per_antenna(self, figures: FloatArray) -> FloatArray:
        return np.bincount(self.antennas, np.broadcast_to(figures, len(self.antennas)), len(self.noise))


@dataclass(frozen=True)
class Parts:
    """A figure for each of a profile's parts: paths[path, part] and segments[segment]."""

    paths: FloatArray
    segments: FloatArray


def _row_products(a: ComplexArray, b: ComplexArray) -> FloatArray:
    return np.einsum("sk,sk->s", a.conj(), b).real


class Likelihood:
    """All pilot sets under one profile, with each antenna's `noise` variance."""

    def __init__(self, snapshots: list[Snapshots], profile: Profile, noise: FloatArray) -> None:
        self.profile, self.noise = profile, noise
        self.factors = [Factor(each, profile, noise) for each in snapshots]
        self.count = sum(len(factor.values) for factor in self.factors)

    def costs(self) -> FloatArray:
        """Each antenna's negative log-likelihood."""
        total = np.zeros(len(self.noise))
        for factor in self.factors:
            scale = len(factor.positions.nodes) * np.log(self.noise)[factor.antennas]
            total += factor.per_antenna(_row_products(factor.values, factor.weights) + factor.inverse.log_det + scale)
        return total

    def noise_statistics(self) -> tuple[FloatArray, FloatArray]:
        """Seen and expected for each antenna's noise. The second counts the values that hold noise alone."""
        seen, expected = np.zeros((2, len(self.noise)))
        for factor in self.factors:
            seen += factor.per_antenna(_row_products(factor.weights, factor.weights))
            expected += factor.per_antenna(factor.lag_sums[0].real * (1 - factor.positions.holes.mean()))
        return seen, expected

    @cached_property
    def statistics(self) -> tuple[Parts, Parts]:
        """Seen and expected for the profile's parts."""
        paths, segments = 0.0, 0.0
        for factor in self.factors:
            tapers, shapes = fixed_shapes(self.profile.layout, factor.positions.lags)
            conjugate = factor.lag_statistics.conj()
            paths += (conjugate[:, None] * factor.path_turns).real @ tapers.T
            segments += (conjugate @ shapes.T).real
        # Rounding can take a figure below zero where a path stands far above the noise.
        paths, segments = np.maximum(paths, 1e-300), np.maximum(segments, 1e-300)
        return Parts(paths[0], segments[0]), Parts(paths[1], segments[1])

    @cached_property
    def modes(self) -> Parts:
        """How many of a snapshot's dimensions each part takes from the noise."""
        expected = self.statistics[1]
        return Parts(
            self.profile.path_powers * expected.paths / self.count,
            self.profile.segment_powers * expected.segments / self.count,
        )

    @property
    def period(self) -> float:
        """The distance between delays that no pilot set can tell apart."""
        return 1 / int(np.gcd.reduce([factor.positions.lags.step for factor in self.factors]))

    def scan(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """A fine grid of delays over one period, with seen and expected for a new path at each."""
        step = round(1 / self.period)
        size = fft.next_fast_len(int(SCAN_POINTS_PER_CELL * self.period / self.profile.layout.cell) + 1)
        total = np.zeros((2, size), complex)
        for factor in self.factors:
            total[:, factor.positions.lags.values // step] += factor.lag_statistics
        seen, expected = np.maximum(fft.ifft(total, norm="forward").real, 1e-300)
        return self.profile.layout.window.wrap(np.arange(size) * self.period / size, self.period), seen, expected

    def delay_steps(self) -> FloatArray:
        """A damped Gauss-Newton step on all paths' delays at once, since close paths pull on each other."""
        profile, paths = self.profile, len(self.profile.delays)
        slope, curvature = np.zeros(paths), np.zeros((paths, paths))
        for factor in self.factors:
            lags = factor.positions.lags
            shapes = factor.path_turns * (profile.path_powers @ fixed_shapes(profile.layout, lags)[0])
            slope += (shapes @ ((factor.lag_statistics[0] - factor.lag_statistics[1]).conj() * lags.values)).imag
            steering = factor.path_turns[:, factor.positions.indices]
            gains = factor.weights @ steering.conj().T * profile.path_powers.sum(axis=1)
            tangents = steering * factor.ramp
            curvature += 2 * ((tangents.conj() @ factor.inverse.solve(tangents).T) * (gains.conj().T @ gains)).real
        limit = MAX_STEP_CELLS * profile.layout.cell
        curvature += np.diag(1e-3 * abs(curvature.diagonal()) + 1 / limit**2)
        return np.clip(np.linalg.solve(curvature, 2 * np.pi * slope), -limit, limit)

    def shift_steps(self) -> tuple[FloatArray, FloatArray]:
        """A Newton step on each antenna's timing, and the log-likelihood that it should gain."""
        slope, safe, exact = np.zeros((3, len(self.noise)))
        for factor in self.factors:
            tangents = factor.values * (1j * factor.ramp)
            slope += factor.per_antenna(_row_products(tangents, factor.weights))
            safe += factor.per_antenna(_row_products(tangents, factor.inverse.solve(tangents)))
            exact -= factor.per_antenna(_row_products(factor.values * factor.ramp**2, factor.weights))
        limit = MAX_STEP_CELLS * self.profile.layout.cell
        steps = np.clip(-slope / (np.maximum(safe + exact, 0.1 * abs(safe)) + 1 / limit**2), -limit, limit)
        return steps, -slope * steps
