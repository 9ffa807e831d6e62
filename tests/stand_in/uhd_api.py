"""The `uhd` module, as its manual and source describe it. Time is simulated: it passes as samples are read."""

import enum
import math
from dataclasses import dataclass
from types import SimpleNamespace

from tests.radio.recordings import ramp

__all__ = ["types", "usrp"]

ALL = 2**64 - 1
AD9361_MAX_CLOCK = 61.44e6
PPS_FAULT = "RuntimeError: Board 0 may not be getting a PPS signal!\nNo PPS detected within the time interval.\n"

StreamMode = enum.Enum("StreamMode", "start_cont stop_cont")
RXMetadataErrorCode = enum.Enum("RXMetadataErrorCode", "none timeout late broken_chain overflow alignment bad_packet")


@dataclass
class Bench:
    """`model` is "B210", "X310", "TwinRX" (an X310 with two of them), or None for no radio."""

    model: str | None = "B210"
    boards: int = 1
    reference: bool = True
    pps: bool = True
    device: object = None


bench = Bench()


class TimeSpec:
    def __init__(self, arg0):
        self._seconds = float(arg0)

    def get_real_secs(self):
        return self._seconds

    def get_full_secs(self):
        return math.floor(self._seconds)

    def get_frac_secs(self):
        return self._seconds % 1


class MetaRange:
    def __init__(self, arg0, arg1):
        self._ends = arg0, arg1

    def start(self):
        return self._ends[0]

    def stop(self):
        return self._ends[1]


class SensorValue:
    def __init__(self, arg0, arg1, arg2, arg3):
        self._value = arg1

    def to_bool(self):
        return self._value


class TuneRequest:
    def __init__(self, target_freq=0.0):
        self.target_freq = target_freq


class SubdevSpec:
    def __init__(self, arg0):
        self._text = arg0


class StreamCMD:
    __slots__ = ("_mode", "stream_now", "time_spec")

    def __init__(self, arg0):
        self._mode, self.stream_now, self.time_spec = arg0, True, TimeSpec(0.0)


class StreamArgs:
    __slots__ = ("channels", "cpu_format", "otw_format")

    def __init__(self, arg0, arg1):
        self.cpu_format, self.otw_format, self.channels = arg0, arg1, []


class RXMetadata:
    __slots__ = ("error_code", "has_time_spec", "time_spec")

    def __init__(self):
        self.error_code, self.time_spec = RXMetadataErrorCode.none, TimeSpec(0.0)
        self.has_time_spec = False


class RXStreamer:
    def __init__(self, device, channels):
        self._device, self._channels = device, channels
        self._start, self._next = None, 0

    def issue_stream_cmd(self, arg0):
        device = self._device
        if arg0._mode is StreamMode.start_cont and len(self._channels) > 1 and arg0.stream_now:
            raise RuntimeError("RuntimeError: Invalid recv stream command - stream now on multiple channels")
        # Packets of boards that disagree about the time never line up.
        lined_up = device._bench.boards == 1 or max(self._channels) < 2 or device._aligned
        start = arg0.time_spec.get_real_secs()
        self._start = start if arg0._mode is StreamMode.start_cont and lined_up and start >= device._now else None

    def recv(self, np_array, metadata, timeout=0.1):
        device = self._device
        metadata.has_time_spec = self._start is not None and self._start <= device._now + timeout
        metadata.error_code = RXMetadataErrorCode["none" if metadata.has_time_spec else "timeout"]
        if not metadata.has_time_spec:
            device._now += timeout
            return 0
        np_array[:] = ramp(self._channels, self._next, np_array.shape[1])
        metadata.time_spec = TimeSpec(self._start + self._next / device._rate)
        self._next += np_array.shape[1]
        device._now = self._start + self._next / device._rate
        return np_array.shape[1]


class MultiUSRP:
    def __init__(self, args=""):
        self._bench = bench
        if self._bench.model is None:
            raise RuntimeError(f"LookupError: KeyError: No devices found for ----->\nDevice Address:\n    {args}\n")
        self._bench.device = self
        self._args = dict(pair.partition("=")[::2] for pair in args.split(",") if pair)
        self._b210 = self._bench.model == "B210"
        self._automatic = self._b210 and "master_clock_rate" not in self._args
        self._clock = float(self._args.get("master_clock_rate", 16e6 if self._b210 else 200e6))
        self._now, self._asked, self._rate = 1234.5, 1e6, 1e6
        self._aligned, self._streamer, self._subdev = False, None, None
        self._clock_sources, self._time_sources = (["internal"] * self._bench.boards for _ in range(2))
        channels = self._bench.boards * (4 if self._bench.model == "TwinRX" else 2)
        self._frequencies, self._gains = [0.0] * channels, [0.0] * channels

    def _coerce_rate(self, channels):
        if self._automatic:
            top = AD9361_MAX_CLOCK / channels
            if self._asked > top:
                raise RuntimeError(
                    f"ValueError: Requested sampling rate ({self._asked / 1e6:.2f} Msps) exceeds maximum tick rate "
                    f"of {top / 1e6:.2f} MHz."
                )
            clock = self._asked * 2 ** min(int(math.log2(top / self._asked)), 9)
            self._now *= self._clock / clock  # The radio counts ticks, so a new clock changes the time it shows.
            self._clock = clock
        self._rate = self._clock / min(max(round(self._clock / self._asked), 1), 512)

    def _boards(self, mboard):
        return range(self._bench.boards) if mboard == ALL else [range(self._bench.boards)[mboard]]

    def get_mboard_name(self, mboard=0):
        return self._bench.model

    def get_num_mboards(self):
        return self._bench.boards

    def get_rx_num_channels(self):
        return len(self._gains)

    def set_rx_subdev_spec(self, spec, mboard=ALL):
        self._subdev = spec._text

    def get_rx_subdev_name(self, chan=0):
        return "TwinRX RX0" if self._bench.model == "TwinRX" else "FE-RX2"

    def get_master_clock_rate(self, mboard=0):
        return self._clock

    def get_clock_sources(self, arg0):
        return ["internal", "external", "gpsdo"]

    def get_time_sources(self, arg0):
        return ["internal", "external", "gpsdo"]

    def set_clock_source(self, source, mboard=ALL):
        if source == "external" and not self._bench.reference and not self._b210:
            raise RuntimeError("RuntimeError: Reference Clock PLL failed to lock to external source.")
        for board in self._boards(mboard):
            self._clock_sources[board] = source

    def set_time_source(self, source, mboard=ALL):
        for board in self._boards(mboard):
            self._time_sources[board] = source

    def get_mboard_sensor_names(self, mboard=0):
        return ["ref_locked"]

    def get_mboard_sensor(self, name, mboard=0):
        locked = self._bench.reference and self._clock_sources[mboard] != "internal"
        return SensorValue(name, locked or not self._b210, "locked", "unlocked")

    def set_time_now(self, time_spec, mboard=ALL):
        self._now, self._aligned = time_spec.get_real_secs(), False

    def set_time_unknown_pps(self, arg0):
        if self._time_sources[0] != "internal" and not self._bench.pps:
            raise RuntimeError(PPS_FAULT)
        self._now = arg0.get_real_secs()
        self._aligned = "internal" not in self._time_sources + self._clock_sources

    def get_time_now(self, mboard=0):
        return TimeSpec(self._now)

    def set_command_time(self, time_spec, mboard=ALL):
        self._command_time = time_spec.get_real_secs()

    def clear_command_time(self, mboard=ALL):
        self._now = max(self._now, self._command_time)  # Later commands queue behind the timed ones.

    def set_rx_rate(self, rate, chan=ALL):
        self._asked = rate
        self._coerce_rate(len(self._streamer._channels) if self._streamer else 1)

    def get_rx_rate(self, chan=0):
        return self._rate

    def get_rx_freq_range(self, chan=0):
        return MetaRange(42e6 if self._b210 else 10e6, 6008e6)

    def set_rx_freq(self, tune_request, chan=0):
        limits = self.get_rx_freq_range(chan)
        self._frequencies[chan] = min(max(tune_request.target_freq, limits.start()), limits.stop())

    def get_rx_freq(self, chan=0):
        return self._frequencies[chan]

    def get_rx_gain_range(self, chan=0):
        return MetaRange(0.0, 76.0 if self._b210 else 37.5)

    def set_rx_gain(self, gain, chan=0):
        self._gains[chan] = min(max(gain, 0.0), self.get_rx_gain_range(chan).stop())

    def get_rx_gain(self, chan=0):
        return self._gains[chan]

    def get_rx_sensor_names(self, chan=0):
        return ["lo_locked"]

    def get_rx_sensor(self, name, chan=0):
        return SensorValue(name, True, "locked", "unlocked")

    def get_rx_stream(self, arg0):
        assert arg0.cpu_format == "fc32", "the stand-in converts to no other format"
        channels = list(arg0.channels) or [0]
        if max(channels) >= self.get_rx_num_channels():
            raise RuntimeError(f"LookupError: IndexError: multi_usrp: RX channel {max(channels)} out of range")
        self._coerce_rate(len(channels))
        if self._b210 and self._clock * len(channels) > AD9361_MAX_CLOCK:
            raise RuntimeError("ValueError: current master clock rate exceeds maximum possible master clock rate")
        self._streamer = RXStreamer(self, channels)
        return self._streamer


types = SimpleNamespace(
    MetaRange=MetaRange, RXMetadata=RXMetadata, RXMetadataErrorCode=RXMetadataErrorCode, SensorValue=SensorValue,
    StreamCMD=StreamCMD, StreamMode=StreamMode, TimeSpec=TimeSpec, TuneRequest=TuneRequest,
)  # fmt: skip
usrp = SimpleNamespace(MultiUSRP=MultiUSRP, RXStreamer=RXStreamer, StreamArgs=StreamArgs, SubdevSpec=SubdevSpec)
