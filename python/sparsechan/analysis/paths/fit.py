"""The least-squares fit of paths to responses over time, antennas and subcarriers.

A path is the product of one complex exponential along each of those axes, so every inner product between two paths is
a product of three small ones. Gains are solved for, and the rest is found by Levenberg-Marquardt steps (variable
projection). A parameter's unit is the change that turns the response by one radian, root mean square.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray

CELL = 2 * np.pi / np.sqrt(12)  # A resolution cell of evenly spread samples, in the parameters' unit.
LONGEST_STEP = CELL / 3  # Beyond this, an exponential is far from its tangent.
FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 1e-3, 1e-9, 1e3
RIDGES = {8: 1e-5, 16: 1e-12}  # By the values' size in bytes. Two paths in one place would make the equations singular.


class Block(NamedTuple):
    """values[look, time, rx, carrier]. Each look has gains of its own; all lack the same values, which are zero."""

    values: ComplexArray
    present: BoolArray | None = None


def blocks_of(values: ComplexArray) -> tuple[list[Block], IntArray]:
    """Group the looks of `values[look, time, rx, carrier]` by where they are NaN. Also gives the looks' new order."""
    present = np.isfinite(values)
    if present.all():
        return [Block(np.ascontiguousarray(values))], np.arange(len(values))
    groups: dict[bytes, list[int]] = {}
    for look in np.flatnonzero(present.any(axis=(1, 2, 3))):
        groups.setdefault(present[look].tobytes(), []).append(look)
    blocks = [Block(np.where(present[own], values[own], 0), present[own[0]]) for own in groups.values()]
    return blocks, np.concatenate(list(groups.values()))


class Model:
    """The `blocks` to be fitted, and the `rates[sample, parameter]` of phase along time, antennas and subcarriers."""

    def __init__(self, blocks: Sequence[Block], rates: Sequence[FloatArray]) -> None:
        self.blocks, self.rates, self.kind = blocks, rates, blocks[0].values.dtype
        self.ridge = RIDGES[self.kind.itemsize]
        self.looks = sum(len(block.values) for block in blocks)
        self.sizes = [block.values[0].size if block.present is None else int(block.present.sum()) for block in blocks]
        self.count = sum(size * len(block.values) for size, block in zip(self.sizes, blocks, strict=True))
        self.energy = sum(float(np.sum(block.values.real**2 + block.values.imag**2)) for block in blocks)
        ends = np.cumsum([own.shape[1] for own in rates])
        self.rows = [slice(end - own.shape[1], end) for end, own in zip(ends, rates, strict=True)]
        self.dimensions = int(ends[-1])
        self._factors = [np.column_stack([np.ones(len(own)), 1j * own]).astype(self.kind) for own in rates]
        # Which factor of each axis goes into a path itself, and into its derivative by each parameter.
        self._slots = [np.zeros(1 + self.dimensions, int) for _ in rates]
        for slots, rows in zip(self._slots, self.rows, strict=True):
            slots[1:][rows] = 1 + np.arange(rows.stop - rows.start)

    def atoms(self, parameters: FloatArray) -> list[ComplexArray]:
        """Each axis's exponentials [sample, path], for `parameters[parameter, path]`."""
        atoms = []
        for rates, rows in zip(self.rates, self.rows, strict=True):
            own = np.empty((len(rates), parameters.shape[1]), self.kind)
            phases = (rates @ parameters[rows]).astype(own.real.dtype)
            own.real, own.imag = np.cos(phases), np.sin(phases)  # In single precision, ten times as fast as exp.
            atoms.append(own)
        return atoms

    def fit(self, parameters: FloatArray) -> "Fit":
        """Solve for the gains of those paths."""
        paths, atoms = parameters.shape[1], self.atoms(parameters)
        if not paths:
            return Fit(self, parameters, atoms, [], self.energy)
        pairs = zip(self._factors, atoms, strict=True)
        stacks = [(factors[:, :, None] * own[:, None]).reshape(len(own), -1) for factors, own in pairs]
        picks = [(slots[:, None] * paths + np.arange(paths)).ravel() for slots in self._slots]
        outer = (stacks[0][:, None, picks[0]] * stacks[1][:, picks[1]]).reshape(-1, len(picks[0]))
        solved, cost = [], self.energy
        for (values, present), size in zip(self.blocks, self.sizes, strict=True):
            along = values.reshape(-1, values.shape[3]) @ stacks[2].conj()
            products = outer.conj().T @ along.reshape(len(values), len(outer), -1)
            matched = products[:, np.arange(len(picks[2])), picks[2]].T.astype(complex)
            if present is None:
                grams = [_gram(own).take(pick, 0).take(pick, 1) for own, pick in zip(stacks, picks, strict=True)]
                gram = grams[0] * grams[1] * grams[2]
            else:
                gram = sum(
                    _gram(outer[rows]) * _gram(stacks[2][columns])[picks[2]][:, picks[2]]
                    for rows, columns in self._patterns[id(present)]
                )
            gram = gram.astype(complex, copy=False)
            inverse = np.linalg.inv(gram[:paths, :paths] + self.ridge * size * np.eye(paths))
            gains = inverse @ matched[:paths]
            errors = matched - gram[:, :paths] @ gains
            # The second term is zero but for rounding, which is large where paths nearly coincide.
            cost -= np.vdot(gains, matched[:paths] + errors[:paths]).real
            solved.append(_Solved(gram, inverse, gains, errors[paths:]))
        return Fit(self, parameters, atoms, solved, max(cost, self.energy * 1e-15))

    @cached_property
    def _patterns(self) -> dict[int, list[tuple[list[int], BoolArray]]]:
        """For each block's mask: the rows of [time and rx] that have the same subcarriers, and those subcarriers."""
        patterns = {}
        for _, present in self.blocks:
            if present is not None:
                groups: dict[bytes, tuple[list[int], BoolArray]] = {}
                for row, columns in enumerate(present.reshape(-1, present.shape[2])):
                    groups.setdefault(columns.tobytes(), ([], columns))[0].append(row)
                patterns[id(present)] = list(groups.values())
        return patterns


def _gram(columns: ComplexArray) -> ComplexArray:
    return columns.conj().T @ columns


class _Solved(NamedTuple):
    """One block's inner products of paths and derivatives, the paths' own inverted, gains[path, look], and the
    residual's products with the derivatives."""

    gram: ComplexArray
    inverse: ComplexArray
    gains: ComplexArray
    slopes: ComplexArray


@dataclass(frozen=True)
class Fit:
    """Paths at `parameters[parameter, path]`, and the energy that they leave unexplained."""

    model: Model
    parameters: FloatArray
    atoms: list[ComplexArray]
    solved: list[_Solved]
    cost: float

    @property
    def paths(self) -> int:
        return self.parameters.shape[1]

    @property
    def freedom(self) -> float:
        """How many complex values' worth of noise the residual holds."""
        return self.model.count - self.paths * (self.model.looks + self.model.dimensions / 2)

    @cached_property
    def gains(self) -> ComplexArray:
        """[path, look]"""
        return np.hstack([own.gains for own in self.solved]) if self.paths else np.zeros((0, self.model.looks), complex)

    @cached_property
    def energies(self) -> FloatArray:
        """Of each path by itself."""
        return (abs(self.gains) ** 2).sum(axis=1) * (self.model.count / self.model.looks)

    def worths(self) -> FloatArray:
        """By how much the cost would rise without each path, if the others stayed in place."""
        return np.sum([np.sum(abs(own.gains) ** 2, axis=1) / own.inverse.diagonal().real for own in self.solved], 0)

    def likeness(self) -> FloatArray:
        """[path, path]: 0 for paths that are fully resolved and for a path with itself, up to 1 for the same place."""
        gram = abs(np.sum([own.gram[: self.paths, : self.paths] for own in self.solved], axis=0))
        return gram / gram[0, 0] * (1 - np.eye(self.paths))

    @cached_property
    def normal_equations(self) -> tuple[FloatArray, FloatArray]:
        """The Gauss-Newton matrix and vector for the flattened parameters, with the gains eliminated."""
        paths, size = self.paths, self.parameters.size
        matrix, vector = np.zeros((size, size)), np.zeros(size)
        for gram, inverse, gains, slopes in self.solved:
            across, tiled = gram[paths:, :paths], np.tile(gains, (self.model.dimensions, 1))
            matrix += ((gram[paths:, paths:] - across @ inverse @ across.conj().T) * (tiled.conj() @ tiled.T)).real
            vector += np.sum(tiled.conj() * slopes, axis=1).real
        return matrix, vector

    def predicted(self, gains: ComplexArray) -> ComplexArray:
        """The response[look, time, rx, carrier] that the paths give with `gains[path, look]`."""
        time, space, band = self.atoms
        outer = gains.T[:, None, None].astype(self.model.kind) * (time[:, None] * space)
        return (outer.reshape(-1, self.paths) @ band.T).reshape(*outer.shape[:3], len(band))

    @cached_property
    def residual(self) -> ComplexArray:
        """[look, time, rx, carrier], with zeros where values are missing."""
        parts = [block.values for block in self.model.blocks]
        for place, (own, (values, present)) in enumerate(zip(self.solved, self.model.blocks, strict=False)):
            left = values - self.predicted(own.gains)
            parts[place] = left if present is None else left * present
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def refined(self, tolerance: float, steps: int) -> "Fit":
        """Move the paths until a step promises to lower the cost by less than `tolerance`."""
        best, damping = self, FIRST_DAMPING
        for _ in range(steps if self.paths else 0):
            matrix, vector = best.normal_equations
            # Damping by a path's own energy holds back just those moves that its neighbours could make as well.
            scales = np.tile(best.energies + self.model.ridge * self.model.energy, self.model.dimensions)
            _, step, failed = scipy.linalg.lapack.dposv(matrix + np.diag(damping * scales), vector)
            if not failed:
                if step @ vector < tolerance and damping <= FIRST_DAMPING**2:
                    break
                trial = self.model.fit(best.parameters + step.clip(-LONGEST_STEP, LONGEST_STEP).reshape(-1, self.paths))
            if not failed and trial.cost < best.cost:
                gained, best, damping = best.cost - trial.cost, trial, max(damping / 30, LEAST_DAMPING)
                if gained < tolerance:
                    break
            elif (damping := max(30 * damping, FIRST_DAMPING)) > MOST_DAMPING or step @ vector < tolerance:
                break
        return best
