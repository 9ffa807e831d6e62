"""Checks of users' arguments, which raise ValueError with the value, the limit and the way out."""

import difflib
import math
import numbers
import re
import reprlib
from collections.abc import Iterable
from typing import Any

MAX_ANTENNAS = 256

_PREFIXES = {"": 1.0, "G": 1e9, "M": 1e6, "k": 1e3, "K": 1e3, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9}
_QUANTITY = re.compile(r"([-+]?(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([a-zA-Zµμ/]*)")
_UNITS = {"Hz": ("hz", "s/s", "sps", "sa/s", "s"), "s": ("sec", "s")}


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def whole_number(name: str, value: Any, low: int, high: int) -> int:
    """Return `value` as an int, if it is a whole number from `low` to `high`."""
    if _is_number(value) and low <= value <= high and value == int(value):
        return int(value)
    raise ValueError(f"{name} must be a whole number from {low} to {high}, not {reprlib.repr(value)}")


def real_number(name: str, value: Any, low: float, high: float) -> float:
    """Return `value` as a float, if it is a number from `low` to `high`."""
    if _is_number(value) and low <= value <= high:
        return float(value)
    raise ValueError(f"{name} must be a number from {low:g} to {high:g}, not {reprlib.repr(value)}")


def quantity(name: str, value: Any, unit: str) -> float:
    """Read a finite number of hertz ("Hz") or seconds ("s") as people type it: 30.72e6, 30.72M, "30.72 MHz"."""
    number = math.nan
    if _is_number(value):
        number = float(value) if abs(value) < 1e300 else math.nan
    elif isinstance(value, str) and (match := _QUANTITY.fullmatch(value.strip().replace("−", "-"))):
        suffix = match[2]
        ending = next((known for known in _UNITS[unit] if suffix.lower().endswith(known)), "")
        prefix = suffix[: len(suffix) - len(ending)]
        if unit == "Hz" and prefix in ("m", "g"):  # Nobody tunes a radio in millihertz.
            prefix = prefix.upper()
        number = float(f"{float(match[1].replace('_', '')) * _PREFIXES.get(prefix, math.nan):.15g}")
    if not math.isfinite(number):
        example = "30.72e6, 30.72M or '30.72 MHz'" if unit == "Hz" else "0.02, 20e-3 or '20 ms'"
        raise ValueError(f"{name} must be a number such as {example}, not {reprlib.repr(value)}")
    return number


def one_of(kind: str, value: object, known: Iterable[str]) -> str:
    """Return `value` if it is among the `known` names; else name the nearest."""
    names = list(known)
    if isinstance(value, str) and value in names:
        return value
    nearest = difflib.get_close_matches(str(value)[:100].lower(), names, n=1)
    hint = f"did you mean {nearest[0]!r}? The choices" if nearest else "the choices"
    raise ValueError(f"unknown {kind} {reprlib.repr(value)}; {hint} are {', '.join(names) or 'none'}")
