"""Noticing that a transmitter has left out a group of its optional pilots, as LTE does in an MBSFN subframe.

Neighbouring pilots of one symbol are correlated in the way that the delay profile sets, however fast the channel fades,
and nothing else that may lie in their place is. The pilots that are always sent show how strongly.
"""

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from sparsechan.estimation.interface import batches
from sparsechan.estimation.pilots import PilotLayout

# In standard deviations of the correlation that a symbol without pilots has by chance.
CLEAR = 4.0  # With this much the pilots are there, even if they have faded.
SHORTFALL = 4.5  # They are missing only if there is this much less than expected, and under half of it.
REFERENCE_SYMBOLS = 4
LISTED_SHARE = 0.025  # A group that pauses less often than any schedule would is not listed.


class Pauses:
    """Judges each group by its symbols in one batch."""

    def __init__(self, layout: PilotLayout, lookahead: int) -> None:
        waveform, self._lookahead = layout.waveform, lookahead
        self._names, self._counts = list(waveform.optional_pilots), np.maximum(layout.counts.sum(axis=0), 1)
        self._groups = np.full(waveform.symbols, -1)
        for group, rows in enumerate(waveform.optional_pilots.values()):
            self._groups[list(rows)] = group
        sent = layout.counts.any(axis=0)
        self._sure = np.flatnonzero(sent & (self._groups < 0))
        # The rows of each group in each batch, in order.
        self._parts = [
            rows
            for batch in batches(0, waveform.symbols, lookahead)
            for group in range(len(self._names))
            if len(rows := batch.start + np.flatnonzero(sent[batch] & (self._groups[batch] == group)))
        ]
        self._lasts = np.array([rows[-1] for rows in self._parts], int)
        self._earlier: list[tuple[int, list[ComplexArray]]] = []  # The last sure rows, and their pilots[rx][width].
        self._judged, self._missed = np.zeros((2, len(self._parts)), int)

    def notes(self) -> list[str]:
        """Name the groups that have paused too often for chance."""
        often = self._missed > np.maximum(1, LISTED_SHARE * self._judged)
        names = [self._names[group] for group in np.unique(self._groups[self._lasts[often]])]
        return [f"no pilots were sent in {', '.join(names)}"] if names else []

    def interrupt(self) -> None:
        self._earlier = []

    def absent(self, pilots: ComplexArray, first: int) -> BoolArray | None:
        """Which symbols of `pilots[rx][symbol, width]`, whole batches from row `first` on, lack them; None if none."""
        stop, absent = first + len(pilots[0]), None
        parts = np.flatnonzero((self._lasts >= first) & (self._lasts < stop))
        if len(parts):
            self._judged[parts] += 1
            lasts = self._lasts[parts]
            products, variances = _correlate([own[lasts - first] for own in pilots], self._counts[lasts])
            for part in parts[(abs(products) ** 2 / variances).max(axis=0) < CLEAR**2].tolist():
                rows = self._parts[part][self._parts[part] >= first]
                if self._is_missing([own[rows - first] for own in pilots], rows, self._before(pilots, first, rows[0])):
                    absent = np.zeros(stop - first, bool) if absent is None else absent
                    absent[rows - first] = True
                    self._missed[part] += 1
        self._earlier = self._before(pilots, first, stop)
        return absent

    def _before(self, pilots: ComplexArray, first: int, stop: int) -> list[tuple[int, list[ComplexArray]]]:
        start, end = self._sure.searchsorted((first, stop)).tolist()
        rows = self._sure[max(start, end - REFERENCE_SYMBOLS) : end].tolist()
        return (self._earlier + [(row, [own[row - first].copy() for own in pilots]) for row in rows])[
            -REFERENCE_SYMBOLS:
        ]

    def _is_missing(
        self, pilots: list[ComplexArray], rows: IntArray, sure: list[tuple[int, list[ComplexArray]]]
    ) -> bool:
        if not sure:
            return False
        products, variances = _correlate(pilots, self._counts[rows])
        earlier, _ = _correlate(np.swapaxes([own for _, own in sure], 0, 1), self._counts[[row for row, _ in sure]])
        usual = earlier.mean(axis=1, keepdims=True)
        weights = usual.conj() / variances
        with np.errstate(all="ignore"):
            deviation = np.sqrt(np.sum(weights * usual).real)
            found, latest = (np.sum(weights * own).real / deviation for own in (products, earlier[:, -1:]))
        expected = min(deviation, latest)  # A fade that has begun lowers the latest.
        return bool(found < min(CLEAR, expected / 2, expected - SHORTFALL))


def _correlate(pilots: "list[ComplexArray] | ComplexArray", counts: IntArray) -> tuple[ComplexArray, FloatArray]:
    """The mean product[rx, symbol] of neighbours in `pilots[rx][symbol, width]`, and its real part's null variance."""
    values = np.array(pilots, complex)
    with np.errstate(all="ignore"):
        products = np.einsum("asp,asp->as", values[..., 1:], values[..., :-1].conj()) / counts
        powers = np.einsum("asp,asp->as", values.view(float), values.view(float)) / counts
    sound = np.isfinite(powers)
    return np.where(sound, products, 0), np.where(sound, powers, 1) ** 2 / (2 * counts) + 1e-150
