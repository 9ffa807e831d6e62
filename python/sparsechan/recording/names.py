"""What a file's name says about its samples."""

import re
from dataclasses import dataclass
from pathlib import PurePath

from sparsechan.checks import quantity
from sparsechan.recording.datatypes import ALIASES, BLADERF, NAMES

_GQRX = re.compile(r"gqrx_\d{8}_\d{6}_(\d{1,12})_(\d{1,12})_fc")
_RTL_433 = re.compile(r"g\d{3}_(\d{1,6}(?:\.\d+)?m)_(\d{1,6}k)\b")
_NUMBER = r"(?<![^\s_-])(\d{1,12}(?:\.\d+)?[kmg]?)"
_RATE = re.compile(_NUMBER + r"sps(?![a-z0-9])")
_FREQUENCY = re.compile(_NUMBER + r"hz(?![a-z0-9])")

_SUFFIXES = {name: name for name in (*NAMES, *(name.removesuffix("_le") for name in NAMES), *ALIASES, BLADERF)}
_SUFFIXES["cfile"] = "cf32"

# A lower figure in a name is more likely a bandwidth than a centre frequency.
LOWEST_FREQUENCY_HZ = 200e6


@dataclass(frozen=True)
class NameFacts:
    datatype: str | None
    sample_rate: float | None
    frequency: float | None


def read_name(name: str) -> NameFacts:
    """Understand the names that gqrx, rtl_433, SDR# and SDR++ give, parts such as _20Msps, and typed suffixes."""
    text = name.lower()
    datatype = _SUFFIXES.get(PurePath(text).suffix[1:])
    if match := _GQRX.search(text):
        return NameFacts(datatype or "cf32", float(match[2]), float(match[1]))
    if match := _RTL_433.match(text):
        return NameFacts(datatype, _hertz(match[2]), _hertz(match[1]))
    rates = {_hertz(found) for found in _RATE.findall(text)}
    frequencies = {_hertz(found) for found in _FREQUENCY.findall(text)}
    if not text.startswith(("sdrsharp_", "baseband_", "hdsdr_", "sdruno_")):
        frequencies = {frequency for frequency in frequencies if frequency >= LOWEST_FREQUENCY_HZ}
    return NameFacts(datatype, _only(rates), _only(frequencies))


def _hertz(text: str) -> float:
    return quantity("a figure in the name", text, "Hz")


def _only(values: set[float]) -> float | None:
    return values.pop() if len(values) == 1 else None
