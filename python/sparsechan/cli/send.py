"""`sparsechan send`: a file or a test pattern over `mimo-link`, to a SigMF recording or a radio."""

import argparse
import contextlib
import dataclasses
import itertools
import math
import os
import shutil
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from sparsechan.arrays import ComplexArray
from sparsechan.checks import quantity, real_number, whole_number
from sparsechan.cli import DONE, INTERRUPTED
from sparsechan.cli.outputs import check_output
from sparsechan.cli.radio_flags import (
    STATUS_PERIOD_S,
    add_wiring_flags,
    duration_from,
    open_sender,
    settings_from,
    stopped_by_signals,
)
from sparsechan.cli.settings import add_settings_flag
from sparsechan.recording.sigmf_writer import SigmfWriter, sigmf_paths
from sparsechan.report.facts import waveform_text
from sparsechan.simulation.transmitter import MAX_AMPLITUDE, USUAL_AMPLITUDE, radio_samples
from sparsechan.standards import load_waveform
from sparsechan.standards.mimo_link.files import MAX_FILE_BYTES, MAX_PIECE_BYTES, FilePackets
from sparsechan.standards.mimo_link.framer import PACKET_BYTES, Framer, Packet
from sparsechan.standards.mimo_link.header import Kind
from sparsechan.standards.mimo_link.layout import NAME

RADIO_ONLY = ("driver", "args", "channels", "gain", "antenna", "subdev", "clock_source", "time_source")
SAMPLE_BYTES = 8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    what = parser.add_mutually_exclusive_group(required=True).add_argument
    what("file", metavar="FILE", nargs="?", type=Path, help="the file to send")
    what("--pattern", action="store_true", help="send a test pattern, from which a receiver counts bit errors")
    parser.add_argument("--waveform", metavar="NAME", default=NAME, help=f"{NAME}, the only one that carries packets")
    add_settings_flag(parser)
    add = parser.add_argument
    add("--packet-bytes", metavar="N", type=int, default=PACKET_BYTES, help=f"by default {PACKET_BYTES}")
    add("--repeat", metavar="N", type=int, help="send the file N times, so that holes fill; 0 goes on until Ctrl-C")
    add("--duration", metavar="SECONDS", help="go on with the pattern, or repeat the file, for this long")
    level = f"of a resource element, where full scale is 1; by default {USUAL_AMPLITUDE}"
    add("--amplitude", metavar="LEVEL", type=float, default=USUAL_AMPLITUDE, help=level)
    add = parser.add_argument_group("where to").add_argument
    add("--out", metavar="NAME", help="write NAME.sigmf-meta and NAME.sigmf-data, with a channel for each antenna")
    add("--force", action="store_true", help="overwrite the files if they exist")
    add("--transmit", action="store_true", help="transmit on a radio, at --frequency. Only where you are allowed to")
    add("--frequency", metavar="HZ", help="the centre frequency, such as 2.45G; with --out it goes in the metadata")
    add = parser.add_argument_group("the radio").add_argument
    add("--channels", metavar="LIST", help="the transmit channels; by default the first, one for each transmitter")
    add("--gain", metavar="DB", type=float, help="by default the lowest that the radio has")
    add("--args", action="append", help="the device arguments, such as type=b200 or driver=lime")
    add_wiring_flags(add)


def run(arguments: argparse.Namespace) -> int:
    _check_destination(arguments)
    job = _Job(arguments)
    (_transmit if arguments.transmit else _write)(arguments, job)
    return INTERRUPTED if job.stopping.is_set() and math.isfinite(job.packets) else DONE


def _check_destination(arguments: argparse.Namespace) -> None:
    if arguments.transmit:
        if arguments.out is not None or arguments.force:
            raise ValueError("--transmit writes no recording, so it goes with neither --out nor --force")
        if arguments.frequency is None:
            raise ValueError("--transmit needs a --frequency on which you are allowed to transmit")
        if len(arguments.args or ()) > 1:
            raise ValueError("send takes one --args, since its antennas must share a clock; join the parts with commas")
    elif not arguments.out:
        raise ValueError("nothing was sent; pass --out NAME for a recording, or --frequency and --transmit for a radio")
    elif given := [name for name in RADIO_ONLY if getattr(arguments, name) is not None]:
        raise ValueError(f"--{given[0].replace('_', '-')} is for a radio, so it needs --transmit in place of --out")


class _Job:
    """What to send: so many `packets`, perhaps infinitely many, which take about `seconds`."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self.waveform = waveform = load_waveform(arguments.waveform, **dict(arguments.settings))
        self._framer, self.stopping = Framer(waveform), threading.Event()
        self._amplitude = real_number("--amplitude", arguments.amplitude, 1e-6, MAX_AMPLITUDE)
        size = whole_number("--packet-bytes", arguments.packet_bytes, 1, MAX_PIECE_BYTES)
        duration, repeat = duration_from(arguments), arguments.repeat
        if repeat is not None and (arguments.pattern or duration):
            raise ValueError("--repeat counts a file's copies, so it goes with neither --pattern nor --duration")
        self._payloads: FilePackets | list[bytes]
        if arguments.pattern:
            self._kind, self._payloads, self.subject = Kind.PATTERN, [bytes(size)], "a test pattern"
            pieces, repeat = 1, 0
        else:
            self._kind, self._payloads = Kind.FILE, FilePackets(_content(arguments.file), size)
            self.subject, pieces = f"a file of {self._payloads.file.size} bytes", self._payloads.file.pieces
            repeat = 1 if repeat is None else whole_number("--repeat", repeat, 0, 10**9)
        packet_s = self._framer.symbols_for(len(next(iter(self._payloads)))) * self._framer.layout.symbol_s
        self.packets = math.ceil(duration / packet_s) if duration else pieces * repeat or math.inf
        if self.packets < pieces:
            raise ValueError(f"the file takes {pieces * packet_s:.3g} s to send, more than --duration {duration:g}")
        self.seconds, self.sent = self.packets * packet_s, 0

    def chunks(self) -> Iterator[ComplexArray]:
        return (radio_samples(grid, self.waveform, self._amplitude) for grid in self._framer.transmission(self._all()))

    def done(self, samples: int) -> str:
        cut = f" of {self.packets}" if self.sent < self.packets < math.inf else ""
        coding, seconds = " at rate ".join(self._framer.coding), samples / self.waveform.sample_rate
        return f"{self.subject}: {self.sent}{cut} packet(s) of {coding}, {seconds:.3f} s"

    def _all(self) -> Iterator[Packet]:
        for payload in itertools.chain.from_iterable(itertools.repeat(self._payloads)):
            if self.sent >= self.packets or self.stopping.is_set():
                return
            self.sent += 1
            yield self._kind, payload


def _content(path: Path) -> bytes:
    with path.expanduser().open("rb") as file:
        if os.fstat(file.fileno()).st_size <= MAX_FILE_BYTES:  # A pipe's size shows only as it is read.
            content = file.read(MAX_FILE_BYTES + 1)
            if len(content) <= MAX_FILE_BYTES:
                return content
    raise ValueError(f"{path} is over the limit of {MAX_FILE_BYTES >> 30} GiB; split it")


def _write(arguments: argparse.Namespace, job: _Job) -> None:
    waveform, paths = job.waveform, sigmf_paths(arguments.out)
    if math.isinf(job.packets):
        raise ValueError("a recording must end; pass --duration, or for a file a --repeat above 0")
    frequency = None if arguments.frequency is None else quantity("--frequency", arguments.frequency, "Hz")
    if frequency is not None and frequency <= 0:
        raise ValueError(f"--frequency must be above zero, not {frequency:g}")
    for path in paths:
        if arguments.file and path.exists() and path.samefile(arguments.file.expanduser()):
            raise ValueError(f"{path} is the file to send; choose another name for --out")
        check_output(path, arguments.force)
    needed = job.seconds * waveform.sample_rate * waveform.transmitters * SAMPLE_BYTES
    if needed > (free := shutil.disk_usage(paths[1].parent).free):
        raise ValueError(f"{paths[1]} would take {needed / 1e9:.3g} GB, and its disk has {free / 1e9:.3g} GB free")
    description = f"{job.subject} on {waveform_text({'waveform': {'name': waveform.name, **waveform.parameters}})}"
    writer = SigmfWriter(
        arguments.out, waveform.sample_rate, waveform.transmitters, frequency=frequency, description=description,
        force=arguments.force,
    )  # fmt: skip
    with writer, stopped_by_signals(job.stopping.set):
        for chunk in job.chunks():
            writer.write(chunk)
    print(f"{writer.meta_path} holds {job.done(writer.samples)} of {writer.antennas} channel(s)")


def _transmit(arguments: argparse.Namespace, job: _Job) -> None:
    antennas = job.waveform.transmitters
    channels = ",".join(map(str, range(antennas))) if arguments.channels is None else arguments.channels
    settings = settings_from(arguments, job.waveform.sample_rate, channels)
    if (count := len(settings.channels)) != antennas:
        raise ValueError(
            f"--channels names {count}, but the waveform has {antennas} transmitter(s); name as many, or pass "
            f"--set transmitters={count} at both ends"
        )
    settings = dataclasses.replace(settings, args=(arguments.args or [""])[0])
    with contextlib.closing(open_sender(arguments.driver, settings)) as sender:
        print(sender, *sender.notes, sep="\n", file=sys.stderr)

        def watched() -> Iterator[ComplexArray]:
            shown = time.monotonic()
            for chunk in job.chunks():
                yield chunk
                if time.monotonic() - shown >= STATUS_PERIOD_S:
                    shown, seconds = time.monotonic(), sender.samples / sender.sample_rate
                    print(f"{seconds:6.1f} s  packets {job.sent}  underflows {sender.breaks}", file=sys.stderr)

        with stopped_by_signals(job.stopping.set):
            sender.send(watched())
    print(f"Transmitted {job.done(sender.samples)}")
    if sender.breaks:
        print(
            f"sparsechan: the radio reported {sender.breaks} underflow(s) or late or lost packet(s), so expect holes; "
            "lower sample_rate at both ends, or pass --repeat",
            file=sys.stderr,
        )
