"""How many paths there are: add the residual's peaks, move all paths together, and drop those that noise could make."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import gammainccinv

from sparsechan.analysis.paths.fit import CELL, Fit, Model
from sparsechan.analysis.paths.scan import Scan
from sparsechan.arrays import FloatArray

FALSE_PATH_RATE = 2e-3  # The share of fits to which noise adds a path.
GRID_SHARE = 0.4  # Of a path's worth, a peak may show this little: it lies off the grid, or a neighbour hides it.
PEAKS_AT_ONCE = 8
TOLERANCE = 2e-3  # Of the least worth of a path: a fit that gains less in a step has settled.
RIVALS = 0.3  # Paths that are more alike than this may be doing the work of one.
FRINGES = 3  # A peak and its two neighbours, which a grid cannot rank.
LEAST_FREEDOM = 0.3  # The share of the values that must be left for measuring the noise.

Until = Callable[[Fit], bool] | None


@dataclass(frozen=True)
class Limits:
    """What a search may return, and how hard it tries.

    weakest         a path's least share of the strongest one's power
    noise_variance  the least that the noise is taken to be
    likeness        of two paths that are more alike than this, from 0 to 1, only one is kept
    scans, steps    the most scans for new paths, and the most steps of each fit
    thorough        whether to fit again after dropping paths, and to try the best peak alone where several fail
    """

    paths: int
    weakest: float
    noise_variance: float = 0.0
    likeness: float = 0.9995
    scans: int = 100
    steps: int = 40
    thorough: bool = True


@lru_cache(maxsize=64)
def threshold(extents: tuple[float, ...], looks: int) -> float:
    """The energy, in noise variances, that noise's highest peak passes in FALSE_PATH_RATE of the searches.

    This is Rice's count of the peaks of a smooth random field, over those `extents` of its parameters.
    """
    level = float(looks)
    for _ in range(8):
        excess = (level - looks + 1) / math.sqrt(level)
        peaks = math.prod(1 + extent * max(excess, 1) / math.sqrt(math.pi) for extent in extents)
        level = float(gammainccinv(looks, FALSE_PATH_RATE / peaks))
    return level


class Search:
    def __init__(self, model: Model, scan: Scan, limits: Limits) -> None:
        self._model, self._scan, self._limits = model, scan, limits
        extents = scan.times.extent, *np.ptp(scan.directions, axis=1), scan.band.extent
        self._threshold = threshold(tuple(round(extent, 1) for extent in extents), model.looks)
        room = (1 - LEAST_FREEDOM) * model.count / (model.looks + model.dimensions / 2)
        self.most = min(limits.paths, int(room)) if model.dimensions else 1

    def run(self, start: FloatArray | None = None, until: Until = None) -> Fit:
        """Find the paths, from those at the parameters `start` on, and stop at a fit that `until` takes."""
        model, fringes = self._model, self._limits.thorough and self._scan.has_fringes
        start = np.zeros((model.dimensions, 0)) if start is None else start[:, : self.most]
        best = self._settled(start) if self._limits.thorough else model.fit(start)
        for _ in range(self._limits.scans):
            # One more than is wanted may come in, and take the place of a weaker one.
            room = min(self.most - best.paths + (self.most == self._limits.paths), 1 if fringes else PEAKS_AT_ONCE)
            least, noises = GRID_SHARE * self._least_worth(best), GRID_SHARE * self._threshold
            peaks = self._scan.peaks(best.residual, model.count, least, noises, room)
            if not peaks.shape[1]:
                break
            trial = self._settled(np.hstack([best.parameters, peaks]))
            if not self._is_better(trial, best) and peaks.shape[1] > 1 and self._limits.thorough:
                trial = self._settled(np.hstack([best.parameters, peaks[:, :1]]))
            if not self._is_better(trial, best):
                break
            best = self._hopped(trial) if fringes else trial
            if until and until(best):
                break
        return best

    def without_rivals(self, fit: Fit) -> Fit:
        """Drop each path whose neighbours can move to do its work."""
        fringes = self._scan.has_fringes
        while fit.paths > 1:
            doubtful = np.flatnonzero((fit.likeness().max(axis=1) > RIVALS) | fringes)
            for path in doubtful[np.argsort(fit.worths()[doubtful])][: FRINGES if fringes else PEAKS_AT_ONCE]:
                trial = self._settled(np.delete(fit.parameters, path, axis=1))
                trial = self._hopped(trial) if fringes else trial
                if not self._is_better(fit, trial):
                    fit = trial
                    break
            else:
                break
        return fit

    def noise_variance(self, fit: Fit) -> float:
        return max(fit.cost / max(fit.freedom, 1), self._limits.noise_variance)

    def _hopped(self, fit: Fit) -> Fit:
        """Try each path on the highest peaks that the others leave, in case it sits on a fringe."""
        path = 0
        while path < fit.paths:
            others, own = np.delete(fit.parameters, path, axis=1), fit.parameters[:, path]
            for peak in self._scan.peaks(self._model.fit(others).residual, self._model.count, 0.0, 0.0, FRINGES).T:
                if np.linalg.norm(peak - own) > CELL:
                    trial = self._settled(np.insert(others, path, peak, axis=1))
                    fit = trial if trial.cost < fit.cost else fit
            path += 1
        return fit

    def _is_better(self, larger: Fit, smaller: Fit) -> bool:
        return smaller.cost - larger.cost > max(larger.paths - smaller.paths, 1) * self._bar(larger)

    def _least_worth(self, fit: Fit) -> float:
        strongest = min(fit.energies.max(initial=0), self._model.energy)
        return max(self._limits.weakest * strongest, self._threshold * self._limits.noise_variance)

    def _bar(self, fit: Fit) -> float:
        """What a path must be worth. It allows for how roughly a small residual tells the noise."""
        looks, freedom = self._model.looks, max(fit.freedom, 1)
        excess = self._threshold - looks + 1
        by_chance = (looks - 1) / freedom + math.expm1(excess * (1 + (looks - 1) / freedom) / freedom)
        return max(self._least_worth(fit), fit.cost * by_chance)

    def _settled(self, parameters: FloatArray) -> Fit:
        fit = self._model.fit(parameters)
        while True:
            fit = fit.refined(TOLERANCE * self._bar(fit), self._limits.steps)
            pruned = self._pruned(fit)
            if pruned is fit or not self._limits.thorough:
                return pruned
            fit = pruned

    def _pruned(self, fit: Fit) -> Fit:
        while fit.paths:
            worths, likeness = fit.worths(), fit.likeness()
            parameters, weakest = fit.parameters.copy(), int(worths.argmin())
            dropped = np.zeros(0, int)
            if likeness.max() > self._limits.likeness:
                pair = np.array(np.unravel_index(likeness.argmax(), likeness.shape))
                weakest, other = pair[np.argsort(fit.energies[pair])]
                if np.ptp(parameters[:, pair], axis=1).max(initial=0) < np.pi:  # Else they are aliases.
                    parameters[:, other] = np.average(parameters[:, pair], axis=1, weights=fit.energies[pair] + 1e-300)
            elif worths[weakest] > self._bar(fit) and fit.paths <= self.most:
                break
            elif not self._limits.thorough:  # Those that have no rival can go together.
                spare = (worths <= self._bar(fit)) | (np.argsort(np.argsort(-worths)) >= self.most)
                dropped = np.flatnonzero(spare & (likeness.max(axis=1) < RIVALS))
            fit = self._model.fit(np.delete(parameters, [weakest, *dropped], axis=1))
        return fit
