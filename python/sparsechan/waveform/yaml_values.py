"""Reading the numbers, lists and ranges of a waveform file."""

import contextlib
import reprlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from sparsechan.arrays import ComplexArray, IntArray
from sparsechan.checks import one_of, whole_number


def selection(name: str, value: Any, low: int, high: int) -> IntArray:
    """Read "all", one number, a list of numbers or a range."""
    if isinstance(value, dict) or value == "all":
        start, stop, step, left_out = read_range(name, value, low, high)
        chosen = np.setdiff1d(np.arange(start, stop + 1, step), left_out)
    else:
        chosen = np.array([whole(f"each of {name}", item, low, high) for item in as_list(value)], int)
    if not len(chosen):
        raise ValueError(f"{name} selects nothing")
    if len(np.unique(chosen)) < len(chosen):
        raise ValueError(f"{name} lists a number twice")
    return chosen


def read_range(name: str, value: Any, low: int, high: int) -> tuple[int, int, int, list[int]]:
    keys = mapping(name, {} if value == "all" else value, (), ("from", "to", "step", "except"))
    start = whole(f"'from' of {name}", keys.get("from", low), low, high)
    stop = whole(f"'to' of {name}", keys.get("to", high), start, high)
    step = whole(f"'step' of {name}", keys.get("step", 1), 1, 2**20)
    return start, stop, step, [whole(f"'except' of {name}", k, low, high) for k in as_list(keys.get("except", []))]


def complex_values(name: str, value: Any) -> ComplexArray:
    values = []
    for item in as_list(value) or [None]:
        try:
            values.append(complex(str(item).replace(" ", "").replace("i", "j")))
        except ValueError:
            raise ValueError(f"{name} must be numbers such as 1, -1 or 0.7+0.7j, not {reprlib.repr(item)}") from None
        if not abs(values[-1].real) + abs(values[-1].imag) < 1e6:
            raise ValueError(f"{name} must be finite and below 1e6, not {reprlib.repr(item)}")
    return np.array(values)


def mapping(name: str, value: Any, required: Iterable[str], optional: Iterable[str]) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError(f"{name} must be 'key: value' lines, not {'empty' if value is None else reprlib.repr(value)}")
    for key in value:
        one_of(f"key in {name}:", key, (*required, *optional))
    given = {key: item for key, item in value.items() if item is not None}
    for key in required:
        if key not in given:
            raise ValueError(f"{name} needs the key {key!r}")
    return given


def flag(top: dict[str, Any], key: str) -> bool:
    value = top.get(key, False)
    if not isinstance(value, bool):
        raise ValueError(f"{key} must be true or false, not {reprlib.repr(value)}")
    return value


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def number(value: Any) -> Any:
    """YAML leaves 1e3 and quoted numbers as text."""
    if isinstance(value, str):
        with contextlib.suppress(ValueError):
            return float(value)
    return value


def whole(name: str, value: Any, low: int, high: int) -> int:
    return whole_number(name, number(value), low, high)
