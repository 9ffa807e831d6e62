"""The pilots of a stream, gathered into problems that a one-symbol method can solve."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.estimation.pilots import PilotLayout
from sparsechan.estimation.problem import Problem
from sparsechan.estimation.results import Estimate
from sparsechan.estimation.symbol import solve_at_unit_power
from sparsechan.waveform import DelayWindow, Waveform

MAX_MAGNITUDE = 1e15  # The square of anything larger, summed, would overflow single precision.


@dataclass(frozen=True)
class Look:
    """One transmit antenna's `observed[link, pilot]` at one symbol, on those receive `antennas` that heard it.

    A received cell has `pilot_power` times the noise of an observed value. If some values are borrowed from earlier
    symbols, `drift[link]` is the mean square by which the symbol's own differ from the last full set of pilots.
    """

    tx: int
    time: int
    antennas: IntArray
    pilots: IntArray
    observed: ComplexArray
    pilot_power: float
    drift: FloatArray | None


def usable(observed: ComplexArray) -> IntArray:
    """The links of `observed[link, pilot]` that are neither silent nor broken."""
    with np.errstate(over="ignore", invalid="ignore"):
        peaks = abs(observed).max(axis=1)
        return np.flatnonzero((peaks > 0) & (peaks < MAX_MAGNITUDE))


def _resolved_span(pilots: IntArray, spacing: float) -> float:
    """The width in seconds of the widest delay window that those pilots sample well."""
    return 1 / (float(np.median(np.diff(pilots))) * spacing) if len(pilots) > 1 else 0.0


def resolves(pilots: IntArray, waveform: Waveform) -> bool:
    return _resolved_span(pilots, waveform.carrier_spacing) * (1 + 1e-9) >= waveform.delay_window.width


class PilotGatherer:
    """Turns pilot vectors into looks.

    A symbol whose own pilots are too few for the delay window, as in a staggered comb or after a training symbol,
    borrows the latest value of every other pilot carrier, turned to its own common phase.
    """

    def __init__(self, waveform: Waveform, antennas: int) -> None:
        self.waveform, self.layout = waveform, PilotLayout(waveform)
        shape = waveform.transmitters, antennas, waveform.fft_len
        self._held, self._full = np.zeros(shape, complex), np.zeros(shape, complex)
        self._known = np.zeros((waveform.transmitters, waveform.fft_len), bool)
        self._reach = [np.ptp(np.flatnonzero(own.any(axis=0))) for own in waveform.pilots]

    def forget(self) -> None:
        self._held[:], self._full[:], self._known[:] = 0, 0, False

    def looks(self, vectors: ComplexArray, row: int, time: int) -> list[Look]:
        """The looks in the pilot `vectors[rx, width]` of a symbol in that row of the grid."""
        found = []
        for tx in np.flatnonzero(self.layout.counts[:, row]).tolist():
            span, pilots = self.layout.span(tx, row), self.layout.carriers(tx, row)
            if len(antennas := usable(vectors[:, span])):
                power = 1 / float(np.mean(abs(self.layout.inverses[row, span]) ** 2))
                observed = vectors[antennas, span].astype(complex)
                found.append(self._completed(Look(tx, time, antennas, pilots, observed, power, drift=None)))
        return [look for look in found if len(look.pilots) > 1]

    def _completed(self, look: Look) -> Look:
        held, full, known = self._held[look.tx], self._full[look.tx], self._known[look.tx]
        middle, observed, drift = self.waveform.fft_len // 2, look.observed, None
        cells = np.ix_(look.antennas, look.pilots + middle)
        if resolves(look.pilots, self.waveform) and 2 * np.ptp(look.pilots) >= self._reach[look.tx]:
            known[:], full[:] = False, 0
            full[cells] = observed
        else:
            held[look.antennas] *= _common_phase(observed, held[cells] * known[look.pilots + middle])
            misses = (observed - full[cells] * _common_phase(observed, full[cells])) * (full[cells] != 0)
            drift = np.sum(abs(misses) ** 2, axis=1) / np.maximum(np.count_nonzero(full[cells], axis=1), 1)
        held[cells], known[look.pilots + middle] = observed, True
        columns = np.flatnonzero(known)
        return replace(look, pilots=columns - middle, observed=held[np.ix_(look.antennas, columns)], drift=drift)


def _common_phase(observed: ComplexArray, earlier: ComplexArray) -> ComplexArray:
    return np.exp(1j * np.angle(np.sum(observed * earlier.conj(), axis=1, keepdims=True)))


def solve_together(
    looks: list[Look], waveform: Waveform, solve: Callable[[Problem], Estimate]
) -> Iterator[tuple[Look, Estimate]]:
    """Yield each look's estimate on the used carriers. Looks whose pilots differ only by a shift are solved as one.

    Shifting the carriers turns each path's gain and leaves its delay, so such links still share their delays.
    """
    groups = defaultdict(list)
    for look in looks:
        groups[(look.pilots - look.pilots[0]).tobytes()].append(look)
    for group in groups.values():
        pilots = group[0].pilots
        shifted = np.array([waveform.carriers - (look.pilots[0] - pilots[0]) for look in group])
        carriers, places = np.unique(shifted, return_inverse=True)
        observed = np.concatenate([look.observed for look in group])
        problem = Problem(observed, pilots, carriers, waveform.carrier_spacing, _resolved_window(pilots, waveform))
        found, stop = solve_at_unit_power(solve, problem), 0
        for look, own in zip(group, places.reshape(shifted.shape), strict=True):
            links = slice(stop, stop := stop + len(look.antennas))
            yield look, replace(
                found, response=found.response[links, own], error_variance=found.error_variance[links, own],
                noise_variance=found.noise_variance[links],
            )  # fmt: skip


def _resolved_window(pilots: IntArray, waveform: Waveform) -> DelayWindow:
    """The waveform's window, narrowed towards zero delay while too few of its pilots have been seen."""
    window = waveform.delay_window
    share = min(1, _resolved_span(pilots, waveform.carrier_spacing) / window.width)
    fixed = float(np.clip(0, *window))
    return DelayWindow(fixed + (window.start - fixed) * share, fixed + (window.stop - fixed) * share)
