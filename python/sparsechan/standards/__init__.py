"""The presets by name. Each standard's folder holds all that it needs, and offers it as `STANDARD`."""

import importlib
import inspect
import os
from pathlib import Path
from typing import Any

from sparsechan.checks import one_of
from sparsechan.standards.bursts import BurstFormat, BurstStandard
from sparsechan.standards.interface import Standard
from sparsechan.waveform import Waveform
from sparsechan.waveform.yaml_format import read_waveform

PRESETS = {
    "lte": "lte",
    "nr": "nr",
    "nr-pdsch": "nr.testbed",
    "gr-ofdm": "gr_ofdm",
    "wifi": "wifi",
    "dvbt": "dvbt",
    "mimo-comb": "generic",
    "mimo-link": "mimo_link",
}


def standard_named(name: str) -> Standard:
    """Return the standard of a preset's name, or of a waveform's `standard`."""
    module = "generic" if name == "generic" else PRESETS[one_of("preset", name, PRESETS)]
    return importlib.import_module(f"{__name__}.{module}").STANDARD


def preset_name(source: str | os.PathLike[str]) -> str | None:
    """Return the preset that `source` names, or None if it is a path."""
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"a waveform is a preset's name or the path of a YAML file, not a {type(source).__name__}")
    if isinstance(source, str) and source.lower() in PRESETS:
        return source.lower()
    if isinstance(source, str) and not (Path(source).suffix or os.sep in source or os.path.isfile(source)):
        one_of("preset", source, PRESETS)
    return None


def load_waveform(source: str | os.PathLike[str], /, **settings: Any) -> Waveform:
    """Make a waveform from a preset's name and its `settings`, or from the path of a YAML file."""
    name = preset_name(source)
    if name is None:
        if settings:
            raise ValueError(f"a waveform file takes no settings, so set {', '.join(settings)} in {source} itself")
        return read_waveform(Path(source).expanduser())
    make = standard_named(name).waveform
    for key in settings:
        one_of(f"setting of {name}:", key, inspect.signature(make).parameters)
    return make(**settings)


def has_headers(waveform: Waveform) -> bool:
    """Whether it comes in bursts that say what they hold."""
    return isinstance(standard_named(waveform.standard), BurstStandard)


def burst_format(waveform: Waveform) -> BurstFormat:
    standard = standard_named(waveform.standard)
    assert isinstance(standard, BurstStandard)
    return standard.format(waveform)
