"""The flags that say how to read a recording."""

import argparse
import re
from typing import Any

from sparsechan.recording import Recording, open_recording
from sparsechan.recording.formats.raw import USUAL_TYPES

OPTIONS = ("rate", "datatype", "frequency", "offset", "swap_iq", "start", "duration", "variable")


def add_input_flags(
    parser: argparse.ArgumentParser,
    files: str = "a recording; several files are several antennas",
    required: bool = True,
) -> None:
    """Add the FILE arguments, with `files` as their help, and the flags that go with them."""
    # Left alone, argparse takes -2.5M and -2e6 for flags.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    parser.add_argument("files", metavar="FILE", nargs="+" if required else "*", help=files)
    add = parser.add_argument_group("reading the recording").add_argument
    add("--rate", metavar="HZ", help="the sample rate, such as 30.72M, if the file does not say it")
    add("--datatype", metavar="TYPE", help=f"of a raw file: {USUAL_TYPES}, or any SigMF type")
    add("--frequency", metavar="HZ", help="the recording's centre frequency, if the file does not say it")
    add("--offset", metavar="HZ", default=0.0, help="how far the signal's centre is above the recording's")
    add("--swap-iq", action="store_true", help="exchange I and Q, for a mirrored spectrum")
    add("--start", metavar="SECONDS", default=0.0, help="skip this much, such as 1.5 or 20ms")
    add("--duration", metavar="SECONDS", help="read only this much")
    add("--variable", metavar="NAME", help="the array to read from a .mat file that holds several")


def input_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the flags as arguments of `open_recording`."""
    return {name: getattr(arguments, name) for name in OPTIONS}


def recording_from(arguments: argparse.Namespace) -> Recording:
    return open_recording(arguments.files, **input_options(arguments))
