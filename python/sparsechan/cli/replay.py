"""`sparsechan replay`: run the receiver on a recording."""

import argparse
import json
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sparsechan.analysis.probe import waveform_in
from sparsechan.cli import DONE, INTERRUPTED, NO_SIGNAL
from sparsechan.cli.diagnosis import diagnose
from sparsechan.cli.input_flags import add_input_flags, recording_from
from sparsechan.cli.path_flags import add_path_flags, follower_from
from sparsechan.cli.settings import add_settings_flag
from sparsechan.cli.summary import describe
from sparsechan.equalization.equalizer import EQUALIZERS
from sparsechan.estimation.methods import GRID_METHODS
from sparsechan.report.packets import shortfall
from sparsechan.standards import PRESETS, standard_named

if TYPE_CHECKING:
    from sparsechan.blocks.flowgraphs.replay import Replay


def add_receiver_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `replay_from` reads."""
    waveforms = f"a waveform file, or one of {', '.join(PRESETS)}"
    parser.add_argument("--waveform", metavar="NAME_OR_YAML", required=True, help=waveforms)
    add_settings_flag(parser)
    add = parser.add_argument_group("the receiver").add_argument
    add("--method", metavar="NAME", default="auto", help=f"one of {', '.join(GRID_METHODS)}, or MODULE:FUNCTION")
    add("--lookahead", metavar="SYMBOLS", type=int, help="how many later symbols an estimate may wait for")
    add("--decision-directed", action="store_true", help="learn the channel from the decided data too")
    add("--equalizer", metavar="NAME", default="auto", help=f"one of {', '.join(EQUALIZERS)}")
    # Absent unless given, so that a batch journal from before this flag still fits its command.
    untouched = "leave tones, IQ imbalance and misaligned antennas as they are"
    add("--no-front-end", dest="front_end", action="store_false", default=argparse.SUPPRESS, help=untouched)


def replay_from(arguments: argparse.Namespace, recording: Any) -> "Replay":
    """Build the flowgraph that those flags ask for."""
    from sparsechan.blocks.flowgraphs.replay import Replay

    waveform = waveform_in(recording, arguments.waveform, dict(arguments.settings))
    options = {name: getattr(arguments, name) for name in ("method", "lookahead", "decision_directed", "equalizer")}
    return Replay(recording, waveform, front_end=getattr(arguments, "front_end", True), **options)


@contextmanager
def quiet_stdout() -> Iterator[None]:
    """Send to standard error all that is written to standard output, where GNU Radio keeps its log."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)


def run_with_progress(replay: "Replay") -> dict[str, Any]:
    """Run to the end, with a progress bar if standard error is a terminal."""
    if not sys.stderr.isatty():
        return replay.run()
    from tqdm import tqdm

    rate, layout = replay.recording.sample_rate, "{percentage:3.0f}%|{bar}| {n:.2f} of {total:.2f} s, {remaining} left"
    with tqdm(total=replay.recording.samples, unit_scale=1 / rate, bar_format=layout, leave=False) as bar:
        return replay.run(lambda samples: bar.update(samples - bar.n))


def add_result_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `receive` reads, besides the receiver's."""
    add = parser.add_argument_group("the results").add_argument
    add("--json", action="store_true", help="print the summary as one JSON object")
    add("--out", metavar="DIR", type=Path, help="write a channel file, a report and any payload to this folder")
    add("--force", action="store_true", help="overwrite them if they exist")
    stored = "signal time between the stored responses; by default automatic, and 1ns stores every symbol"
    add("--interval", metavar="SECONDS", default=0.0, help=stored)
    add_path_flags(parser)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_flags(parser)
    add_receiver_flags(parser)
    add_result_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    return receive(arguments, recording_from(arguments))


def receive(
    arguments: argparse.Namespace, recording: Any, drive: Callable[["Replay"], dict[str, Any]] = run_with_progress
) -> int:
    """Build the flowgraph, have `drive` run it, write and print the results, and return the exit status."""
    output, interrupted = None, False
    with quiet_stdout():
        follower, replay = follower_from(arguments, recording), replay_from(arguments, recording)
        if follower:
            replay.follow_paths(follower)
        if arguments.out:
            from sparsechan.blocks.flowgraphs.replay_output import ReplayOutput

            output = ReplayOutput(arguments.out, replay, arguments.force, arguments.interval)
        try:
            summary = drive(replay)
            if recording.samples:  # A radio cannot be read again.
                summary["notes"] += diagnose(
                    arguments, recording, replay.waveform, summary, lambda *trial: replay_from(*trial).run()
                )
        except KeyboardInterrupt:
            summary, interrupted = replay.summary(), True
            summary["notes"].append(f"interrupted after {summary['duration_s']:.4g} s of the recording")
        if output:
            output.finish(summary)
        elif arguments.interval:  # Not refused, since the first release took it.
            summary["notes"].append("--interval had no effect: it spaces the stored responses, so it needs --out")

    if arguments.json:
        print(json.dumps(summary, allow_nan=False))
    elif summary["found"]:
        print(describe(summary))
        if output:
            print(f"{'Results':<16}{arguments.out}")
    if interrupted:
        return INTERRUPTED
    if fault := shortfall(summary):
        print("sparsechan:", fault, file=sys.stderr)
        return NO_SIGNAL
    if summary["found"]:
        return DONE
    for note in summary["notes"]:
        print("sparsechan: note:", note, file=sys.stderr)
    print(
        f"sparsechan: {standard_named(replay.waveform.standard).not_found}; {recording.likely_causes()}",
        file=sys.stderr,
    )
    return NO_SIGNAL
