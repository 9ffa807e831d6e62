"""The flags with which `replay` and `live` follow paths."""

import argparse
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sparsechan.analysis.paths.follower import Follower

# Each flag's attribute, and the follower's argument.
OPTIONS = {name: name.removeprefix("track_") for name in ("calibration", "track_interval", "max_paths", "max_doppler")}


def add_path_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("following paths").add_argument
    shapes = "line:6.25cm, circle:RADIUS, rectangle:2x2:SPACING, panel:2x2:SPACING, a file of positions, or none"
    add("--array", metavar="SHAPE_OR_FILE", help=f"follow each path, with the antennas at these positions: {shapes}")
    add("--calibration", metavar="FILE", help="from 'sparsechan calibrate'; a radio's angles mean nothing without it")
    add("--track-interval", metavar="SECONDS", help="signal time between updates of the paths; by default 0.1")
    add("--max-paths", metavar="N", type=int, help="the most paths in an update; by default 16")
    add("--max-doppler", metavar="HZ", help="the largest Doppler shift to tell apart; by default automatic")


def follower_from(arguments: argparse.Namespace, recording: Any) -> "Follower | None":
    """What those flags ask for. It waits for each update of a recording, and skips some rather than hold up a radio."""
    given = {name: value for name in OPTIONS if (value := getattr(arguments, name, None)) is not None}
    if getattr(arguments, "array", None) is None:
        if given:
            flag = "--" + next(iter(given)).replace("_", "-")
            raise ValueError(f"{flag} is for following paths, so it needs --array; '--array none' leaves out angles")
        return None
    from sparsechan.analysis.paths.follower import Follower

    options = {OPTIONS[name]: value for name, value in given.items()}
    follower = Follower(recording.antennas, arguments.array, wait=bool(recording.samples), **options)
    follower.array.positions(recording.frequency)  # Refuses at once what needs a frequency that is not known.
    return follower
