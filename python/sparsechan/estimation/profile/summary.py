"""What the learned profiles say about the channel, in seconds and in the units of the pilots."""

from dataclasses import dataclass

import numpy as np

from sparsechan.arrays import FloatArray
from sparsechan.estimation.profile.groups import Group
from sparsechan.estimation.profile.model import SAME_PATH_CELLS


@dataclass(frozen=True)
class Summary:
    """The paths, and the whole profile as boxes (centres, widths, powers). Powers are means over the antennas."""

    delays: FloatArray
    powers: FloatArray
    sparse: bool
    boxes: FloatArray

    @property
    def delay_spread(self) -> float:
        centres, widths, powers = self.boxes
        if not powers.sum() > 0:
            return 0.0
        mean = np.average(centres, weights=powers)
        return float(np.average((centres - mean) ** 2 + widths**2 / 12, weights=powers) ** 0.5)

    def binned(self, edges: FloatArray) -> FloatArray:
        """The power between each two neighbouring `edges`."""
        centres, widths, powers = self.boxes
        below = np.clip(np.subtract.outer(edges, centres) / np.maximum(widths, 1e-18) + 0.5, 0, 1)
        return np.diff(below @ powers)


def summarise(groups: list[Group], antennas: int, spacing: float) -> Summary:
    """Join the groups' profiles, each at its antennas' mean timing."""
    delays, powers, boxes, cell = [np.zeros(0)], [np.zeros(0)], [np.zeros((3, 0))], 0.0
    for group in groups:
        fit, cell = group.fit, group.fit.profile.layout.cell
        scale, shift = float(fit.gains @ fit.noise) / antennas, float(np.average(fit.shifts, weights=fit.gains))
        centres, widths, box_powers = fit.profile.boxes()
        delays.append(fit.profile.delays + shift)
        powers.append(fit.profile.path_powers.sum(axis=1) * scale)
        boxes.append(np.array([(centres + shift) / spacing, widths / spacing, box_powers * scale]))
    order = np.argsort(np.concatenate(delays))
    each_delay, each_power = np.concatenate(delays)[order], np.concatenate(powers)[order]
    path = np.cumsum(np.diff(each_delay, prepend=-np.inf) > SAME_PATH_CELLS * cell) - 1
    joined = np.bincount(path, each_power).astype(float)
    heard = [group.fit for group in groups if len(group.fit.profile.delays) or group.fit.total_modes > 1]
    sparse = bool(heard) and all(fit.profile.is_sparse(fit.total_modes) for fit in heard)
    return Summary(np.bincount(path, each_delay * each_power) / joined / spacing, joined, sparse, np.hstack(boxes))
