"""Compare the stand-in with the installed UHD, as `python -m tests.stand_in.survey`.

It reads the real module's docstrings and tries its plain value types. It makes no device.
"""

import enum
import importlib
import inspect
import json
import re
from types import SimpleNamespace

SAMPLES = [
    "[getattr(m.types.TimeSpec(2.25), f'get_{part}_secs')() for part in ('real', 'full', 'frac')]",
    "m.types.StreamCMD(m.types.StreamMode.start_cont).stream_now",
    "m.types.RXMetadata().error_code.name",
    "m.types.MetaRange(1.0, 2.0).stop()",
    "m.types.SensorValue('lock', False, 'yes', 'no').to_bool()",
    "m.types.TuneRequest(1e9).target_freq",
    "[getattr(m.usrp.StreamArgs('fc32', 'sc16'), name) for name in ('cpu_format', 'otw_format', 'channels')]",
]


def members(owner):
    """What the stand-in itself defines in a namespace or class."""
    if isinstance(owner, enum.EnumMeta):
        return dict(owner.__members__)
    layers = [vars(base) for base in getattr(owner, "__mro__", ()) if base.__module__.startswith("tests.")]
    found = {name: value for layer in reversed(layers or [vars(owner)]) for name, value in layer.items()}
    return {name: value for name, value in found.items() if name == "__init__" or not name.startswith("_")}


def overloads(real):
    """The (name, default) of the arguments of each overload, from pybind11's docstring."""
    if inspect.isfunction(real):
        return [arguments(real)]
    lists = re.findall(r"^(?:\d+\. )?\w+\(self: [\w.:]+(.*)\) -> ", real.__doc__, re.MULTILINE)
    return [re.findall(r", (\w+): [\w.:\[\]]+(?: = ([^,]+))?", text) for text in lists]


def arguments(function):
    own = list(inspect.signature(function).parameters.values())[1:]
    return [(each.name, "" if each.default is each.empty else repr(each.default)) for each in own]


def differences(ours, real, path):
    """Name what the stand-in offers and the real one does not. It may leave out trailing optional arguments."""
    for name, member in members(ours).items():
        if not hasattr(real, name):
            yield f"{path}.{name} does not exist"
        elif isinstance(member, type | SimpleNamespace):
            yield from differences(member, getattr(real, name), f"{path}.{name}")
        elif inspect.isfunction(member) and isinstance(ours, type) and (found := overloads(getattr(real, name))):
            own = arguments(member)
            if not any(each[: len(own)] == own and all(default for _, default in each[len(own) :]) for each in found):
                yield f"{path}.{name} takes {found}, not {own}"


def survey():
    ours, real = importlib.import_module("tests.stand_in.uhd_api"), importlib.import_module("uhd")
    offered = SimpleNamespace(**{name: getattr(ours, name) for name in ours.__all__})
    faults = list(differences(offered, real, "uhd"))
    return faults + [text for text in SAMPLES if eval(text, {"m": ours}) != eval(text, {"m": real})]


if __name__ == "__main__":
    print(json.dumps(survey()))
