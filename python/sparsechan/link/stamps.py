"""When a symbol was received, and where in its frame it is."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from sparsechan.sync.interface import prefix_start
from sparsechan.waveform import Waveform


class RadioTime(NamedTuple):
    """A time as in `rx_time`. One float would resolve only a quarter of a microsecond of the time since 1970."""

    seconds: int = 0
    fraction: float = 0.0

    def after(self, seconds: float) -> "RadioTime":
        whole = math.floor(self.fraction + seconds)
        # The whole seconds have no sign, so just before time 0 the fraction is negative.
        whole = max(whole, -self.seconds)
        return RadioTime(self.seconds + whole, self.fraction + seconds - whole)

    def since(self, earlier: "RadioTime") -> float:
        return self.seconds - earlier.seconds + (self.fraction - earlier.fraction)

    def __float__(self) -> float:
        return float(self.seconds + self.fraction)


@dataclass(unsafe_hash=True)  # Never changed, but not frozen: that would cost each burst two microseconds.
class FrameTag:
    """What the synchroniser says of a frame's first symbol, or of the first after an acquisition.

    waveform      as found
    symbols       the frame's length
    first         the tagged symbol's place in the frame
    resumed       whether it does not follow on from the symbol before
    time, sample  where its prefix starts: on the radio's clock, and in samples at the waveform's rate
    lost          how many input samples are known to be missing since the tag before
    frequency_hz  what the radio is tuned to, if it says
    shared_clock  false while an antenna is synchronised by itself
    header        what a burst's header says, in its standard's own form
    sender, power_db, snr_db  of such a burst, once the channel estimator has seen it
    retunes       how often the radio's frequency or rate has been changed
    carrier_phase  the turns that removing the CFO has taken from the tagged symbol, unless it is a burst's
    """

    waveform: Waveform
    symbols: int
    first: int = 0
    resumed: bool = False
    time: RadioTime = RadioTime()  # noqa: RUF009
    sample: float = 0.0
    lost: int = 0
    frequency_hz: float | None = None
    carrier_offset_hz: float = 0.0
    clock_offset_ppm: float = 0.0
    shared_clock: bool = True
    header: bytes | None = None
    sender: str | None = None
    power_db: float | None = None
    snr_db: float | None = None
    retunes: int = 0
    carrier_phase: float | None = None

    @property
    def start(self) -> RadioTime:
        """When the frame began. A burst begins where it is tagged, wherever that is in its waveform's grid."""
        return self.time if self.waveform.burst else self.time_of(0)

    def time_of(self, place: int) -> RadioTime:
        """When the prefix starts of the symbol at that place in the frame."""
        return self.time.after(self._samples_to(place) / self.waveform.sample_rate)

    def phase_after(self, seconds: Any) -> Any:
        """The `carrier_phase` at one time or many after the tagged symbol, if the CFO has held; NaN if not known."""
        return ((math.nan if self.carrier_phase is None else self.carrier_phase) + self.carrier_offset_hz * seconds) % 1

    def following(self) -> "FrameTag":
        """The frame after this one, for a stream that does not tag it."""
        time, sample = self.time_of(self.symbols), self.sample + self._samples_to(self.symbols)
        return replace(self, first=0, resumed=False, lost=0, time=time, sample=sample, carrier_phase=None)

    def _samples_to(self, place: int) -> int:
        return prefix_start(self.waveform, place) - prefix_start(self.waveform, self.first)
