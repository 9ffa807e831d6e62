"""Any radio that has a SoapySDR module, such as a LimeSDR, bladeRF, Pluto, HackRF or RTL-SDR."""

import contextlib
from typing import Any

import SoapySDR

from sparsechan.arrays import ComplexArray
from sparsechan.checks import one_of
from sparsechan.radio.device import Device, Radio, RadioSettings, Read, Status

STATUSES = {
    SoapySDR.SOAPY_SDR_TIMEOUT: Status.TIMEOUT,
    SoapySDR.SOAPY_SDR_TIME_ERROR: Status.LATE,
    SoapySDR.SOAPY_SDR_OVERFLOW: Status.OVERFLOW,
}


class SoapyRadio(Radio):
    driver = "SoapySDR"

    def __init__(self, settings: RadioSettings) -> None:
        self.channels, self.notes = [f"channel {number}" for number in settings.channels], []
        self._stream: Any = None
        self._way = SoapySDR.SOAPY_SDR_TX if self.sends else SoapySDR.SOAPY_SDR_RX
        wanted = f" with --args {settings.args!r}" if settings.args else ""
        advice = "check that its SoapySDR module is installed, and what 'SoapySDRUtil --find' lists"
        with self.explained(f"no radio could be opened{wanted}; {advice}"):
            self._radio = SoapySDR.Device(settings.args)
        try:
            self.name = str(self._radio.getHardwareKey() or self._radio.getDriverKey())
            with self.explained(f"the {self.name} refused a setting"):
                self._set_up(settings)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        stream, self._stream = self._stream, None
        with contextlib.suppress(RuntimeError):
            if stream is not None:
                self._radio.closeStream(stream)
        self._radio = None

    def _activate(self) -> None:
        if code := self._radio.activateStream(self._stream):
            raise RuntimeError(f"the stream does not start: {SoapySDR.errToStr(code)}")

    def _set_up(self, settings: RadioSettings) -> None:
        radio, way, first = self._radio, self._way, settings.channels[0]
        if settings.subdev:
            radio.setFrontendMapping(way, settings.subdev)
        self._require_channels(settings.channels, radio.getNumChannels(way))
        if settings.clock_source:
            radio.setClockSource(one_of("clock source", settings.clock_source, radio.listClockSources()))
        if settings.time_source:
            radio.setTimeSource(one_of("time source", settings.time_source, radio.listTimeSources()))
        for channel in settings.channels:
            radio.setSampleRate(way, channel, settings.sample_rate)
        self.sample_rate = self._checked_rate(radio.getSampleRate(way, first), settings.sample_rate)
        for channel in settings.channels:
            self._set_up_channel(channel, settings)
        self.frequency, self.gain = radio.getFrequency(way, first), radio.getGain(way, first)
        self._stream = radio.setupStream(way, SoapySDR.SOAPY_SDR_CF32, list(settings.channels))

    def _set_up_channel(self, channel: int, settings: RadioSettings) -> None:
        radio, way = self._radio, self._way
        self._require_within("frequency", settings.frequency, _spans(radio.getFrequencyRange(way, channel)), "MHz")
        radio.setFrequency(way, channel, settings.frequency)
        if settings.antenna:
            radio.setAntenna(way, channel, one_of("antenna", settings.antenna, radio.listAntennas(way, channel)))
        # The analog filter keeps whatever width it had. The narrowest that passes the whole band will do.
        if filters := _spans(radio.getBandwidthRange(way, channel)):
            wide_enough = [max(low, self.sample_rate) for low, high in filters if high >= self.sample_rate]
            radio.setBandwidth(way, channel, min(wide_enough, default=max(high for _, high in filters)))
        if radio.hasGainMode(way, channel):
            radio.setGainMode(way, channel, False)  # Automatic gain would pass for a change of the channel.
        limits = radio.getGainRange(way, channel)
        radio.setGain(way, channel, self._gain_within(settings.gain, limits.minimum(), limits.maximum()))


class SoapyDevice(SoapyRadio, Device):
    def start(self, delay_s: float) -> None:
        self._activate()

    def read(self, samples: ComplexArray, timeout_s: float) -> Read:
        result = self._radio.readStream(self._stream, list(samples), samples.shape[1], timeoutUs=round(timeout_s * 1e6))
        if result.ret < 0:
            return Read(0, None, STATUSES.get(result.ret, Status.ERROR), SoapySDR.errToStr(result.ret))
        time_ns = result.timeNs if result.flags & SoapySDR.SOAPY_SDR_HAS_TIME else None
        return Read(result.ret, time_ns, Status.OVERFLOW if result.flags & SoapySDR.SOAPY_SDR_END_ABRUPT else Status.OK)

    def stop(self) -> None:
        self._radio.deactivateStream(self._stream)


def _spans(ranges: Any) -> list[tuple[float, float]]:
    return [(each.minimum(), each.maximum()) for each in ranges]
