"""The `sparsechan` command. Each subcommand is a module with `add_arguments(parser)` and `run(arguments) -> int`."""

import argparse
import importlib
import io
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from sparsechan import __version__

DONE, NO_SIGNAL, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130

COMMANDS = {
    "demo": "simulate a 2x4 link, replay it and plot the estimate",
    "replay": "run the receiver on a recording",
    "cells": "list the LTE or NR cells in a recording or on a radio",
    "batch": "replay many recordings and write one table",
    "compare": "rank the estimation methods on a recording",
    "calibrate": "measure each receive channel's phase, gain and delay, for directions",
    "waveform": "check, print and plot a waveform",
    "pilots": "rate a waveform's pilots and propose better ones",
    "record": "capture a radio's aligned channels to SigMF",
    "live": "run the receiver on a radio",
    "send": "send a file or a test pattern over mimo-link, to SigMF or a radio",
    "bench": "measure which sample rates this machine holds",
    "doctor": "check the installation",
    "install-blocks": "put the blocks in GNU Radio Companion's palette",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"{self.prog}: {message} (see {self.prog} --help)\n")


def _parse(words: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(prog="sparsechan", description="Multi-antenna OFDM channel estimation.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name in words[:1]:  # Importing every command would slow each of them down.
            module = importlib.import_module(f"{__name__}.{name.replace('-', '_')}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser.parse_args(words)


def main(words: Sequence[str] | None = None) -> int:
    """Run a command. Bad input, raised as ValueError or OSError, becomes one line and exit status 2."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")  # A µ or an accent must not fail on an ASCII terminal.
    try:
        arguments = _parse(sys.argv[1:] if words is None else words)
        return int(arguments.run(arguments))
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return DONE
    except ImportError as error:
        package = str(error.name).partition(".")[0]
        if package == "sparsechan":
            raise
        missing = "GNU Radio" if package in ("gnuradio", "pmt") else f"the Python package {package}"
        message = f"this command needs {missing}, which {sys.executable} cannot import; run 'sparsechan doctor'"
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    except ValueError as error:
        message = str(error)
    # In one write, since a radio's driver logs from a thread of its own.
    sys.stderr.write(f"sparsechan: {' '.join(message.splitlines())}\n")
    return BAD_INPUT
