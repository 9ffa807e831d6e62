"""The pilots of a stream, gathered into least-squares observations that a one-symbol method can work on."""

from typing import NamedTuple

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.estimation.pilots import PilotLayout
from sparsechan.waveform import DelayWindow, Waveform

MAX_MAGNITUDE = 1e15  # The square of anything larger, summed, would overflow single precision.
# Staggered combs are each turned to their own last visit, so nothing else ties their phases together, and errors would
# add up for ever. This share of each turn is therefore made again by the next.
TURN_LEAK = 0.1


class Pilots(NamedTuple):
    """Where one transmit antenna has pilots. They are `first` plus the int64 values in `pattern`, so that it hashes."""

    tx: int
    first: int
    pattern: bytes

    @classmethod
    def on(cls, tx: int, subcarriers: IntArray) -> "Pilots":
        return cls(tx, int(subcarriers[0]), (subcarriers - subcarriers[0]).astype(np.int64).tobytes())

    @property
    def subcarriers(self) -> IntArray:
        return self.first + np.frombuffer(self.pattern, np.int64)


class Observation(NamedTuple):
    """One transmit antenna's `values[link, pilot]` at one symbol, on those receive `antennas` that heard it.

    A received resource element has `pilot_power` times the noise of a value. If some values come from other symbols,
    `drift[link]` is the mean square by which the symbol's own differ from them.
    """

    pilots: Pilots
    antennas: tuple[int, ...]
    values: ComplexArray
    pilot_power: float
    drift: FloatArray | None = None
    averaged: int = 1  # How many symbols' values this is the mean of.


def usable(observed: ComplexArray) -> IntArray:
    """The links of `observed[link, pilot]` that are neither silent nor broken."""
    peaks = abs(observed.view(observed.real.dtype)).max(axis=1)
    return np.flatnonzero((peaks > 0) & (peaks < MAX_MAGNITUDE))


def _resolved_span(pilots: IntArray, spacing: float) -> float:
    """The width in seconds of the widest delay window that those pilots sample well."""
    return 1 / (float(np.median(np.diff(pilots))) * spacing) if len(pilots) > 1 else 0.0


def resolves(pilots: IntArray, waveform: Waveform) -> bool:
    return _resolved_span(pilots, waveform.carrier_spacing) * (1 + 1e-9) >= waveform.delay_window.width


def resolved_window(pilots: IntArray, waveform: Waveform) -> DelayWindow:
    """The waveform's window, narrowed towards zero delay while too few of its pilots have been seen."""
    window = waveform.delay_window
    share = min(1, _resolved_span(pilots, waveform.carrier_spacing) / window.width)
    fixed = float(np.clip(0, *window))
    return DelayWindow(fixed + (window.start - fixed) * share, fixed + (window.stop - fixed) * share)


class _Sender(NamedTuple):
    """One transmit antenna's part in a row of the grid. It is `whole` if its pilots need no others."""

    pilots: Pilots
    span: slice
    power: float
    whole: bool


class PilotGatherer:
    """Turns pilot vectors into observations.

    A symbol whose own pilots are too few for the delay window, as in a staggered comb or after a training symbol,
    borrows the latest value of every other pilot subcarrier, turned to its own common phase.
    """

    def __init__(self, waveform: Waveform, antennas: int) -> None:
        self.waveform, self.layout = waveform, PilotLayout(waveform)
        shape = waveform.transmitters, antennas, waveform.fft_len
        self._held, self._full = np.zeros(shape, complex), np.zeros(shape, complex)
        self._turned = np.zeros(shape)  # The angle by which each held value has been turned since it was observed.
        self._known = np.zeros((waveform.transmitters, waveform.fft_len), bool)
        self._senders: list[list[_Sender]] = [[] for _ in range(waveform.symbols)]
        for tx, counts in enumerate(self.layout.counts):
            places = {row: self.layout.carriers(tx, row) for row in np.flatnonzero(counts).tolist()}
            reach = np.ptp(np.concatenate(list(places.values())))
            for row, own in places.items():
                span, whole = self.layout.span(tx, row), resolves(own, waveform) and 2 * np.ptp(own) >= reach
                power = 1 / float(np.mean(self.layout.variances[row, span]))
                self._senders[row].append(_Sender(Pilots.on(tx, own), span, power, whole))
        self.borrows = not all(sender.whole for row in self._senders for sender in row)

    def forget(self) -> None:
        self._held[:], self._full[:], self._turned[:], self._known[:] = 0, 0, 0, False

    def observe(self, vectors: ComplexArray, rows: IntArray) -> dict[int, list[Observation]]:
        """The observations in `vectors[rx, symbol, width]`, whose symbols are in those rows of the grid, by symbol."""
        found: dict[int, list[Observation]] = {}
        for symbol, row in enumerate(rows.tolist()):
            for sender in self._senders[row]:
                values = vectors[:, symbol, sender.span]
                if len(antennas := usable(values)):
                    own = Observation(sender.pilots, tuple(antennas.tolist()), values[antennas], sender.power)
                    own = self._completed(own, sender.whole) if self.borrows else own
                    if own.values.shape[1] > 1:
                        found.setdefault(symbol, []).append(own)
        return found

    def _completed(self, own: Observation, whole: bool) -> Observation:
        tx, antennas, middle = own.pilots.tx, np.array(own.antennas), self.waveform.fft_len // 2
        held, full, known, turned = self._held[tx], self._full[tx], self._known[tx], self._turned[tx]
        columns, drift = own.pilots.subcarriers + middle, None
        places = antennas[:, None], columns
        if whole:
            known[:], full[:] = False, 0
            full[places] = own.values
        else:
            turn = _common_phase(own.values, held[places] * known[columns] * np.exp(-1j * TURN_LEAK * turned[places]))
            held[antennas] *= turn
            turned[antennas] += np.angle(turn)
            earlier = full[places]
            misses = (own.values - earlier * _common_phase(own.values, earlier)) * (earlier != 0)
            drift = np.sum(abs(misses) ** 2, axis=1) / np.maximum(np.count_nonzero(earlier, axis=1), 1)
        held[places], known[columns], turned[places] = own.values, True, 0
        columns = np.flatnonzero(known)
        values = np.ascontiguousarray(held[antennas[:, None], columns])
        return own._replace(pilots=Pilots.on(tx, columns - middle), values=values, drift=drift)


def _common_phase(observed: ComplexArray, earlier: ComplexArray) -> ComplexArray:
    return np.exp(1j * np.angle(np.sum(observed * earlier.conj(), axis=1, keepdims=True)))
