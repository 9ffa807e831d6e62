"""The `--set KEY=VALUE` flag, which sets a preset's parameter."""

import argparse
import ast
from typing import Any

WORDS = {"true": True, "false": False, "none": None, "auto": None}


def add_settings_flag(parser: argparse.ArgumentParser) -> None:
    """Add the flag; `dict(arguments.settings)` is then what `load_waveform` takes."""
    parser.add_argument(
        "--set", dest="settings", metavar="KEY=VALUE", type=setting, action="append", default=[],
        help="set a parameter of the preset, such as cell_id=301; may be repeated",
    )  # fmt: skip


def setting(text: str) -> tuple[str, Any]:
    """Read KEY=VALUE. The value is a number, true, false, auto, a list in brackets, or else text."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals):
        raise argparse.ArgumentTypeError(f"{text!r} must have the form KEY=VALUE")
    if value.lower() in WORDS:
        return key, WORDS[value.lower()]
    try:
        return key, int(value) if value.isdecimal() else ast.literal_eval(value)
    except (ValueError, TypeError, SyntaxError, MemoryError, RecursionError):
        return key, value
