"""Noticing that a transmitter has left out a group of its optional pilots, as LTE does in an MBSFN subframe.

Neighbouring pilots of one symbol are correlated in the way that the delay profile sets, however fast the channel fades,
and nothing else that may lie in their place is. The pilots that are always sent show how strongly.
"""

import math
from bisect import bisect_left

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray
from sparsechan.estimation.interface import batches
from sparsechan.estimation.pilots import PilotLayout

# In standard deviations of the correlation that a symbol without pilots has by chance.
CLEAR = 4.0  # With this much the pilots are there, even if they have faded.
SHORTFALL = 4.5  # They are missing only if there is this much less than expected, and under half of it.
REFERENCE_SYMBOLS = 4
LISTED_SHARE, LISTED_COUNT = 0.2, 2  # A group is named if it paused more often. At a low SNR, a fade may look the same.


class Pauses:
    """Judges each group by its symbols in one batch."""

    def __init__(self, layout: PilotLayout, lookahead: int) -> None:
        waveform = layout.waveform
        self._names, self._counts = list(waveform.optional_pilots), layout.counts.sum(axis=0).tolist()
        self._groups = np.full(waveform.symbols, -1)
        for group, rows in enumerate(waveform.optional_pilots.values()):
            self._groups[list(rows)] = group
        sent = layout.counts.any(axis=0)
        self._sure = np.flatnonzero(sent & (self._groups < 0)).tolist()
        # The rows of each group in each batch, in order.
        self._parts: list[list[int]] = [
            rows.tolist()
            for batch in batches(0, waveform.symbols, lookahead)
            for group in range(len(self._names))
            if len(rows := batch.start + np.flatnonzero(sent[batch] & (self._groups[batch] == group)))
        ]
        self._parts.sort(key=max)
        self._lasts = [rows[-1] for rows in self._parts]
        self._earlier: list[tuple[int, list[ComplexArray]]] = []  # The last sure rows, with their pilots[rx].
        # Whether the next group after each row needs sure rows from before it.
        marks = np.tile(np.where(self._groups < 0, 1, -1) * sent, 2)
        ahead = (marks[row:][marks[row:] != 0][:REFERENCE_SYMBOLS] for row in range(waveform.symbols + 1))
        self._looks_back = [bool((own < 0).any()) for own in ahead]
        self._judged, self._missed = np.zeros((2, len(self._parts)), int)

    def notes(self) -> list[str]:
        """Name the groups that have paused too often for chance."""
        often = self._missed > np.maximum(LISTED_COUNT, LISTED_SHARE * self._judged)
        names = [self._names[group] for group in np.unique(self._groups[self._lasts][often])]
        return [f"no pilots were sent in {', '.join(names)}"] if names else []

    def interrupt(self) -> None:
        self._earlier = []

    def absent(self, pilots: ComplexArray, first: int) -> BoolArray | None:
        """Which symbols of `pilots[rx][symbol, width]`, whole batches from row `first` on, lack them; None if none."""
        stop, absent = first + len(pilots[0]), None
        for part in range(bisect_left(self._lasts, first), bisect_left(self._lasts, stop)):
            self._judged[part] += 1
            last = self._lasts[part]
            if any(_is_clear(antenna[last - first], self._counts[last]) for antenna in pilots):
                continue
            rows = [row for row in self._parts[part] if row >= first]
            measured = [[_correlate(antenna[row - first], self._counts[row]) for antenna in pilots] for row in rows]
            before = self._before(pilots, first, rows[0])
            if _is_missing(measured, [[_correlate(one, self._counts[row])[0] for one in own] for row, own in before]):
                absent = np.zeros(stop - first, bool) if absent is None else absent
                absent[np.subtract(rows, first)] = True
                self._missed[part] += 1
        self._earlier = self._before(pilots, first, stop) if self._looks_back[stop] else []
        return absent

    def _before(self, pilots: ComplexArray, first: int, stop: int) -> list[tuple[int, list[ComplexArray]]]:
        rows = self._sure[bisect_left(self._sure, first) : bisect_left(self._sure, stop)][-REFERENCE_SYMBOLS:]
        later = [(row, [antenna[row - first].copy() for antenna in pilots]) for row in rows]
        return (self._earlier + later)[-REFERENCE_SYMBOLS:]


def _is_clear(pilots: ComplexArray, count: int) -> bool:
    return (
        abs(complex(np.vdot(pilots[:-1], pilots[1:])))
        > CLEAR * float(np.vdot(pilots, pilots).real) / (2 * count) ** 0.5
    )


def _correlate(pilots: ComplexArray, count: int) -> tuple[complex, float]:
    """The mean product of neighbours among so many pilots, and the variance that its real part has without any."""
    own = pilots.astype(complex)
    product, power = complex(np.vdot(own[:-1], own[1:])) / count, float(np.vdot(own, own).real) / count
    return (product, power * power / (2 * count) + 1e-150) if math.isfinite(power) else (0j, 1.0)


def _is_missing(measured: list[list[tuple[complex, float]]], sure: list[list[complex]]) -> bool:
    """Judge the products and variances `measured[symbol][rx]` by the products `sure[symbol][rx]` before them."""
    found = latest = expected = 0.0
    for antenna, earlier in enumerate(zip(*sure, strict=True)):
        usual = sum(earlier) / len(earlier)
        for product, variance in (symbol[antenna] for symbol in measured):
            weight = usual.conjugate() / variance
            found += (weight * product).real
            latest += (weight * earlier[-1]).real
            expected += (weight * usual).real
    deviation = math.sqrt(expected)
    least = min(expected, latest)  # A fade that has begun lowers the latest.
    return found < min(CLEAR * deviation, least / 2, least - SHORTFALL * deviation)
