"""When and where a waveform sends pilots, in the terms that the tracker needs. A slot is a symbol with pilots."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from sparsechan.arrays import FloatArray, IntArray
from sparsechan.estimation.pilots import PilotLayout
from sparsechan.estimation.profile.model import Layout
from sparsechan.waveform import Waveform

# The time filter remembers this many slots. With twice as many as it is allowed for recovery from a change, a still
# channel is back within 3 dB in that time. It remembers more only if most carriers would be seen less than twice.
MEMORY, MAX_MEMORY = 40, 400
MAX_PLANS = 1024


@dataclass(frozen=True, eq=False)
class Pattern:
    """One transmit antenna's pilots in one symbol: their carriers, and the amplitude that each is sent with."""

    carriers: IntArray
    amplitudes: FloatArray

    @property
    def step(self) -> int:
        """The usual distance between them."""
        return int(np.median(np.diff(self.carriers))) if len(self.carriers) > 1 else 1


class Lane:
    """Transmit antennas whose pilots are in the same symbols, and so share one time filter.

    patterns, shares      the distinct patterns, and how often each is sent
    pattern_of[tx, row]   which of them a row holds, where `holds[row]`; offsets[tx, row], where in the pilot vector
    kinds[row]            equal for rows that hold the same patterns
    rounds                how often a frame comes back to the usual pilot carrier
    continual[row, pilot] where a row's pilot vector holds the pilots that are in every slot
    """

    def __init__(self, layout: PilotLayout, transmitters: IntArray) -> None:
        waveform = layout.waveform
        self.transmitters, self.holds = transmitters.astype(np.int32), layout.counts[transmitters[0]] > 0
        first, last = int(transmitters[0]), int(transmitters[-1])
        self.selection = slice(first, last + 1) if last - first < len(transmitters) else transmitters
        self.offsets = layout.offsets[transmitters].astype(np.int32)
        self.pattern_of = np.zeros(self.offsets.shape, np.int32)
        self.patterns: list[Pattern] = []
        known: dict[bytes, int] = {}
        rows = np.flatnonzero(self.holds)
        for place, tx in enumerate(transmitters):
            for row in rows:
                carriers, amplitudes = layout.carriers(tx, row), 1 / abs(layout.inverses[row, layout.span(tx, row)])
                key = carriers.tobytes() + np.round(20 * np.log(amplitudes)).astype(np.int16).tobytes()
                if key not in known:
                    known[key] = len(self.patterns)
                    self.patterns.append(Pattern(carriers, amplitudes))
                self.pattern_of[place, row] = known[key]
        self.shares = np.bincount(self.pattern_of[:, rows].ravel()) / (len(rows) * len(transmitters))
        self.kinds = np.unique(self.pattern_of, axis=1, return_inverse=True)[1].ravel().astype(np.int32)
        self.continual = np.hstack([self._continual(tx, rows) for tx in range(len(transmitters))])
        visits = np.count_nonzero(waveform.pilots[transmitters[0]], axis=0)
        self.rounds = float(np.median(visits[visits > 0]))
        self.memory = int(np.clip(2.5 * len(rows) / self.rounds, MEMORY, MAX_MEMORY))
        self.interval = waveform.frame_len / len(rows)

    def most_slots(self, symbols: int) -> int:
        """How many slots a run of that many symbols can hold."""
        rows = len(self.holds)
        held = np.cumsum(np.r_[0, np.resize(self.holds, rows + symbols)])
        return int((held[symbols:] - held[:-symbols]).max()) + 1

    def _continual(self, tx: int, rows: IntArray) -> IntArray:
        sent = np.unique(self.pattern_of[tx, rows])
        common = reduce(np.intersect1d, [self.patterns[pattern].carriers for pattern in sent])
        places = np.zeros((len(self.patterns), len(common)), np.int32)
        for pattern in sent:
            places[pattern] = np.searchsorted(self.patterns[pattern].carriers, common)
        return places[self.pattern_of[tx]] + self.offsets[tx, :, None]


@dataclass(frozen=True, eq=False)
class Slots:
    """Some symbols of a batch: their places in it, their rows of the grid, and their times in samples within it."""

    picks: IntArray
    rows: IntArray
    times: IntArray


@dataclass(frozen=True, eq=False)
class Plan:
    """A batch: every symbol's time in samples from the first, the time to the next batch, and its slots."""

    times: IntArray
    duration: int
    slots: Slots
    lanes: list[Slots]
    places: list[IntArray]  # Of each lane's slots among all.
    key: bytes

    def split_at(self, time: int) -> int:
        """The first symbol after a change which the slot at `time` first showed: halfway from the slot before."""
        slot = int(np.searchsorted(self.slots.times, time))
        return 0 if slot == 0 else int(self.slots.picks[slot - 1] + self.slots.picks[slot] + 2) // 2


class Schedule:
    """A waveform's lanes, and the plan of each batch. A `round` of slots shows most pilot carriers of every lane."""

    def __init__(self, waveform: Waveform) -> None:
        self.waveform, self.layout = waveform, PilotLayout(waveform)
        lane_of = np.unique(self.layout.counts > 0, axis=0, return_inverse=True)[1].ravel()
        self.lanes = [Lane(self.layout, np.flatnonzero(lane_of == lane)) for lane in dict.fromkeys(lane_of)]
        pilot_carriers = np.flatnonzero(waveform.pilots.any(axis=(0, 1)))
        self.profile_layout = Layout.of(waveform.delay_window.in_turns(waveform.carrier_spacing), pilot_carriers)
        slots = np.count_nonzero(self.layout.counts.any(axis=0))
        self.round = min(max(slots / lane.rounds for lane in self.lanes), MEMORY)
        self._plans: dict[tuple[int, int], Plan] = {}

    def plan(self, first: int, count: int) -> Plan:
        """For `count` symbols from `first` in a frame."""
        plan = self._plans.get((first, count))
        if plan is None:
            if len(self._plans) >= MAX_PLANS:
                self._plans.clear()
            plan = self._plans[first, count] = self._make_plan(first, count)
        return plan

    def _make_plan(self, first: int, count: int) -> Plan:
        starts = self.waveform.symbol_starts(first + np.arange(count + 1))
        times = (starts[:-1] - starts[0]).astype(np.int64)
        rows = self.waveform.rows(first + np.arange(count)).astype(np.int32)

        def slots(holds: IntArray) -> Slots:
            picks = np.flatnonzero(holds[rows]).astype(np.int32)
            return Slots(picks, rows[picks], times[picks])

        every, lanes = slots(self.layout.counts.any(axis=0)), [slots(lane.holds) for lane in self.lanes]
        places = [np.searchsorted(every.picks, lane.picks) for lane in lanes]
        return Plan(times, int(starts[-1] - starts[0]), every, lanes, places, times.tobytes())
