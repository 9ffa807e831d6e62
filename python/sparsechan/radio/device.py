"""What receiving and sending need of a radio, whatever its driver, and the checks that the drivers share."""

import contextlib
import enum
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from sparsechan.arrays import ComplexArray
from sparsechan.recording import Gap

# A rate this near the one asked for still covers the signal, and the receiver resamples it.
RATE_TOLERANCE = 0.02
SAME_RATE = 1e-8  # Closer than any radio's crystal.


@dataclass(frozen=True)
class RadioSettings:
    """What to ask of the radio, in hertz and decibels. None leaves the driver's default.

    For `gain` it is the middle of a receiver's range, and the bottom of a transmitter's.
    """

    frequency: float
    sample_rate: float
    channels: tuple[int, ...] = (0,)
    args: str = ""
    gain: float | None = None
    antenna: str | None = None
    subdev: str | None = None
    clock_source: str | None = None
    time_source: str | None = None


class Status(enum.Enum):
    OK = enum.auto()
    TIMEOUT = enum.auto()
    LATE = enum.auto()  # The command to start came after its time.
    OVERFLOW = enum.auto()
    ERROR = enum.auto()


class Read(NamedTuple):
    """How many samples came, the radio's time of the first if it stamps them, and what happened after the last."""

    samples: int
    time_ns: int | None
    status: Status
    reason: str = ""  # The status in the driver's words.


class Continuity:
    """Finds the gaps in a run of reads. Time stamps measure them, and show even those that come with no error code."""

    def __init__(self, sample_rate: float) -> None:
        self._rate = sample_rate
        self._last: Read | None = None
        self._overflowed = self._erred = False

    def gap_before(self, read: Read) -> Gap | None:
        last, gap = self._last, None
        if read.samples:
            if last and last.time_ns is not None and read.time_ns is not None:
                lost = round((read.time_ns - last.time_ns) * self._rate / 1e9) - last.samples
                # Some drivers' stamps only count the samples delivered, so an overflow is a gap whatever they say.
                if lost or self._overflowed:
                    gap = Gap(lost if lost > 0 else None, time=read.time_ns / 1e9)
            elif last and (self._overflowed or self._erred):
                gap = Gap(None)
            self._last, self._overflowed, self._erred = read, False, False
        self._overflowed |= read.status is Status.OVERFLOW
        self._erred |= read.status is Status.ERROR
        return gap


class Radio(ABC):
    """A radio that is tuned. A driver's failure is a RuntimeError. Close it afterwards.

    `sample_rate`, `frequency` and `gain` are what it really gives, and `notes` says where that is news.
    `channels` names each antenna, as in "channel 1".
    """

    sends = False
    driver: str
    name: str
    channels: list[str]
    sample_rate: float
    frequency: float
    gain: float
    notes: list[str]

    @abstractmethod
    def close(self) -> None: ...

    def __str__(self) -> str:
        return (
            f"{self.name}, {', '.join(self.channels)}, "
            f"{self.frequency / 1e6:.9g} MHz, {self.sample_rate / 1e6:.9g} MS/s, gain {self.gain:g} dB"
        )

    @contextlib.contextmanager
    def explained(self, fault: str) -> Iterator[None]:
        """Turn the driver's many-line RuntimeError into one line: the `fault`, and the driver's own reason."""
        try:
            yield
        except RuntimeError as error:
            raise ValueError(f"{fault} ({self.driver}: {' '.join(str(error).split())})") from None

    def _require_channels(self, channels: tuple[int, ...], count: int) -> None:
        if max(channels) >= count:
            kind = "transmit" if self.sends else "receive"
            owned = f"{kind} channels 0 to {count - 1}" if count else f"no {kind} channel"
            raise ValueError(f"the {self.name} has {owned}, not {max(channels)}; change --channels or --args")

    def _require_within(self, name: str, value: float, ranges: list[tuple[float, float]], unit: str) -> None:
        """Drivers would clip the value and carry on. One that names no range takes any."""
        if ranges and not any(low <= value <= high for low, high in ranges):
            scale = 1e6 if unit == "MHz" else 1
            spans = " or ".join(f"from {low / scale:g} to {high / scale:g}" for low, high in ranges)
            raise ValueError(
                f"the {self.name} takes a {name} {spans} {unit}, not {value / scale:g} {unit}; change --{name}"
            )

    def _gain_within(self, gain: float | None, low: float, high: float) -> float:
        usual = low if self.sends else (low + high) / 2
        wanted = usual if gain is None else gain
        self._require_within("gain", wanted, [(low, high)], "dB")
        return wanted

    def _checked_rate(self, rate: float, asked: float, remedy: str = "") -> float:
        """Accept the radio's `rate` if it is near the one asked for. `remedy` is how to get that one exactly."""
        if math.isclose(rate, asked, rel_tol=SAME_RATE):
            return asked
        fault = f"the {self.name} gives {rate / 1e6:.9g} MS/s, not {asked / 1e6:.9g}"
        if self.sends:  # Nothing resamples what is sent.
            advice = f"use --set sample_rate={rate / 1e6:.9g}M at both ends"
            raise ValueError(f"{fault}; {advice}{remedy and f', or {remedy}'}")
        if not abs(rate / asked - 1) <= RATE_TOLERANCE:
            raise ValueError(f"{fault}; use --rate {rate / 1e6:.9g}M{remedy and f', or {remedy}'}")
        self.notes.append(f"{fault}; going on at that rate{remedy and f'. For the exact one, try {remedy}'}")
        return rate


class Device(Radio):
    """One that is ready to receive."""

    @abstractmethod
    def start(self, delay_s: float) -> None:
        """Start all channels on the same sample, within `delay_s`."""

    @abstractmethod
    def read(self, samples: ComplexArray, timeout_s: float) -> Read:
        """Fill the start of contiguous `samples[antenna, n]` with ones that follow each other."""

    @abstractmethod
    def stop(self) -> None: ...
