"""`sparsechan cells`: list the cells in a recording, or on a radio."""

import argparse
import json
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from sparsechan.checks import quantity
from sparsechan.cli import DONE, INTERRUPTED, NO_SIGNAL
from sparsechan.cli.input_flags import add_input_flags, recording_from
from sparsechan.cli.radio_flags import add_radio_flags, device_from, duration_from, stopped_by_signals
from sparsechan.cli.replay import quiet_stdout
from sparsechan.cli.settings import add_settings_flag
from sparsechan.link.cells import CellScan
from sparsechan.link.stamps import RadioTime
from sparsechan.radio.current import CurrentStream
from sparsechan.recording import Gap, Recording
from sparsechan.report.facts import figure
from sparsechan.standards import load_waveform, standard_named
from sparsechan.standards.rates import waveform_for
from sparsechan.waveform import Waveform

LIST_NAME = "cells.json"
RADIO_DURATION_S = 1.0
CHUNK_S = 0.02
# The flags that only one kind of input has, with their defaults.
FILE_FLAGS = {"datatype": None, "offset": 0.0, "swap_iq": False, "start": 0.0, "variable": None}
RADIO_FLAGS = {"channels": "0"} | dict.fromkeys(
    ("gain", "args", "driver", "antenna", "subdev", "clock_source", "time_source")
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.conflict_handler = "resolve"  # Both kinds of input have a frequency, a rate and a duration.
    parser.add_argument("--waveform", metavar="NAME", required=True, help="lte or nr")
    add_settings_flag(parser)
    add_radio_flags(parser, default_rate="by default the waveform's")
    add_input_flags(parser, "a recording; without one, a radio listens on --frequency for a second", required=False)
    add = parser.add_argument_group("the results").add_argument
    add("--json", action="store_true", help="print the list as one JSON object")
    add(
        "--out",
        metavar="DIR",
        type=Path,
        help="write the list, and each cell's channel file and report, to this folder",
    )
    add("--force", action="store_true", help="overwrite them if they exist")
    add("--interval", metavar="SECONDS", help="signal time between the stored responses; by default automatic")


def run(arguments: argparse.Namespace) -> int:
    _check(arguments)
    settings = dict(arguments.settings)
    if arguments.files:
        recording = recording_from(arguments)
        return _list(arguments, waveform_for(arguments.waveform, settings, recording.sample_rate), recording)
    waveform, duration = load_waveform(arguments.waveform, **settings), duration_from(arguments) or RADIO_DURATION_S
    with device_from(arguments, waveform.sample_rate) as device:
        stream = CurrentStream(device, duration, waveform.frame_len / waveform.sample_rate, may_lag=True)
        status = _list(arguments, waveform_for(arguments.waveform, settings, stream.sample_rate), stream)
    stream.raise_fault()
    return status


def _check(arguments: argparse.Namespace) -> None:
    """All that can be refused before a radio is opened or a file is written."""
    waveform = load_waveform(arguments.waveform, **dict(arguments.settings))
    if not standard_named(waveform.standard).cell_search:
        raise ValueError(f"the waveform {waveform.name} has no cells to list; use lte or nr, or replay for this one")
    if not (arguments.files or arguments.frequency):
        raise ValueError("give a recording, or --frequency to listen on a radio")
    for name, default in (RADIO_FLAGS if arguments.files else FILE_FLAGS).items():
        if getattr(arguments, name) != default:
            kinds = ("a radio", "a recording") if arguments.files else ("a recording", "a radio")
            raise ValueError("--{} is for {}, not for {}".format(name.replace("_", "-"), *kinds))
    if not arguments.out:
        if arguments.force or arguments.interval is not None:
            raise ValueError("--force and --interval are about the stored results, so they need --out")
        return
    folder = arguments.out = arguments.out.expanduser()
    arguments.interval = quantity("--interval", arguments.interval or 0.0, "s")
    if arguments.interval < 0:
        raise ValueError(f"--interval must be 0 (automatic) or more seconds, not {arguments.interval:g}")
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file; --out takes a folder")
    if not arguments.force and (taken := sorted([*folder.glob(LIST_NAME), *folder.glob("cell-*")])):
        raise ValueError(f"{taken[0]} exists; choose another folder or pass --force")


def _list(arguments: argparse.Namespace, waveform: Waveform, source: Recording | CurrentStream) -> int:
    with quiet_stdout(), threadpool_limits(1, "blas"):
        result, interrupted = _scan(arguments, waveform, source)
    text = json.dumps(result, allow_nan=False)
    if arguments.out:
        (arguments.out / LIST_NAME).write_text(text + "\n", encoding="utf-8")
    if arguments.json:
        print(text)
    elif result["cells"]:
        print(table(result["cells"]), *(f"Note: {note}" for note in result["notes"]), sep="\n")
    if interrupted or result["cells"]:
        return INTERRUPTED if interrupted else DONE
    for note in result["notes"]:
        print("sparsechan: note:", note, file=sys.stderr)
    print(f"sparsechan: no cell was found; {source.likely_causes()}", file=sys.stderr)
    return NO_SIGNAL


def _scan(
    arguments: argparse.Namespace, waveform: Waveform, source: Recording | CurrentStream
) -> tuple[dict[str, Any], bool]:
    """The list, and whether the user cut it short."""
    keep, interrupted = None, False
    if arguments.out:
        from sparsechan.report.cell_folders import CellFolders

        arguments.out.mkdir(parents=True, exist_ok=True)
        keep = CellFolders(arguments.out, waveform, source, arguments.interval)
    with ExitStack() as stack:
        if isinstance(source, Recording):
            chunks = source.chunks(round(CHUNK_S * source.sample_rate) + 1)
            start = source.start if source.start_time is None else source.start_time
        else:
            stack.enter_context(stopped_by_signals(source.stop))
            chunks, start = stack.enter_context(source).chunks(), getattr(source, "start_time", None) or 0.0
        scan = CellScan(waveform, source.antennas, source.sample_rate, source.frequency, RadioTime().after(start), keep)
        stack.enter_context(closing(scan))
        try:
            for chunk in chunks:
                scan.skip(chunk) if isinstance(chunk, Gap) else scan.push(chunk)
        except KeyboardInterrupt:
            interrupted = True
        result = scan.finish(interrupted)
    late = [source.overload()] if isinstance(source, CurrentStream) else []
    late += [f"interrupted after {result['duration_s']:.4g} s"] * interrupted
    return result | {"notes": [*source.notes, *result["notes"], *filter(None, late)]}, interrupted


def table(cells: list[dict[str, Any]]) -> str:
    """A line for each cell. A column is left out if no cell has it."""
    rows = [dict(_columns(cell)) for cell in cells]
    if len({row.get("MHz") for row in rows}) == 1:
        rows = [row | {"MHz": ""} for row in rows]
    names = [name for name in rows[0] if any(row[name] for row in rows)]
    lines = [names, *([row[name] or "-" for name in names] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines)


def _columns(cell: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    def shown(value: Any, layout: str = "", scale: float = 1) -> str:
        return "" if value is None else figure(value * scale, layout)

    def passed(counts: Mapping[str, int] | None) -> str:
        return f"{counts['crc_ok']}/{counts['found']}" if counts and counts["found"] else ""

    settings = cell["waveform"]
    yield "MHz", shown(cell["frequency_hz"], ".9g", 1e-6)
    yield "Cell", shown(cell["cell_id"])
    yield from ((name, shown(settings.get(name.lower()))) for name in ("Duplex", "PRB", "Ports"))
    yield "SCS kHz", shown(settings.get("carrier_spacing"), "g", 1e-3)
    yield "SSB MHz", shown(settings.get("ssb_offset"), "+.3f", 1e-6)
    yield "Beams", shown(len(cell.get("beams", ())) or None)
    yield "RSRP dB", shown(cell["rsrp_db"], ".1f")
    yield "RSRQ dB", shown(cell["rsrq_db"], ".1f")
    yield "Frame µs", shown(cell["frame_start_s"], ".1f", 1e6)
    yield "CFO Hz", shown(cell["carrier_offset_hz"], "+.0f")
    yield "MIBs", passed(cell["frames"])
    yield "SIB1s", passed(cell.get("sib1"))
    yield "PLMN", ",".join(cell.get("plmn") or ())
    yield "TAC", shown(cell.get("tac"))
    yield "Identity", shown(cell.get("cell_identity"))
