"""`sparsechan install-blocks`: put the blocks in GNU Radio Companion's palette."""

import argparse
from pathlib import Path

from sparsechan.cli import DONE


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dir", type=Path, help="copy the definitions here rather than to Companion's user folder")


def run(arguments: argparse.Namespace) -> int:
    from sparsechan.blocks import palette

    folder = arguments.dir or palette.user_folder()
    kept = palette.install(folder)
    print(f"{len(palette.definitions()) - len(kept)} definitions are up to date in {folder}")
    for path in kept:
        print(f"Kept your own {path}; move it away and run this again to get ours")
    if arguments.dir:
        print(f"Companion reads them if GRC_BLOCKS_PATH includes {folder.absolute()}")
    if command := palette.companion_command():
        print(f"The blocks are under 'Sparse Channel'. Start Companion with: {command}")
    return DONE
