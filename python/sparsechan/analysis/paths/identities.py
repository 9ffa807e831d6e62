"""Which path of one update is which of the last."""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import linear_sum_assignment

from sparsechan.arrays import BoolArray, FloatArray, IntArray

PATIENCE = 5  # Updates for which a path that has faded keeps its identity.
SMOOTHING, SPEED_SMOOTHING = 0.7, 0.2  # The shares of a miss that go into a track's place, and into its speed.
COMMON_GATES = 6.0  # How much further all paths may move together, as the radios' clocks wander, than one by itself.
ANCHORS = 3  # The strongest tracks and paths, of which each pair is tried as the measure of that move.
MISS_COST = 0.1  # For each update that a track has missed, so that a path stays with the track that had it last.


class Identities:
    """Tracks in a space of `dimensions`, of which the first `common` may also move for all paths at once."""

    def __init__(self, numbers: Iterator[int], dimensions: int, common: int) -> None:
        self._numbers, self._common = numbers, np.arange(dimensions) < common
        self._places, self._speeds = np.zeros((2, 0, dimensions))
        self._ids, self._misses = np.zeros((2, 0), int)
        self._powers, self._time = np.zeros(0), 0.0

    def update(
        self, time: float, places: FloatArray, twins: FloatArray, gates: FloatArray, powers: FloatArray
    ) -> tuple[IntArray, BoolArray]:
        """Return the identity of each of `places[path, dimension]`, and whether it is rather at its alias in `twins`.

        A path is new if it lies `gates` from every track.
        """
        elapsed, self._time = time - self._time, time
        expected = self._places + self._speeds * max(elapsed, 0)
        plain, aliased = ((own - expected[:, None]) / gates for own in (places, twins))
        nearer = np.sum(aliased**2, axis=2) < np.sum(plain**2, axis=2)
        misses = np.where(nearer[..., None], aliased, plain)
        tracks, paths, shift = self._matched(misses, powers)
        # The tracks move with all paths, by the mean of their misses. That is no speed of their own.
        if len(tracks):
            shift = np.average(misses[tracks, paths], axis=0, weights=powers[paths]) * self._common
        own = (misses[tracks, paths] - shift) * gates
        self._places, self._misses = expected + shift * gates, self._misses + 1
        self._places[tracks] += SMOOTHING * own
        self._speeds[tracks] += SPEED_SMOOTHING * own / (elapsed if elapsed > 0 else np.inf)
        self._powers[tracks] += SMOOTHING * (powers[paths] - self._powers[tracks])
        self._misses[tracks] = 0

        ids, new = np.zeros(len(places), int), np.setdiff1d(np.arange(len(places)), paths)
        new = new[np.argsort(-powers[new])]
        ids[paths], ids[new] = self._ids[tracks], [next(self._numbers) for _ in new]
        kept = self._misses <= PATIENCE
        self._places = np.vstack([self._places[kept], places[new]])
        self._speeds = np.vstack([self._speeds[kept], 0 * places[new]])
        self._ids, self._misses = np.append(self._ids[kept], ids[new]), np.append(self._misses[kept], 0 * new)
        self._powers = np.append(self._powers[kept], powers[new])
        return ids, np.isin(np.arange(len(places)), paths[nearer[tracks, paths]])

    def _matched(self, misses: FloatArray, powers: FloatArray) -> tuple[IntArray, IntArray, FloatArray]:
        """The tracks and the paths that belong together, and the common shift at which they fit best."""
        strong = np.ix_(np.argsort(-self._powers / (1 + self._misses))[:ANCHORS], np.argsort(-powers)[:ANCHORS])
        shifts = np.vstack([0 * self._common, misses[strong].reshape(-1, len(self._common)) * self._common])
        # Strong paths have the first claim on the tracks that were strong.
        weights = np.sqrt(np.minimum(self._powers[:, None], powers) / powers.max(initial=1e-300))
        best = -np.inf, np.zeros(0, int), np.zeros(0, int), shifts[0]
        for shift in shifts:
            distances = np.sum((misses - shift) ** 2, axis=2) + np.sum(shift**2) / COMMON_GATES**2
            worths = weights * np.maximum(1 - distances, 0) / (1 + MISS_COST * self._misses[:, None])
            tracks, paths = linear_sum_assignment(worths, maximize=True)
            if (worth := worths[tracks, paths].sum()) > best[0]:
                inside = worths[tracks, paths] > 0
                best = worth, tracks[inside], paths[inside], shift
        return best[1:]
