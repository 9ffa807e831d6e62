"""The paths that the learned profiles list, in seconds and in the units of the pilots."""

from typing import NamedTuple

import numpy as np
from scipy import special

from sparsechan.arrays import BoolArray, FloatArray
from sparsechan.estimation.delay_statistics import listed_paths
from sparsechan.estimation.profile.fit import Fit
from sparsechan.estimation.profile.groups import Group
from sparsechan.estimation.profile.model import PATH_WIDTHS
from sparsechan.waveform import DelayWindow

SAME_PATH_CELLS = 0.1  # Paths closer than this count as one.
# The filter does best to keep paths that may be noise, but the list should not. This is the level of the test. The
# fitted profile takes in some of the noise, so the share of symbols in which noise lists a path is nearer 0.6%.
FALSE_PATH_RATE = 1e-3
PEAKS_PER_CELL = 3  # The highest peak at any delay is as high as that of so many independent ones.


class Paths(NamedTuple):
    """The last three fields of an Estimate."""

    delays: FloatArray
    powers: FloatArray
    sparse: bool


def summarise(groups: list[Group], antennas: int, spacing: float, window: DelayWindow) -> Paths:
    """Join the groups' paths, each at its antennas' mean timing."""
    delays, powers, cell = [np.zeros(0)], [np.zeros(0)], 0.0
    for group in groups:
        fit, cell = group.fit, group.fit.profile.layout.cell
        clear = _stand_out(fit)
        delays.append(fit.profile.delays[clear] + np.average(fit.shifts, weights=fit.gains))
        powers.append(fit.profile.path_powers[clear].sum(axis=1) * float(fit.gains @ fit.noise) / antennas)
    order = np.argsort(np.concatenate(delays))
    each_delay, each_power = np.concatenate(delays)[order], np.concatenate(powers)[order]
    path = np.cumsum(np.diff(each_delay, prepend=-np.inf) > SAME_PATH_CELLS * cell) - 1
    joined = np.bincount(path, each_power).astype(float)
    heard = [group.fit for group in groups if len(group.fit.profile.delays) or group.fit.total_modes > 1]
    means = np.bincount(path, each_delay * each_power) / joined
    listed = listed_paths(means / spacing, joined, window, cell / spacing)
    return Paths(*listed, len(listed[0]) > 0 and all(fit.profile.is_sparse(fit.total_modes) for fit in heard))


def _stand_out(fit: Fit) -> BoolArray:
    """An F test of each path's peak, since the noise was measured on the same pilots."""
    chance = FALSE_PATH_RATE / (PEAKS_PER_CELL * max(fit.profile.layout.cells, 1))
    spare = max(fit.pilots - fit.total_modes, 1)
    least = special.fdtri(2 * fit.snapshots, 2 * fit.snapshots * spare, 1 - chance)
    return 1 + fit.pilots * (fit.profile.path_powers @ (1 / (1 + PATH_WIDTHS))) > least
