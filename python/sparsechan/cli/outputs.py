"""Checks of the files that a command is asked to write, made before it does its work."""

import os
from pathlib import Path

from sparsechan.checks import one_of


def check_output(path: Path, force: bool) -> None:
    if os.path.lexists(path) and not force:
        raise ValueError(f"{path} exists; choose another name or pass --force")
    if not path.parent.is_dir():
        raise ValueError(f"the folder {path.parent} does not exist; make it, or choose another place for {path.name}")


def plot_format(path: Path) -> str:
    """The image format that the name asks for."""
    return one_of("plot format", path.suffix[1:].lower() or "png", ("png", "svg", "pdf"))
