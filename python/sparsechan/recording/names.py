"""What a file's name says about its samples."""

import re
from dataclasses import dataclass
from pathlib import PurePath

from sparsechan.checks import quantity
from sparsechan.recording.datatypes import ALIASES, BLADERF, NAMES

_GQRX = re.compile(r"gqrx_\d{8}_\d{6}_(\d{1,12})_(\d{1,12})_fc")
_RTL_433 = re.compile(r"g\d{3}_(\d{1,6}(?:\.\d+)?m)_(\d{1,6}k)\b")
_SIGDIGGER = re.compile(r"sigdigger_(?:\d{8}_\d{6}z_)?(\d{1,12})_(\d{1,12})_float32_iq")
# Universal Radio Hacker writes _ for the decimal point.
_URH = re.compile(r"-(\d{1,3}(?:_\d{1,3})?[kmg]?)hz-(\d{1,3}(?:_\d{1,3})?[kmg]?)sps(?![a-z0-9])")
_NUMBER = r"(?<![^\s_-])(\d{1,3}_(?=(?:\d{3}|\d?[1-9])[kmg]))?(\d{1,12}(?:\.\d+)?[kmg]?)"
_RATE = re.compile(_NUMBER + r"sps(?![a-z0-9])")
_FREQUENCY = re.compile(_NUMBER + r"hz(?![a-z0-9])")

_SUFFIXES = {name: name for name in (*NAMES, *(name.removesuffix("_le") for name in NAMES), *ALIASES, BLADERF)}
_SUFFIXES["cfile"] = "cf32"
# Universal Radio Hacker counts the bits of I and Q together.
_SUFFIXES |= {"complex": "cf32", "complex16s": "ci8", "complex16u": "cu8", "complex32s": "ci16", "complex32u": "cu16"}

# A lower figure in a name is more likely a bandwidth than a centre frequency.
LOWEST_FREQUENCY_HZ = 200e6


@dataclass(frozen=True)
class NameFacts:
    datatype: str | None
    sample_rate: float | None
    frequency: float | None


def read_name(name: str) -> NameFacts:
    """Understand gqrx's, SigDigger's, URH's, rtl_433's, SDR#'s and SDR++'s names, parts like _20Msps, and suffixes."""
    text = name.lower()
    datatype = _SUFFIXES.get(PurePath(text).suffix[1:])
    if match := _GQRX.search(text):
        return NameFacts(datatype or "cf32", float(match[2]), float(match[1]))
    if match := _RTL_433.match(text):
        return NameFacts(datatype, _hertz(match[2]), _hertz(match[1]))
    if match := _SIGDIGGER.search(text):
        return NameFacts(datatype or "cf32", float(match[1]), float(match[2]))
    if match := _URH.search(text):
        return NameFacts(datatype, _hertz(match[2].replace("_", ".")), _hertz(match[1].replace("_", ".")))
    rates, frequencies = _readings(_RATE, text), _readings(_FREQUENCY, text)
    if not text.startswith(("sdrsharp_", "baseband_", "hdsdr_", "sdruno_")):
        frequencies = {frequency for frequency in frequencies if frequency >= LOWEST_FREQUENCY_HZ}
    return NameFacts(datatype, _only(rates), _only(frequencies))


def _readings(pattern: re.Pattern[str], text: str) -> set[float]:
    """Every figure that the name may mean. In take_1_92Msps that is both 92 and 1.92 million, so neither is taken."""
    found = pattern.findall(text)
    decimals = {_hertz(whole.replace("_", ".") + last) for whole, last in found if whole}
    return decimals | {_hertz(last) for _, last in found}


def _hertz(text: str) -> float:
    return quantity("a figure in the name", text, "Hz")


def _only(values: set[float]) -> float | None:
    return values.pop() if len(values) == 1 else None
