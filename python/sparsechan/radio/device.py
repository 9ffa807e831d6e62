"""Opening a USRP and setting it up, with a plain message for each way in which that fails."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import uhd

from sparsechan.checks import one_of

# A rate this near the one asked for still covers the signal, and the receiver resamples it.
RATE_TOLERANCE = 0.02
# UHD's default over USB buffers about 2 ms, which is less than Python may take to come back for more.
RECEIVE_FRAMES = 512
TUNE_DELAY_S = 0.1
LOCK_TIMEOUT_S = 2.0
LOCK_POLL_S = 0.02
X300_CLOCKS = (200e6, 184.32e6)


@dataclass(frozen=True)
class RadioSettings:
    """What to ask of the radio, in hertz and decibels. None leaves UHD's default; for `gain`, mid-range."""

    frequency: float
    sample_rate: float
    channels: tuple[int, ...] = (0,)
    args: str = ""
    gain: float | None = None
    antenna: str | None = None
    subdev: str | None = None
    clock_source: str | None = None
    time_source: str | None = None


@contextlib.contextmanager
def explained(fault: str) -> Iterator[None]:
    """Turn UHD's many-line RuntimeError into one line that begins with `fault`."""
    try:
        yield
    except RuntimeError as error:
        raise ValueError(f"{fault} (UHD: {' '.join(str(error).split())})") from None


class Device:
    """A USRP, or several that share a clock, tuned and ready to stream. Its time starts from zero.

    `sample_rate`, `frequency` and `gain` are what the radio really gives, and `notes` says where that is news.
    """

    def __init__(self, settings: RadioSettings) -> None:
        self.channels = settings.channels
        self.notes: list[str] = []
        args = settings.args
        if "num_recv_frames" not in args:
            args = ",".join(filter(None, (args, f"num_recv_frames={RECEIVE_FRAMES}")))
        wanted = f" with --args {settings.args!r}" if settings.args else ""
        with explained(f"no USRP could be opened{wanted}; check its power and cable, and what uhd_find_devices lists"):
            self.usrp = uhd.usrp.MultiUSRP(args)
        self.name = str(self.usrp.get_mboard_name())
        with explained(f"the {self.name} refused a setting"):
            self._choose_channels(settings)
            self._choose_references(settings)
            # Making the streamer may change a B210's master clock, which upsets its time and tuning; so they follow.
            self.streamer = self._make_streamer(settings.sample_rate)
            self.sample_rate = self._checked_rate(settings.sample_rate)
            self._set_time(settings)
            self.gain = self._set_gain(settings.gain)
            self.frequency = self._tune(settings.frequency)

    def __str__(self) -> str:
        return (
            f"{self.name}, channel{'s' * (len(self.channels) > 1)} {','.join(map(str, self.channels))}, "
            f"{self.frequency / 1e6:.9g} MHz, {self.sample_rate / 1e6:.9g} MS/s, gain {self.gain:g} dB"
        )

    def time_in(self, seconds: float) -> Any:
        """The radio's time that many seconds from now, as a TimeSpec."""
        return uhd.types.TimeSpec(self.usrp.get_time_now().get_real_secs() + seconds)

    def _choose_channels(self, settings: RadioSettings) -> None:
        if settings.subdev:
            self.usrp.set_rx_subdev_spec(uhd.usrp.SubdevSpec(settings.subdev))
        count = self.usrp.get_rx_num_channels()
        if max(self.channels) >= count:
            raise ValueError(
                f"the {self.name} has receive channels 0 to {count - 1}, not {max(self.channels)}; change --channels"
            )
        for channel in self.channels if settings.antenna else ():
            self.usrp.set_rx_antenna(one_of("antenna", settings.antenna, self.usrp.get_rx_antennas(channel)), channel)

    def _choose_references(self, settings: RadioSettings) -> None:
        usrp, boards = self.usrp, self.usrp.get_num_mboards()
        if boards > 1 and not (_is_shared(settings.clock_source) and _is_shared(settings.time_source)):
            raise ValueError(
                f"{boards} USRPs stay aligned only on a shared 10 MHz reference and PPS; connect both, and pass "
                "--clock-source external --time-source external"
            )
        unlocked = f"the {self.name} does not lock to the {settings.clock_source} clock; check its 10 MHz input"
        if settings.clock_source:
            with explained(unlocked):
                usrp.set_clock_source(one_of("clock source", settings.clock_source, usrp.get_clock_sources(0)))
        if settings.time_source:
            usrp.set_time_source(one_of("time source", settings.time_source, usrp.get_time_sources(0)))
        for board in range(boards) if _is_shared(settings.clock_source) else ():
            if not _locks("ref_locked", board, usrp.get_mboard_sensor_names, usrp.get_mboard_sensor):
                raise ValueError(unlocked)

    def _make_streamer(self, rate: float) -> Any:
        arguments = uhd.usrp.StreamArgs("fc32", "sc16")
        arguments.channels = list(self.channels)
        with explained(f"the {self.name} cannot give {len(self.channels)} x {rate / 1e6:.9g} MS/s; lower --rate"):
            self.usrp.set_rx_rate(rate)
            return self.usrp.get_rx_stream(arguments)

    def _checked_rate(self, asked: float) -> float:
        rate = float(self.usrp.get_rx_rate(self.channels[0]))
        if math.isclose(rate, asked, rel_tol=1e-8):
            return asked
        clock = self.usrp.get_master_clock_rate()
        fault = (
            f"the {self.name} divides its {clock / 1e6:.9g} MHz clock to {rate / 1e6:.9g} MS/s, not {asked / 1e6:.9g}"
        )
        exact = [other for other in X300_CLOCKS if abs(math.remainder(other, asked)) < 1 and clock in X300_CLOCKS]
        remedy = f"--args master_clock_rate={exact[0] / 1e6:g}e6" if exact else "a master_clock_rate in --args"
        if abs(rate / asked - 1) > RATE_TOLERANCE:
            raise ValueError(f"{fault}; use --rate {rate / 1e6:.9g}M, or {remedy}")
        self.notes.append(f"{fault}; going on at that rate. For the exact one, try {remedy}")
        return rate

    def _set_time(self, settings: RadioSettings) -> None:
        if _is_shared(settings.time_source):
            with explained(f"the {self.name} gets no {settings.time_source} pulse per second; check its PPS input"):
                self.usrp.set_time_unknown_pps(uhd.types.TimeSpec(0.0))
        else:
            self.usrp.set_time_now(uhd.types.TimeSpec(0.0))

    def _set_gain(self, gain: float | None) -> float:
        for channel in self.channels:
            limits = self.usrp.get_rx_gain_range(channel)
            wanted = (limits.start() + limits.stop()) / 2 if gain is None else gain
            self._require_within("gain", wanted, limits, 1, "dB")
            self.usrp.set_rx_gain(wanted, channel)
        return float(self.usrp.get_rx_gain(self.channels[0]))

    def _tune(self, frequency: float) -> float:
        usrp = self.usrp
        for channel in self.channels:
            self._require_within("frequency", frequency, usrp.get_rx_freq_range(channel), 1e6, "MHz")
        # Tuning all channels at one instant makes their phases repeatable, on the daughterboards that allow it.
        usrp.set_command_time(self.time_in(TUNE_DELAY_S))
        for channel in self.channels:
            usrp.set_rx_freq(uhd.types.TuneRequest(frequency), channel)
        usrp.clear_command_time()
        time.sleep(TUNE_DELAY_S)
        for channel in self.channels:
            if not _locks("lo_locked", channel, usrp.get_rx_sensor_names, usrp.get_rx_sensor):
                raise ValueError(
                    f"channel {channel} does not lock to {frequency / 1e6:.9g} MHz; check the clock source"
                )
        return float(usrp.get_rx_freq(self.channels[0]))

    def _require_within(self, name: str, value: float, limits: Any, scale: float, unit: str) -> None:
        # UHD would clip the value and carry on.
        if not limits.start() <= value <= limits.stop():
            raise ValueError(
                f"the {self.name} takes a {name} from {limits.start() / scale:g} to {limits.stop() / scale:g} {unit}, "
                f"not {value / scale:g} {unit}; change --{name}"
            )


def _is_shared(source: str | None) -> bool:
    return source not in (None, "internal", "none")


def _locks(sensor: str, index: int, names: Callable[[int], list[str]], read: Callable[[str, int], Any]) -> bool:
    """Wait for a lock sensor of a board or channel. One that does not exist counts as locked."""
    if sensor not in names(index):
        return True
    deadline = time.monotonic() + LOCK_TIMEOUT_S
    while not read(sensor, index).to_bool():
        if time.monotonic() > deadline:
            return False
        time.sleep(LOCK_POLL_S)
    return True
