"""`sparsechan calibrate`: measure each receive channel's phase, gain and delay."""

import argparse
import json
import math
import sys
from pathlib import Path

import numpy as np

from sparsechan.analysis.paths.antenna_array import FORMS, AntennaArray
from sparsechan.analysis.paths.calibrating import Calibrator
from sparsechan.analysis.paths.sampling import FEWEST_SNAPSHOTS, Sampler
from sparsechan.arrays import ComplexArray
from sparsechan.checks import real_number
from sparsechan.cli import DONE, NO_SIGNAL
from sparsechan.cli.input_flags import add_input_flags, recording_from
from sparsechan.cli.outputs import check_output
from sparsechan.cli.replay import add_receiver_flags, quiet_stdout, replay_from, run_with_progress
from sparsechan.recording import Recording
from sparsechan.report.facts import figure
from sparsechan.standards import standard_named

WINDOWS, SHORTEST_INTERVAL_S = 32, 0.01  # So many are spread over the recording.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_flags(parser)
    add_receiver_flags(parser)
    add = parser.add_argument_group("the source, unless it feeds all channels through a splitter").add_argument
    add("--array", metavar="SHAPE_OR_FILE", help=f"the antennas' positions: {FORMS}")
    add("--azimuth", metavar="DEGREES", type=float, help="from the x axis towards the y axis")
    add("--elevation", metavar="DEGREES", type=float, help="above the horizon; by default 0")
    add = parser.add_argument_group("the results").add_argument
    add("--out", metavar="FILE", type=Path, help="write the calibration here, for --calibration")
    add("--force", action="store_true", help="overwrite it if it exists")
    add("--json", action="store_true", help="print it as one JSON object")


def run(arguments: argparse.Namespace) -> int:
    recording = recording_from(arguments)
    if recording.antennas < 2:
        raise ValueError("a calibration compares channels, but this recording has one; give a file for each antenna")
    steering, out = _steering(arguments, recording), arguments.out and arguments.out.expanduser()
    if out:
        check_output(out, arguments.force)
    interval = max(recording.samples / recording.sample_rate / WINDOWS, SHORTEST_INTERVAL_S)
    sampler, calibrator = Sampler(interval, most=FEWEST_SNAPSHOTS), Calibrator()
    with quiet_stdout():
        replay = replay_from(arguments, recording)
        replay.receiver._tap_channels(lambda *run: calibrator.add(sampler.take(*run)))
        summary = run_with_progress(replay)
    if not summary["found"]:
        causes = standard_named(replay.waveform.standard).not_found, recording.likely_causes()
        print("sparsechan: " + "; ".join(causes), file=sys.stderr)
        return NO_SIGNAL
    calibrator.add(sampler.flush())
    calibration, scatter, notes = calibrator.result(steering, summary["frequency_hz"])
    if not calibration.frequency:
        notes.append("the recording does not say its frequency, so a retune cannot be noticed; give --frequency")
    content = calibration.content() | {"notes": summary["notes"] + notes}
    for channel, degrees in zip(content["channels"], np.degrees(scatter).tolist(), strict=True):
        channel["phase_scatter_deg"] = degrees
    if out:
        out.write_text(json.dumps(content, indent=1, allow_nan=False) + "\n", encoding="utf-8")
    if arguments.json:
        print(json.dumps(content, allow_nan=False))
        return DONE
    print("antenna  gain (dB)  phase (°)  delay (ns)  phase scatter (°)")
    for antenna, channel in enumerate(content["channels"]):
        gain, phase, delay, degrees = channel.values()
        figures = figure(gain, "11.2f") + figure(phase, "11.1f") + figure(delay * 1e9, "12.2f")
        print(f"{antenna:7}{figures}{degrees:19.1f}")
    for note in content["notes"]:
        print("Note:", note)
    return DONE


def _steering(arguments: argparse.Namespace, recording: Recording) -> ComplexArray:
    """The phase with which the source reaches each antenna."""
    if arguments.array is None and arguments.azimuth is None and arguments.elevation is None:
        return np.ones(recording.antennas, complex)
    positions = AntennaArray(arguments.array, None, recording.antennas).positions(recording.frequency)
    if positions is None or arguments.azimuth is None:
        raise ValueError("a source in a known direction needs both --array and --azimuth; a splitter needs neither")
    azimuth = math.radians(real_number("--azimuth", arguments.azimuth, -360, 360))
    elevation = math.radians(real_number("--elevation", arguments.elevation or 0, -90, 90))
    level = math.cos(elevation)
    return np.exp(2j * np.pi * positions @ [level * math.cos(azimuth), level * math.sin(azimuth), math.sin(elevation)])
