"""What `record`, `live` and `send` share: a radio's flags, a clean stop on Ctrl-C, and the running status."""

import argparse
import contextlib
import dataclasses
import os
import signal
import sys
from collections.abc import Callable, Iterator

from sparsechan.checks import MAX_ANTENNAS, quantity, whole_number
from sparsechan.radio.device import Device, RadioSettings
from sparsechan.radio.sender import Sender
from sparsechan.radio.several import SeveralDevices
from sparsechan.radio.stream import Stream

STATUS_PERIOD_S = 1.0
MAX_DURATION_S = 1e9


def add_radio_flags(parser: argparse.ArgumentParser, default_rate: str | None = None) -> None:
    """Add the flags. --rate is required unless `default_rate` says what it would be."""
    add = parser.add_argument_group("the radio").add_argument
    add("--frequency", metavar="HZ", required=True, help="the centre frequency, such as 1815.3M")
    add("--rate", metavar="HZ", required=not default_rate, help=f"the sample rate, {default_rate or 'such as 7.68M'}")
    add("--channels", metavar="LIST", default="0", help="the receive channels, such as 0,1; by default 0")
    add("--gain", metavar="DB", type=float, help="by default the middle of the radio's range")
    add("--duration", metavar="SECONDS", help="stop after this long; by default at Ctrl-C")
    several = "with soapy, each --args is one more radio"
    add("--args", action="append", help=f"the device arguments, such as type=b200 or driver=rtlsdr; {several}")
    add_wiring_flags(add)


def add_wiring_flags(add: Callable[..., object]) -> None:
    """Add those that mean the same to a receiver and a transmitter."""
    add("--driver", choices=("uhd", "soapy"), help="by default uhd, for USRPs; soapy for other radios")
    add("--antenna", metavar="PORT", help="the connector, such as RX2 or TX/RX")
    add("--subdev", metavar="SPEC", help="the subdevice specification, such as 'A:0 B:0'")
    add("--clock-source", metavar="NAME", help="internal, external or gpsdo")
    add("--time-source", metavar="NAME", help="internal, external or gpsdo")


def duration_from(arguments: argparse.Namespace) -> float | None:
    duration = None if arguments.duration is None else quantity("--duration", arguments.duration, "s")
    if duration is not None and not 0 < duration <= MAX_DURATION_S:
        raise ValueError(f"--duration must be above zero and at most {MAX_DURATION_S:g} s, not {duration:g} s")
    return duration


def settings_from(arguments: argparse.Namespace, rate: float, channels: str) -> RadioSettings:
    return RadioSettings(
        quantity("--frequency", arguments.frequency, "Hz"), rate, _channels(channels), "", arguments.gain,
        arguments.antenna, arguments.subdev, arguments.clock_source, arguments.time_source,
    )  # fmt: skip


@contextlib.contextmanager
def device_from(arguments: argparse.Namespace, default_rate: float | None = None) -> Iterator[Device]:
    """Check the flags, and only then open the radio."""
    rate = quantity("--rate", default_rate if arguments.rate is None else arguments.rate, "Hz")
    if rate <= 0:
        raise ValueError(f"--rate must be above zero, not {rate:g}")
    settings = settings_from(arguments, rate, arguments.channels)
    radios = arguments.args or [""]
    whole_number("the number of antennas", len(radios) * len(settings.channels), 1, MAX_ANTENNAS)
    if len(radios) > 1 and arguments.driver != "soapy":
        raise ValueError("UHD takes one --args; join its parts with commas, and several USRPs as addr0=...,addr1=...")
    if len(set(radios)) < len(radios):
        raise ValueError("each --args must name another radio, such as driver=rtlsdr,serial=00000002")

    with contextlib.ExitStack() as stack:
        devices = [
            stack.enter_context(contextlib.closing(_open(arguments.driver, dataclasses.replace(settings, args=args))))
            for args in radios
        ]
        device = devices[0] if len(devices) == 1 else SeveralDevices(devices)
        print(device, *device.notes, sep="\n", file=sys.stderr)
        yield device


def _open(driver: str | None, settings: RadioSettings) -> Device:
    if driver == "soapy":
        from sparsechan.radio.soapy import SoapyDevice

        return SoapyDevice(settings)
    os.environ.setdefault("UHD_LOG_FASTPATH_DISABLE", "1")  # We report overflows, so UHD need not print an O for each.
    from sparsechan.radio.usrp import Usrp

    return Usrp(settings)


def open_sender(driver: str | None, settings: RadioSettings) -> Sender:
    if driver == "soapy":
        from sparsechan.radio.soapy_sender import SoapySender

        return SoapySender(settings)
    os.environ.setdefault("UHD_LOG_FASTPATH_DISABLE", "1")  # Likewise a U for each underflow.
    from sparsechan.radio.usrp_sender import UsrpSender

    return UsrpSender(settings)


@contextlib.contextmanager
def stopped_by_signals(end: Callable[[], None]) -> Iterator[None]:
    """Let Ctrl-C or a plain kill `end` a stream between two chunks. A second one acts as it usually does."""

    def restore() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)

    def stop(*_: object) -> None:
        end()
        restore()

    usual = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    for number in usual:
        signal.signal(number, stop)
    try:
        yield
    finally:
        restore()


def radio_status(stream: Stream) -> str:
    peaks = " ".join(f"{level:.0f}" for level in stream.levels_db())
    return f"{(stream.received + stream.lost) / stream.sample_rate:6.1f} s  peak {peaks} dBFS  gaps {stream.gaps}"


def _channels(text: str) -> tuple[int, ...]:
    words = text.replace(",", " ").split()
    channels = tuple(int(word) for word in words if word.isdecimal() and len(word) < 10)
    if not 0 < len(set(channels)) == len(words) <= MAX_ANTENNAS:
        raise ValueError(f"--channels must list channel numbers, each once, such as 0,1; not {text!r:.60}")
    return channels
