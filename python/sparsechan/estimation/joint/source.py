"""One of the transmitters that are estimated together."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray
from sparsechan.channel import ChannelBatch
from sparsechan.estimation.joint.known import Known, Subtracted
from sparsechan.estimation.joint.pauses import Pauses
from sparsechan.estimation.pilots import PilotLayout
from sparsechan.estimation.tracking.tracker import Tracker
from sparsechan.waveform import Waveform


class Source:
    """A tracker that is spared the pilots which were not sent.

    channels      of the latest call
    power, noise  of a pilot and of what disturbs it, as means over the links; guesses until there are statistics
    """

    def __init__(self, waveform: Waveform, antennas: int, lookahead: int, power: float = 0.0) -> None:
        self.waveform, self.layout, self.power, self.noise = waveform, PilotLayout(waveform), power, 0.0
        self.pauses, self._tracker = Pauses(self.layout, lookahead), Tracker(waveform, antennas, lookahead)
        self.channels: list[ChannelBatch] = []
        self._absent: BoolArray | None = None
        self._statistics: object = None

    @cached_property
    def _pilots(self) -> Known:
        return Known.pilots(self.waveform)

    def update(self, pilots: ComplexArray, symbols: ComplexArray, first: int) -> list[ChannelBatch]:
        self._absent = self.pauses.absent(pilots, first)
        if self._absent is not None:
            pilots = np.where(self._absent[:, None], np.complex64(0), pilots)
        self.channels = self._tracker.update(pilots, symbols, first)
        if (statistics := self.channels[-1].statistics) and statistics is not self._statistics:
            self.power = float(statistics.signal_power.mean()) / self.waveform.transmitters
            self.noise, self._statistics = float(statistics.noise_variance.mean()), statistics
        return self.channels

    def interrupt(self) -> None:
        self._tracker.interrupt()
        self.pauses.interrupt()
        self.channels = []

    def subtract(self, symbols: ComplexArray, first: int, gain: float = 1.0) -> Subtracted:
        """Take its pilots out of the symbols that it has just estimated."""
        sent = np.ones(symbols.shape[1], bool) if self._absent is None else ~self._absent
        return self._pilots.subtract(symbols, first, self.channels, (gain * sent).astype(np.complex64))

    def subtract_foreseen(self, symbols: ComplexArray, first: int) -> Subtracted:
        """Take them out of the symbols that come next, as if the channel had changed only by a gain."""
        held = [replace(own, weights=own.weights[:, :, -1:].repeat(symbols.shape[1], 2)) for own in self.channels[-1:]]
        return self._pilots.subtract(symbols, first, held)
