"""`sparsechan live`: run the receiver on a radio, through the same blocks as `replay`."""

import argparse
import functools
import math
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from sparsechan.cli.radio_flags import (
    STATUS_PERIOD_S,
    add_radio_flags,
    device_from,
    duration_from,
    radio_status,
    stopped_by_signals,
)
from sparsechan.cli.replay import add_receiver_flags, add_result_flags, receive
from sparsechan.radio.current import CurrentStream
from sparsechan.report.packets import packet_status
from sparsechan.standards import load_waveform

if TYPE_CHECKING:
    from sparsechan.blocks.flowgraphs.replay import Replay


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_receiver_flags(parser)
    add_radio_flags(parser, default_rate="by default the waveform's")
    add_result_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    waveform = load_waveform(arguments.waveform, **dict(arguments.settings))
    duration = duration_from(arguments)
    with device_from(arguments, waveform.sample_rate) as device:
        stream = CurrentStream(device, duration, waveform.frame_len / waveform.sample_rate)
        status = receive(arguments, stream, functools.partial(_watch, stream))
    stream.raise_fault()
    return status


def _watch(stream: CurrentStream, replay: "Replay") -> dict[str, Any]:
    """Run until the stream ends, with a line of status each second, and return the summary."""
    with stopped_by_signals(stream.stop), stream:
        try:
            replay.start()
            warned, told = False, set[str]()
            while not replay.wait(STATUS_PERIOD_S):
                if stream.load and not warned:
                    warned = True
                    print(f"sparsechan: {stream.overload()}", file=sys.stderr)
                for note in replay.follower.array_notes if replay.follower else ():
                    if note not in told:  # Whoever watches the angles must know at once what they are worth.
                        told.add(note)
                        print(f"sparsechan: note: {note}", file=sys.stderr)
                skipped = [f"skipped {stream.skipped / stream.sample_rate:.1f} s"] if stream.skipped else []
                parts = [radio_status(stream), *skipped, _receiver_status(replay.summary(recent=True))]
                print(*parts, sep="  ", file=sys.stderr)
        finally:
            stream.stop()
            replay.stop()
    stream.notes += filter(None, [stream.overload()])
    return replay.summary()


def _path_status(summary: Mapping[str, Any]) -> str:
    paths = summary["tracks"]["latest"] if "tracks" in summary else summary["paths"]
    azimuths = [path["azimuth_deg"] for path in paths if path.get("direct") and path["azimuth_deg"] is not None]
    return f"paths {len(paths)}" + "".join(f", first from {round(azimuth):+d}°" for azimuth in azimuths)


def _receiver_status(summary: Mapping[str, Any]) -> str:
    if not summary["locked"]:
        return "  ".join(filter(None, ["searching", packet_status(summary)]))
    found, good = summary["frames"]["found"], summary["frames"]["crc_ok"]
    snrs = " ".join("-" if snr is None else f"{snr:.1f}" for snr in summary["snr_db"])
    parts = [
        packet_status(summary) or (f"frames {found}" if good is None else f"CRC {good}/{found}"),
        f"SNR {snrs} dB",
        f"offset {round(summary['carrier_offset_hz']):+d} Hz",
        _path_status(summary),
    ]
    if summary["evm"]:
        parts.append(f"EVM {20 * math.log10(summary['evm']):.1f} dB")
    return "  ".join(parts)
