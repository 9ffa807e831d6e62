"""What antennas at given positions can tell of a direction."""

import math
from functools import cached_property

import numpy as np
import scipy.linalg

from sparsechan.arrays import BoolArray, FloatArray

FLAT = 0.05  # Radians of phase, rms. An array that is thinner than this in some direction has no extent there.
GRID_STEPS = (0.0, 0.4, 0.6, 0.6)  # Radians of phase, rms, for an array of each number of dimensions.
MOST_DIRECTIONS = 200_000
GRATING_LOBE = 0.98  # A second lobe as high as this cannot be told from the main one.
EXACT_LOBE = 1 - 1e-6
TWIN_MARGIN = 0.04  # In the length of the cosines: noise and scatter may push a path this far past its alias.
LEVEL = 1e-3  # An axis that rises less than this for each metre is horizontal.
ELEVATED = 3.0  # Standard errors from the horizon, from which a horizontal array's path is believed to be above it.
END_FIRE = "at half a wavelength's spacing, a path along the antennas' line looks the same from either end"


class Aperture:
    """Antennas at `positions[rx, 3]` in wavelengths. A direction is given by its cosines on `axes`, times `scales`.

    axes[axis, 3]   the array's principal axes: one for a line, two for a plane, else three
    rates[rx, axis]  the phase that each parameter gives
    """

    def __init__(self, positions: FloatArray) -> None:
        phases = 2 * np.pi * positions
        self._middle = phases.mean(axis=0)
        _, spreads, axes = np.linalg.svd(phases - self._middle, full_matrices=False)
        spreads /= math.sqrt(len(phases))
        kept = spreads > min(FLAT, max(spreads[0] / 2, 1e-9))
        self.axes, self.scales, self.rank = axes[kept], spreads[kept], int(kept.sum())
        self.rates = (phases - self._middle) @ self.axes.T / self.scales
        self._level = bool(np.all(abs(self.axes[:, 2]) < LEVEL))
        self._upright = self.rank == 1 and abs(self.axes[0, 2]) > 1 - LEVEL

    @cached_property
    def grid(self) -> FloatArray:
        """Parameters [axis, point] that cover every direction."""
        if self.rank < 3:
            return self._ball(1.0)
        count = self._checked(4 * np.pi * (self.scales[0] / GRID_STEPS[3]) ** 2) + 20
        heights, turns = (2 * np.arange(count) + 1) / count - 1, np.pi * (3 - math.sqrt(5)) * np.arange(count)
        return self.scales[:, None] * [*np.sqrt(1 - heights**2) * [np.cos(turns), np.sin(turns)], heights]

    @cached_property
    def grating_lobes(self) -> FloatArray:
        """The changes [axis, lobe] of the cosines that leave the antennas' phases nearly as they are."""
        if not self.rank:
            return np.zeros((0, 0))
        points = self._ball(2.0)
        points = points[:, abs(np.exp(1j * self.rates @ points).mean(axis=0)) > 0.75]
        for _ in range(3):
            steering = np.exp(1j * self.rates @ points)
            points = points - self.rates.T @ np.angle(steering * steering.mean(axis=0).conj()) / len(self.rates)
        points = points[:, (self._heights(points) > GRATING_LOBE) & (np.linalg.norm(points, axis=0) > 1)]
        near = np.linalg.norm(points[:, :, None] - points[:, None], axis=0) < 0.5 if points.size < 4000 else None
        points = points if near is None else points[:, ~np.tril(near, -1).any(axis=1)]
        return points / self.scales[:, None]

    def folded(self, parameters: FloatArray) -> FloatArray:
        """Of the directions that look exactly the same, take the nearest to broadside, or to the horizon."""
        choices, misses = self._aliases(parameters)
        return choices[:, np.arange(parameters.shape[1]), misses.argmin(axis=1)]

    def twins(self, parameters: FloatArray) -> FloatArray:
        """For each folded direction, an alias that is about as likely, as at a line's two ends; or else itself."""
        choices, misses = self._aliases(parameters)
        misses[:, 0] += TWIN_MARGIN
        return choices[:, np.arange(parameters.shape[1]), misses.argmin(axis=1)]

    def excess(self, parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        """By how much each direction's cosines are longer than one, and the gradient [axis, path] of that."""
        cosines = parameters / self.scales[:, None]
        lengths = np.maximum(np.linalg.norm(cosines, axis=0), 1e-12)
        return lengths - 1, cosines / lengths / self.scales[:, None]

    def of_unit_length(self, parameters: FloatArray, covariances: FloatArray) -> BoolArray:
        """Which paths' cosines are known to have a length of one, given their `covariances[path, axis, axis]`."""
        excess, gradients = self.excess(parameters)
        if not self._on_sphere or self.rank == 3:
            return np.full(len(excess), self.rank == 3)
        errors = np.sqrt(np.einsum("ap,pab,bp->p", gradients, covariances, gradients))
        return abs(excess) < ELEVATED * errors

    def angles(self, parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Azimuths and elevations, which are NaN where the array cannot tell."""
        unknown = np.full(parameters.shape[1], np.nan)
        if not self.rank:
            return unknown, unknown
        cosines, axes = parameters / self.scales[:, None], self.axes
        if self._upright:
            return unknown, np.arcsin(np.clip(cosines[0] * axes[0, 2], -1, 1))
        if self.rank == 1:  # Paths are taken to arrive along the ground.
            length = math.hypot(*axes[0, :2])
            cosines, axes = cosines / length, axes * [1, 1, 0] / length
        inside = axes.T @ (cosines / np.maximum(np.linalg.norm(cosines, axis=0), 1 if self.rank < 3 else 1e-12))
        across = np.sqrt(np.maximum(1 - np.sum(inside**2, axis=0), 0))
        x, y, z = inside + np.outer(self._front, across) if self.rank < 3 else inside
        return np.arctan2(y, x), unknown if self.rank == 1 else np.arctan2(z, np.hypot(x, y))

    def angle_errors(self, parameters: FloatArray, covariances: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The standard errors of `angles`. Steps of one error are taken, since slopes are infinite at end-fire."""
        variances, directions = np.linalg.eigh(covariances)
        angles, squares = np.array(self.angles(parameters)), np.zeros((2, parameters.shape[1]))
        for step in (directions * np.sqrt(np.maximum(variances, 0))[:, None]).T:
            step = step / np.maximum(np.linalg.norm(step / self.scales[:, None], axis=0), 1)
            moves = np.array([self.angles(parameters + sign * step) for sign in (1, -1)]) - angles
            moves = abs(np.angle(np.exp(1j * moves)))
            squares += np.where(moves.min(axis=0) > 1e-7, moves.mean(axis=0), moves.max(axis=0)) ** 2
        azimuths, elevations = np.where(np.isnan(angles), np.nan, np.sqrt(squares))
        return azimuths, elevations

    def phase_at_middle(self, parameters: FloatArray) -> FloatArray:
        """Of each path at the array's middle, against the origin of the positions."""
        cosines = parameters / self.scales[:, None]
        across = np.sqrt(np.maximum(1 - np.sum(cosines**2, axis=0), 0))
        return self.axes @ self._middle @ cosines + (self._front @ self._middle * across if 0 < self.rank < 3 else 0)

    def ambiguity(self, parameters: FloatArray) -> str:
        """What to say if the spacing lets two directions look the same, for any path or for those given."""
        lengths = np.linalg.norm(self.grating_lobes, axis=0)
        if not len(lengths) or lengths.min() > 2 * GRATING_LOBE:
            return END_FIRE if np.any(self.twins(parameters) != parameters) else ""
        step = lengths.min()
        spacing = f"the antennas are {1 / step:.2f} wavelengths apart, which is over a half, so "
        if self.rank > 1:
            x, y, z = np.round(self.axes.T @ self.grating_lobes[:, lengths.argmin()], 2) + 0.0
            return spacing + f"directions whose unit vectors differ by ±({x:g}, {y:g}, {z:g}) look the same"
        return spacing + (
            f"angles from broadside whose sines differ by {step:.2f} look the same: a path from beyond "
            f"±{math.degrees(math.asin(step / 2)):.0f}° is reported at its alias within that"
        )

    @property
    def _on_sphere(self) -> bool:
        return self.rank == 3 or (self.rank == 2 and self._level)

    @cached_property
    def _front(self) -> FloatArray:
        """The side from which paths are taken to come: the one towards +x, or else +y, or else up."""
        known = np.vstack([self.axes, [[0, 0, 1]]]) if self.rank == 1 else self.axes
        normal = scipy.linalg.null_space(known)[:, 0]
        return normal * np.sign(normal[np.argmax(abs(normal) > LEVEL)])

    def _aliases(self, parameters: FloatArray) -> tuple[FloatArray, FloatArray]:
        """choices[axis, path, alias], of which the first are the parameters themselves, and how unlikely each is."""
        lobes = self.grating_lobes * self.scales[:, None]
        lobes = np.hstack([np.zeros((self.rank, 1)), lobes[:, self._heights(lobes) > EXACT_LOBE]])
        choices = parameters[:, :, None] + lobes[:, None]
        lengths = np.linalg.norm(choices / self.scales[:, None, None], axis=0)
        return choices, abs(lengths - 1) if self._on_sphere else lengths

    def _heights(self, parameters: FloatArray) -> FloatArray:
        return abs(np.exp(1j * self.rates @ parameters).mean(axis=0))

    def _ball(self, radius: float) -> FloatArray:
        """A grid of the parameters whose cosines are no longer than `radius`, or only just."""
        if not self.rank:
            return np.zeros((0, 1))
        counts = np.ceil(radius * self.scales / GRID_STEPS[self.rank]).astype(int) + 1
        self._checked(math.prod(2.0 * counts / radius))
        lines = [np.linspace(-radius, radius, 2 * count + 1) for count in counts]
        cosines = np.reshape(np.meshgrid(*lines), (self.rank, -1))
        inner = np.maximum(abs(cosines) - radius / counts[:, None] / 2, 0)
        return self.scales[:, None] * cosines[:, np.linalg.norm(inner, axis=0) <= radius]

    def _checked(self, directions: float) -> int:
        if directions > MOST_DIRECTIONS or self.scales[0] > MOST_DIRECTIONS / 1000:
            raise ValueError(
                f"the antennas spread over about {self.scales[0] / np.pi:.0f} wavelengths, which is too many to "
                f"search; give the positions in metres and the frequency in hertz"
            )
        return int(directions)
