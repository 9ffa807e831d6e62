"""`sparsechan record`: capture a radio's aligned channels to SigMF."""

import argparse
import sys
import time

from sparsechan.cli import DONE, INTERRUPTED
from sparsechan.cli.outputs import check_output
from sparsechan.cli.radio_flags import (
    STATUS_PERIOD_S,
    add_radio_flags,
    device_from,
    duration_from,
    radio_status,
    stopped_by_signals,
)
from sparsechan.radio.stream import Stream
from sparsechan.recording import Gap
from sparsechan.recording.sigmf_writer import WRITABLE, SigmfWriter, sigmf_paths


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="write NAME.sigmf-meta and NAME.sigmf-data")
    add_radio_flags(parser)
    parser.add_argument("--datatype", choices=WRITABLE, default="ci16_le", help="by default ci16_le, a USRP's own")
    parser.add_argument("--description", metavar="TEXT", default="", help="goes in the metadata")
    parser.add_argument("--force", action="store_true", help="overwrite the files if they exist")


def run(arguments: argparse.Namespace) -> int:
    for path in sigmf_paths(arguments.name):
        check_output(path, arguments.force)
    duration = duration_from(arguments)
    with device_from(arguments) as device:
        return _record(arguments, Stream(device, duration))


def _record(arguments: argparse.Namespace, stream: Stream) -> int:
    # The files are opened only once samples come, so that a radio that sends none replaces nothing.
    with stopped_by_signals(stream.stop), stream:
        if not stream.received:
            return INTERRUPTED
        with _writer(arguments, stream) as writer:
            try:
                _copy(stream, writer)
            finally:
                _report(writer, stream)
    stream.raise_fault()
    return DONE


def _copy(stream: Stream, writer: SigmfWriter) -> None:
    shown = time.monotonic()
    for chunk in stream.chunks():
        if isinstance(chunk, Gap):
            writer.gap(chunk.lost)
        else:
            writer.write(chunk)
        if time.monotonic() - shown >= STATUS_PERIOD_S:
            shown = time.monotonic()
            print(radio_status(stream), file=sys.stderr)


def _writer(arguments: argparse.Namespace, stream: Stream) -> SigmfWriter:
    return SigmfWriter(
        arguments.name, stream.sample_rate, stream.antennas, datatype=arguments.datatype, frequency=stream.frequency,
        start_time=stream.start_utc, description=arguments.description, hardware=stream.description,
        force=arguments.force,
    )  # fmt: skip


def _report(writer: SigmfWriter, stream: Stream) -> None:
    print(f"{writer.meta_path} holds {writer.samples / stream.sample_rate:.3f} s of {stream.antennas} channel(s)")
    if stream.gaps:
        lost = f"{stream.lost} samples lost" if stream.lost else ""
        unmeasured = f"{stream.unmeasured} of unknown length" if stream.unmeasured else ""
        sizes = ", ".join(filter(None, (lost, unmeasured)))
        print(f"{stream.gaps} gap(s), {sizes}; lower --rate, or use a faster disk or link")
    for note in stream.notes[len(stream.device.notes) :]:
        print(note)
