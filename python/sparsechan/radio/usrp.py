"""USRPs, through UHD, with a plain message for each way in which setting one up fails."""

import math
import re
import time
from collections.abc import Callable
from typing import Any

import uhd

from sparsechan.arrays import ComplexArray
from sparsechan.checks import one_of
from sparsechan.radio.device import Device, Radio, RadioSettings, Read, Status
from sparsechan.radio.installation import usb_faults

# UHD's default over USB buffers about 2 ms, which is less than Python may take to come back for more.
BUFFERED_FRAMES = 512
TUNE_DELAY_S = 0.1
LOCK_TIMEOUT_S = 2.0
LOCK_POLL_S = 0.02
X300_CLOCKS = (200e6, 184.32e6)
STATUSES = {"none": Status.OK, "timeout": Status.TIMEOUT, "late": Status.LATE, "overflow": Status.OVERFLOW}


class UsrpRadio(Radio):
    """A USRP, or several that share a clock. Its time starts from zero."""

    driver = "UHD"

    def __init__(self, settings: RadioSettings) -> None:
        self.channels, self.notes = [f"channel {number}" for number in settings.channels], []
        self._numbers = settings.channels
        self._streamer: Any = None  # Before the device, so that it goes first even if nobody calls `close`.
        self._usrp = self._open(settings.args)
        try:
            self.name = f"USRP {self._usrp.get_mboard_name()}"
            with self.explained(f"the {self.name} refused a setting"):
                self._choose_channels(settings)
                self._choose_references(settings)
                # Making the streamer may change a B210's master clock, which upsets its time and tuning.
                self._streamer = self._make_streamer(settings.sample_rate)
                rate = float(self._get("rate")(self._numbers[0]))
                self.sample_rate = self._checked_rate(rate, settings.sample_rate, self._clock_for(settings.sample_rate))
                self._set_time(settings)
                self.gain = self._set_gain(settings.gain)
                self.frequency = self._tune(settings.frequency)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        # A streamer uses its device as it is freed, but UHD's bindings do not keep the device alive for it.
        self._streamer = None
        self._usrp = None

    def _get(self, name: str) -> Any:
        """UHD's getter of that setting, for this radio's direction."""
        return getattr(self._usrp, f"get_{'tx' if self.sends else 'rx'}_{name}")

    def _set(self, name: str) -> Any:
        return getattr(self._usrp, f"set_{'tx' if self.sends else 'rx'}_{name}")

    def _open(self, args: str) -> Any:
        key = "num_send_frames" if self.sends else "num_recv_frames"
        frames = "" if key in args else f"{key}={BUFFERED_FRAMES}"
        fault = "no USRP could be opened" + (f" with --args {args!r}" if args else "")
        with self.explained(fault):
            try:
                return uhd.usrp.MultiUSRP(",".join(filter(None, (args, frames))))
            except RuntimeError as error:
                if "No devices found" not in str(error):
                    raise
        may_be_usb = not re.search(r"\b(addr\d*|resource)=|\btype=(?!b[12]00)", args)
        advice = [*(usb_faults() if may_be_usb else []), "check its power and cable, and what uhd_find_devices lists"]
        raise ValueError(f"{fault} (UHD: No devices found); {'; then '.join(advice)}")

    def _time_in(self, seconds: float) -> Any:
        return uhd.types.TimeSpec(self._usrp.get_time_now().get_real_secs() + seconds)

    def _choose_channels(self, settings: RadioSettings) -> None:
        if settings.subdev:
            self._set("subdev_spec")(uhd.usrp.SubdevSpec(settings.subdev))
        self._require_channels(self._numbers, self._get("num_channels")())
        for channel in self._numbers if settings.antenna else ():
            known = self._get("antennas")(channel)
            self._set("antenna")(one_of("antenna", settings.antenna, known), channel)

    def _choose_references(self, settings: RadioSettings) -> None:
        usrp, boards = self._usrp, self._usrp.get_num_mboards()
        if boards > 1 and not (_is_shared(settings.clock_source) and _is_shared(settings.time_source)):
            raise ValueError(
                f"{boards} USRPs stay aligned only on a shared 10 MHz reference and PPS; connect both, and pass "
                "--clock-source external --time-source external"
            )
        unlocked = f"the {self.name} does not lock to the {settings.clock_source} clock; check its 10 MHz input"
        if settings.clock_source:
            with self.explained(unlocked):
                usrp.set_clock_source(one_of("clock source", settings.clock_source, usrp.get_clock_sources(0)))
        if settings.time_source:
            usrp.set_time_source(one_of("time source", settings.time_source, usrp.get_time_sources(0)))
        for board in range(boards) if _is_shared(settings.clock_source) else ():
            if not _locks("ref_locked", board, usrp.get_mboard_sensor_names, usrp.get_mboard_sensor):
                raise ValueError(unlocked)

    def _make_streamer(self, rate: float) -> Any:
        arguments = uhd.usrp.StreamArgs("fc32", "sc16")
        arguments.channels = list(self._numbers)
        with self.explained(f"the {self.name} cannot give {len(self._numbers)} x {rate / 1e6:.9g} MS/s"):
            self._set("rate")(rate)
            return self._get("stream")(arguments)

    def _clock_for(self, rate: float) -> str:
        """Say which master clock would divide to `rate`."""
        if "twinrx" in self._get("subdev_name")(self._numbers[0]).lower():
            return ""  # It runs at 200 MHz only.
        if self._usrp.get_master_clock_rate() not in X300_CLOCKS:
            return "a master_clock_rate in --args"
        exact = [clock for clock in X300_CLOCKS if abs(math.remainder(clock, rate)) < 1]
        return f"--args master_clock_rate={exact[0] / 1e6:g}e6" if exact else ""

    def _set_time(self, settings: RadioSettings) -> None:
        if _is_shared(settings.time_source):
            with self.explained(f"the {self.name} gets no pulse per second; check its PPS input"):
                self._usrp.set_time_unknown_pps(uhd.types.TimeSpec(0.0))
        else:
            self._usrp.set_time_now(uhd.types.TimeSpec(0.0))

    def _set_gain(self, gain: float | None) -> float:
        for channel in self._numbers:
            limits = self._get("gain_range")(channel)
            self._set("gain")(self._gain_within(gain, limits.start(), limits.stop()), channel)
        return float(self._get("gain")(self._numbers[0]))

    def _tune(self, frequency: float) -> float:
        usrp = self._usrp
        for channel in self._numbers:
            limits = self._get("freq_range")(channel)
            self._require_within("frequency", frequency, [(limits.start(), limits.stop())], "MHz")
        # Tuning all channels at one instant makes their phases repeatable, on the daughterboards that allow it.
        usrp.set_command_time(self._time_in(TUNE_DELAY_S))
        for channel in self._numbers:
            self._set("freq")(uhd.types.TuneRequest(frequency), channel)
        usrp.clear_command_time()
        time.sleep(TUNE_DELAY_S)
        for channel in self._numbers:
            if not _locks("lo_locked", channel, self._get("sensor_names"), self._get("sensor")):
                raise ValueError(
                    f"channel {channel} does not lock to {frequency / 1e6:.9g} MHz; check the clock source"
                )
        return float(self._get("freq")(self._numbers[0]))


class Usrp(UsrpRadio, Device):
    def __init__(self, settings: RadioSettings) -> None:
        self._metadata = uhd.types.RXMetadata()
        super().__init__(settings)

    def start(self, delay_s: float) -> None:
        command = uhd.types.StreamCMD(uhd.types.StreamMode.start_cont)
        command.stream_now = False  # Only a start at a set time aligns the channels.
        command.time_spec = self._time_in(delay_s)
        self._streamer.issue_stream_cmd(command)

    def read(self, samples: ComplexArray, timeout_s: float) -> Read:
        metadata = self._metadata
        count = self._streamer.recv(samples, metadata, timeout_s)
        time_ns = round(metadata.time_spec.get_real_secs() * 1e9) if count and metadata.has_time_spec else None
        return Read(count, time_ns, STATUSES.get(metadata.error_code.name, Status.ERROR), metadata.error_code.name)

    def stop(self) -> None:
        self._streamer.issue_stream_cmd(uhd.types.StreamCMD(uhd.types.StreamMode.stop_cont))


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
