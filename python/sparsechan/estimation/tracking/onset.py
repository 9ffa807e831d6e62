"""Noticing a signal that starts where only noise was learned.

The monitor judges a slot by what the modes leave of it. Modes learned from noise are arbitrary, so to the monitor a new
signal may look like a step in gain or like more noise. This test uses the pilots alone.
"""

import math

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.estimation.tracking.history import History
from sparsechan.estimation.tracking.monitor import BURST_RATIO, FALSE_ALARMS
from sparsechan.estimation.tracking.track import Track

# Pilots are alike if their squared correlation is above this, and more than chance.
ALIKE = 0.25


def find_onset(history: History, antenna: int, track: Track, noise: float, since: int) -> int | None:
    """Return the number of the slot after `since` from which the antenna hears a signal that `track` did not learn.

    `noise` is that of a cell when it was learned. Interference is loud too, but only a signal's pilots resemble their
    neighbours, across the band or in time.
    """
    lane, loud, onset = track.lane, list[tuple[int, ComplexArray]](), history.count
    for slot in reversed(range(max(since, history.count - history.length), history.count)):
        place = slot % history.length
        row = history.rows[place]
        if not lane.holds[row]:
            continue
        values = np.concatenate([
            history.values(antenna, np.array([place]), lane, tx)[0]
            / np.sqrt(track.basis.power + noise / lane.patterns[pattern].amplitudes ** 2)
            for tx, pattern in enumerate(lane.pattern_of[:, row])
        ])  # fmt: skip
        if np.vdot(values, values).real <= BURST_RATIO * len(values):
            return onset if loud and _is_signal(loud) else None
        if len(loud) >= lane.memory:  # By now the usual learning has taken it in.
            break
        loud.append((int(lane.kinds[row]), values))
        onset = slot
    return None


def _is_signal(slots: list[tuple[int, ComplexArray]]) -> bool:
    """`slots` are kinds and pilots, the newest first."""
    (kind, newest), *earlier = slots
    same_carriers = [values for own, values in earlier if own == kind][:1]
    return _alike(newest[1:], newest[:-1]) or any(_alike(newest, values) for values in same_carriers)


def _alike(first: ComplexArray, second: ComplexArray) -> bool:
    chance = 1 - math.pow(FALSE_ALARMS, 1 / max(len(first) - 1, 1e-9))
    energies = np.vdot(first, first).real * np.vdot(second, second).real
    return bool(abs(np.vdot(first, second)) ** 2 > max(ALIKE, chance) * energies)
