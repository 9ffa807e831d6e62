"""Straight lines over time between the estimates of one transmit antenna's channel."""

from dataclasses import dataclass

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray

JAKES_BEND = 1.5  # Under uniform scattering, a fading gain has |h''|² |h|² = 1.5 |h'|⁴ in the mean.
UNKNOWN_ERROR = 1.0  # The error variance of a link that has not been heard yet.
TINY = 1e-30


@dataclass(frozen=True)
class Anchor:
    """The `response[link, carrier]` and its `error` at one symbol, for some of the receive `antennas`."""

    time: int
    antennas: IntArray
    response: ComplexArray
    error: FloatArray


class TimeLine:
    """Holds a batch's anchors, and each antenna's last anchor before it."""

    def __init__(self, antennas: int, carriers: int) -> None:
        self.anchors: list[Anchor] = []
        self._shape = antennas, carriers
        self._slope = np.zeros(antennas)

    def add(self, anchor: Anchor) -> None:
        self.anchors.append(anchor)

    def forget(self) -> None:
        self.anchors, self._slope[:] = [], 0

    def draw(self, times: IntArray) -> tuple[ComplexArray, FloatArray, FloatArray, FloatArray]:
        """Return rows[rx, anchor, carrier], weights[rx, symbol, anchor], and the error by carrier and by symbol."""
        antennas, carriers = self._shape
        rows = np.zeros((antennas, len(self.anchors), carriers), np.complex64)
        errors, heard = np.zeros(rows.shape), np.zeros(rows.shape[:2], bool)
        for number, anchor in enumerate(self.anchors):
            place = anchor.antennas, number
            rows[place], errors[place], heard[place] = anchor.response, anchor.error, True
        weights = np.zeros((antennas, len(times), len(self.anchors)))
        profile, scale = np.ones(self._shape), np.full((antennas, len(times)), UNKNOWN_ERROR)
        known, latest = np.array([anchor.time for anchor in self.anchors]), set()
        for rx in np.flatnonzero(heard.any(axis=1)):
            own = np.flatnonzero(heard[rx])
            latest.add(own[-1])
            shares = np.transpose([np.interp(times, known[own], unit) for unit in np.eye(len(own))])
            levels = errors[rx, own].mean(axis=1) + TINY
            weights[rx][:, own] = shares
            profile[rx] = np.mean(errors[rx, own] / levels[:, None], axis=0)
            scale[rx] = shares**2 @ levels + self._motion_error(rx, times, known[own], rows[rx, own], levels)
        self.anchors = [self.anchors[number] for number in sorted(latest)]
        return rows, weights, profile, scale

    def _motion_error(
        self, rx: int, times: IntArray, known: IntArray, responses: ComplexArray, levels: FloatArray
    ) -> FloatArray:
        """What the channel's measured motion costs a line between anchors, and a value held beyond them."""
        power = float(np.mean(abs(responses) ** 2, dtype=float)) + TINY
        if len(known) > 1:
            change = np.mean(abs(np.diff(responses, axis=0)) ** 2, axis=1, dtype=float) - levels[1:] - levels[:-1]
            self._slope[rx] = max(change.sum(), 0) / np.sum(np.diff(known) ** 2.0)
        inside = np.clip(times, known[0], known[-1])
        before = inside - known[np.searchsorted(known, inside, side="right") - 1]
        after = known[np.searchsorted(known, inside)] - inside
        bend = JAKES_BEND * self._slope[rx] ** 2 / power
        return np.minimum(bend * (before * after / 2) ** 2 + self._slope[rx] * (times - inside) ** 2.0, 2 * power)
