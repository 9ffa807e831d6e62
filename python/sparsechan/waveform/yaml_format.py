"""The waveform file format, which docs/waveforms.md describes."""

import contextlib
import reprlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from sparsechan.arrays import ComplexArray, IntArray
from sparsechan.checks import one_of, quantity, whole_number
from sparsechan.waveform.description import MAX_CELLS, MAX_TRANSMITTERS, Waveform, check_grid_size
from sparsechan.waveform.sequences import pilot_sequence
from sparsechan.waveform.yaml_text import read_yaml

FORMAT_VERSION = 1
REQUIRED_KEYS = ("version", "fft_len", "symbols", "prefix", "carriers", "pilots")
OPTIONAL_KEYS = (
    "name", "sample_rate", "carrier_spacing", "training_symbols", "delay_window", "constellation", "diversity",
    "burst", "lookahead",
)  # fmt: skip
GROUP_KEYS = ("antenna", "symbols", "carriers", "shift", "cells", "values", "seed", "signs", "boost_db")
MAX_GROUPS = 16384


def read_waveform(path: Path) -> Waveform:
    """Load a waveform file. Any fault is a ValueError that names the file."""
    try:
        return _waveform(read_yaml(path), default_name=path.stem)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _waveform(document: Any, default_name: str) -> Waveform:
    if isinstance(document, dict) and "version" in document and _number(document["version"]) != FORMAT_VERSION:
        version = reprlib.repr(document["version"])
        raise ValueError(f"its version is {version}, but this release reads version {FORMAT_VERSION}")
    top = _mapping("a waveform", document, REQUIRED_KEYS, OPTIONAL_KEYS)
    groups = top["pilots"]
    if not isinstance(groups, list) or not 0 < len(groups) <= MAX_GROUPS:
        raise ValueError(f"pilots must be a list of 1 to {MAX_GROUPS} groups, each starting with '- '")
    groups = [_mapping(f"pilot group {number}", group, (), GROUP_KEYS) for number, group in enumerate(groups, 1)]
    antennas = [_whole("antenna", group.get("antenna", 0), 0, MAX_TRANSMITTERS - 1) for group in groups]
    shape = _, _, fft_len = check_grid_size(max(antennas) + 1, _number(top["symbols"]), _number(top["fft_len"]))
    carriers = _selection("carriers", top["carriers"], -(fft_len // 2), (fft_len - 1) // 2)

    pilots, placed = np.zeros(shape, np.complex64), 0
    for number, (antenna, group) in enumerate(zip(antennas, groups, strict=True), 1):
        try:
            placed += _place_group(pilots[antenna], group, carriers, default_seed=antenna)
        except ValueError as error:
            raise ValueError(f"pilot group {number}: {error}") from None
        if placed > MAX_CELLS:
            raise ValueError(f"the pilot groups list more than the limit of {MAX_CELLS} cells")

    prefixes = top["prefix"] if isinstance(top["prefix"], list) else [top["prefix"]]
    return Waveform(
        name=_name(top.get("name", default_name)),
        pilots=pilots,
        sample_rate=_sample_rate(top, fft_len),
        prefixes=[_whole("a prefix", prefix, 0, fft_len) for prefix in prefixes],
        carriers=carriers,
        training_symbols=_number(top.get("training_symbols", 0)),
        delay_window=top.get("delay_window"),
        constellation=str(top["constellation"]).lower() if "constellation" in top else None,
        diversity=_flag(top, "diversity"),
        burst=_flag(top, "burst"),
        lookahead=_number(top.get("lookahead")),
    )


def _name(value: Any) -> str:
    if isinstance(value, list | dict):
        raise ValueError(f"name must be text, not {reprlib.repr(value)}; put it in quotes")
    return "".join(letter if letter.isprintable() else " " for letter in str(value)).strip()


def _sample_rate(top: dict[str, Any], fft_len: int) -> float:
    scales = {"sample_rate": 1, "carrier_spacing": fft_len}
    rates = [quantity(key, top[key], "Hz") * scale for key, scale in scales.items() if key in top]
    if not rates:
        raise ValueError("a waveform needs the key 'sample_rate' or 'carrier_spacing'")
    if not np.isclose(rates[0], rates[-1], rtol=1e-6):
        raise ValueError(f"sample_rate is {rates[0]:g}, but carrier_spacing x fft_len is {rates[1]:g}; give one only")
    return rates[0]


def _place_group(grid: ComplexArray, group: dict[str, Any], used: IntArray, default_seed: int) -> int:
    """Write one group's pilots into `grid[symbol, fft_len]`, and count them."""
    symbols, carriers = _cells(group, len(grid), used)
    if not len(symbols):
        raise ValueError("it selects no used carrier")
    rank = np.unique(symbols, return_inverse=True)[1]
    if "values" not in group:
        values = pilot_sequence(_whole("seed", group.get("seed", default_seed), 0, 2**32), len(symbols))
    elif "seed" in group:
        raise ValueError("give values or a seed, not both")
    else:
        values, counts = _complex_values("values", group["values"]), np.bincount(rank)
        if len(values) not in (1, len(symbols)) and ("cells" in group or np.any(counts != len(values))):
            raise ValueError(f"it has {len(values)} values for {counts[0]} pilots a symbol and {len(symbols)} in all")
        values = np.resize(values, len(symbols))
    signs = _complex_values("signs", group.get("signs", 1))
    boost_db = _number(group.get("boost_db", 0))
    if type(boost_db) not in (int, float) or not abs(boost_db) <= 60:
        raise ValueError(f"boost_db must be a number from -60 to 60, not {reprlib.repr(boost_db)}")
    grid[symbols, carriers + grid.shape[1] // 2] = values * signs[rank % len(signs)] * 10 ** (boost_db / 20)
    return len(symbols)


def _cells(group: dict[str, Any], count: int, used: IntArray) -> tuple[IntArray, IntArray]:
    """The symbol and the carrier of each of a group's pilots."""
    low, high = int(used.min()), int(used.max())
    if "cells" in group:
        cells = group["cells"]
        if group.keys() & {"symbols", "carriers", "shift"}:
            raise ValueError("give cells, or symbols and carriers, not both")
        if not isinstance(cells, list) or not all(isinstance(cell, list) and len(cell) == 2 for cell in cells):
            raise ValueError("cells must be a list of [symbol, carrier] pairs")
        pairs = [(_whole("a symbol", row, 0, count - 1), _whole("a carrier", k, low, high)) for row, k in cells]
        return np.array([pair[0] for pair in pairs], int), np.array([pair[1] for pair in pairs], int)

    symbols = _selection("symbols", group.get("symbols", "all"), 0, count - 1)
    chosen = group.get("carriers", "all")
    if isinstance(chosen, dict) or chosen == "all":
        start, stop, step, left_out = _range("carriers", chosen, low, high)
        allowed = np.zeros(high - low + 1, bool)
        allowed[used - low] = True
        allowed[np.array(left_out, int) - low] = False
        shifts = np.arange(len(symbols)) * _whole("shift", group.get("shift", 0), -step, step)
        combs = (shifts % step)[:, None] + np.arange(start, stop + 1, step)
        rows, columns = np.nonzero((combs <= stop) & allowed[np.minimum(combs, stop) - low])
        return symbols[rows], combs[rows, columns]
    if "shift" in group:
        raise ValueError("shift needs carriers as a range with a step")
    carriers = _selection("carriers", chosen, low, high)
    return np.repeat(symbols, len(carriers)), np.tile(carriers, len(symbols))


def _selection(name: str, value: Any, low: int, high: int) -> IntArray:
    """Read "all", one number, a list of numbers or a range."""
    if isinstance(value, dict) or value == "all":
        start, stop, step, left_out = _range(name, value, low, high)
        chosen = np.setdiff1d(np.arange(start, stop + 1, step), left_out)
    else:
        chosen = np.array([_whole(f"each of {name}", item, low, high) for item in _as_list(value)], int)
    if not len(chosen):
        raise ValueError(f"{name} selects nothing")
    if len(np.unique(chosen)) < len(chosen):
        raise ValueError(f"{name} lists a number twice")
    return chosen


def _range(name: str, value: Any, low: int, high: int) -> tuple[int, int, int, list[int]]:
    keys = _mapping(name, {} if value == "all" else value, (), ("from", "to", "step", "except"))
    start = _whole(f"'from' of {name}", keys.get("from", low), low, high)
    stop = _whole(f"'to' of {name}", keys.get("to", high), start, high)
    step = _whole(f"'step' of {name}", keys.get("step", 1), 1, 2**20)
    return start, stop, step, [_whole(f"'except' of {name}", k, low, high) for k in _as_list(keys.get("except", []))]


def _complex_values(name: str, value: Any) -> ComplexArray:
    values = []
    for item in _as_list(value) or [None]:
        try:
            values.append(complex(str(item).replace(" ", "").replace("i", "j")))
        except ValueError:
            raise ValueError(f"{name} must be numbers such as 1, -1 or 0.7+0.7j, not {reprlib.repr(item)}") from None
        if not abs(values[-1].real) + abs(values[-1].imag) < 1e6:
            raise ValueError(f"{name} must be finite and below 1e6, not {reprlib.repr(item)}")
    return np.array(values)


def _mapping(name: str, value: Any, required: Iterable[str], optional: Iterable[str]) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError(f"{name} must be 'key: value' lines, not {'empty' if value is None else reprlib.repr(value)}")
    for key in value:
        one_of(f"key in {name}:", key, (*required, *optional))
    given = {key: item for key, item in value.items() if item is not None}
    for key in required:
        if key not in given:
            raise ValueError(f"{name} needs the key {key!r}")
    return given


def _flag(top: dict[str, Any], key: str) -> bool:
    value = top.get(key, False)
    if not isinstance(value, bool):
        raise ValueError(f"{key} must be true or false, not {reprlib.repr(value)}")
    return value


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _number(value: Any) -> Any:
    """YAML leaves 1e3 and quoted numbers as text."""
    if isinstance(value, str):
        with contextlib.suppress(ValueError):
            return float(value)
    return value


def _whole(name: str, value: Any, low: int, high: int) -> int:
    return whole_number(name, _number(value), low, high)
