"""`sparsechan waveform`: check, print and plot a waveform."""

import argparse
from pathlib import Path

from sparsechan.cli import DONE
from sparsechan.cli.settings import add_settings_flag
from sparsechan.standards import PRESETS, load_waveform


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("waveform", metavar="NAME_OR_YAML", help=f"a waveform file, or one of {', '.join(PRESETS)}")
    add_settings_flag(parser)
    parser.add_argument("--plot", metavar="FILE", type=Path, help="draw the grid to this PNG, SVG or PDF file")
    parser.add_argument("--force", action="store_true", help="overwrite the plot if it exists")


def run(arguments: argparse.Namespace) -> int:
    waveform = load_waveform(arguments.waveform, **dict(arguments.settings))
    plot = arguments.plot
    if plot and plot.exists() and not arguments.force:
        raise ValueError(f"{plot} exists; choose another name or pass --force")
    print(waveform)
    if plot:
        waveform.plot().savefig(plot, dpi=120, format=plot.suffix[1:].lower() or "png")
    return DONE
