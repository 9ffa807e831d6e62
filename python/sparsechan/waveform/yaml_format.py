"""The waveform file format, which docs/waveforms.md describes."""

import math
import reprlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, IntArray
from sparsechan.checks import quantity
from sparsechan.waveform.description import (
    MAX_BLOCK_BATCH,
    MAX_CELLS,
    MAX_SILENCE,
    MAX_SYMBOLS,
    MAX_TRANSMITTERS,
    Waveform,
    check_grid_size,
)
from sparsechan.waveform.yaml_groups import elements, place_pilots
from sparsechan.waveform.yaml_text import read_yaml
from sparsechan.waveform.yaml_values import as_list, complex_values, flag, mapping, number, selection, whole

FORMAT_VERSION = 2
REQUIRED_KEYS = ("version", "fft_len", "prefix", "carriers")
OPTIONAL_KEYS = (
    "name", "sample_rate", "carrier_spacing", "training_symbols", "delay_window", "constellation", "diversity",
    "burst", "lookahead", "silence", "precoding_block", "allocations",
)  # fmt: skip
ALLOCATION_KEYS = ("symbols", "pilots", "data")
PLACE_KEYS = ("symbols", "carriers", "shift", "cells")
GROUP_KEYS = ("antenna", *PLACE_KEYS, "values", "seed", "signs", "boost_db", "cover", "root", "length")
SINCE_VERSION_2 = {"silence", "precoding_block", "allocations", "data", "cover", "root", "length"}
MAX_GROUPS = 16384
MIN_ALIGNED_BATCH = 4  # Symbols. A shorter batch loses more look-ahead than it gains by fitting the allocations.


class _Allocation(NamedTuple):
    """A stretch of symbols that is sent `repeat` times. Without groups of `data`, all that is free holds data."""

    label: str
    symbols: int
    repeat: int
    pilots: list[dict[str, Any]]
    data: list[dict[str, Any]] | None


def read_waveform(path: Path) -> Waveform:
    """Load a waveform file. Any fault is a ValueError that names the file."""
    with _within(f"{path}: "):
        return _waveform(read_yaml(path), default_name=path.stem)


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}{error}") from None


def _waveform(document: Any, default_name: str) -> Waveform:
    if isinstance(document, dict) and number(document.get("version", 1)) not in range(1, FORMAT_VERSION + 1):
        version = reprlib.repr(document["version"])
        raise ValueError(f"its version is {version}, but this release reads version 1 and version {FORMAT_VERSION}")
    whole_frame = () if isinstance(document, dict) and document.get("allocations") else ("symbols", "pilots")
    left = (key for key in ALLOCATION_KEYS if key not in whole_frame)
    top = mapping("a waveform", document, (*REQUIRED_KEYS, *whole_frame), (*OPTIONAL_KEYS, *left))
    allocations = _allocations(top)
    groups = [group for own in allocations for group in own.pilots]
    if number(top["version"]) == 1:
        lists = {key for key in ("training_symbols", "constellation") if isinstance(top.get(key), list | dict)}
        for key in sorted(SINCE_VERSION_2 & set(top).union(*groups) | lists):
            raise ValueError(f"{key}{' as a list' * (key in lists)} needs version: 2")
    symbols = sum(own.symbols * own.repeat for own in allocations)
    shape = _, _, fft_len = check_grid_size(max(map(_antenna, groups), default=0) + 1, symbols, number(top["fft_len"]))
    carriers = selection("carriers", top["carriers"], -(fft_len // 2), (fft_len - 1) // 2)
    pilots, data = _grids(allocations, shape, carriers)

    training = number(top.get("training_symbols", 0))
    if isinstance(training, list | dict):
        training = selection("training_symbols", training, 0, symbols - 1).tolist()
    else:
        training = range(whole("training_symbols", training, 0, symbols))
    data[list(training)] = False
    constellation, block = top.get("constellation"), top.get("precoding_block")
    if constellation is not None:
        listed = isinstance(constellation, list)
        constellation = complex_values("constellation", constellation) if listed else str(constellation).lower()
    return Waveform(
        name=_name(top.get("name", default_name)),
        pilots=pilots,
        data=data,
        sample_rate=_sample_rate(top, fft_len),
        prefixes=[whole("a prefix", prefix, 0, fft_len) for prefix in as_list(top["prefix"])],
        silences=[whole("a silence", silence, 0, MAX_SILENCE) for silence in as_list(top.get("silence", 0))],
        carriers=carriers,
        training_symbols=training,
        precoding_block=None if block is None else tuple(map(number, as_list(block))),
        delay_window=top.get("delay_window"),
        constellation=constellation,
        diversity=flag(top, "diversity"),
        burst=flag(top, "burst"),
        lookahead=number(top.get("lookahead", None if block else _aligned_lookahead(allocations))),
    )


def _aligned_lookahead(allocations: list[_Allocation]) -> int | None:
    """So that no batch ends between an allocation's first data and its first pilots, if there are several."""
    common = math.gcd(*(own.symbols for own in allocations))
    batches = [size for size in range(MIN_ALIGNED_BATCH, MAX_BLOCK_BATCH + 1) if common % size == 0]
    return batches[-1] - 1 if batches and len(allocations) > 1 else None


def _allocations(top: dict[str, Any]) -> list[_Allocation]:
    if "allocations" not in top:
        return [_allocation("", top, least=1)]
    if top.keys() & ALLOCATION_KEYS:
        raise ValueError("with allocations, each of them has its own symbols, pilots and data")
    listed = _mappings("allocations", "allocation", top["allocations"], ("symbols",), ("pilots", "data", "repeat"), 1)
    allocations = [_allocation(f"allocation {count}: ", own, least=0) for count, own in enumerate(listed, 1)]
    if sum(len(own.pilots) + len(own.data or ()) for own in allocations) > MAX_GROUPS:
        raise ValueError(f"the allocations have more than the limit of {MAX_GROUPS} groups")
    return allocations


def _allocation(label: str, keys: dict[str, Any], least: int) -> _Allocation:
    with _within(label):
        return _Allocation(
            label, whole("the number of symbols", keys["symbols"], 1, MAX_SYMBOLS),
            whole("repeat", keys.get("repeat", 1), 1, MAX_SYMBOLS),
            _mappings("pilots", "pilot group", keys.get("pilots", []), (), GROUP_KEYS, least),
            _mappings("data", "data group", keys["data"], (), PLACE_KEYS, 0) if "data" in keys else None,
        )  # fmt: skip


def _mappings(
    key: str, name: str, value: Any, required: tuple[str, ...], optional: tuple[str, ...], least: int
) -> list[dict[str, Any]]:
    if not isinstance(value, list) or not least <= len(value) <= MAX_GROUPS:
        raise ValueError(f"{key} must be a list of {least} to {MAX_GROUPS} groups, each starting with '- '")
    return [mapping(f"{name} {count}", own, required, optional) for count, own in enumerate(value, 1)]


def _antenna(group: dict[str, Any]) -> int:
    return whole("antenna", group.get("antenna", 0), 0, MAX_TRANSMITTERS - 1)


def _grids(allocations: list[_Allocation], shape: tuple[int, ...], used: IntArray) -> tuple[ComplexArray, BoolArray]:
    """Return pilots[tx, symbol, fft_len] and data[symbol, fft_len]."""
    pilots, data, middle = np.zeros(shape, np.complex64), np.zeros(shape[1:], bool), shape[2] // 2
    start = listed = 0
    for own in allocations:
        rows = slice(start, start + own.symbols)
        data[rows] = own.data is None
        for kind, groups in (("pilot", own.pilots), ("data", own.data or [])):
            for count, group in enumerate(groups, 1):
                with _within(f"{own.label}{kind} group {count}: "):
                    if kind == "pilot":
                        listed += place_pilots(pilots[_antenna(group), rows], group, used, _antenna(group))
                    else:
                        symbols, carriers = elements(group, own.symbols, used)
                        data[start + symbols, carriers + middle], listed = True, listed + len(symbols)
                if listed > MAX_CELLS:
                    raise ValueError(f"the {kind} groups list more than the limit of {MAX_CELLS} cells")
        repeats = slice(start, start := start + own.symbols * own.repeat)
        pilots[:, repeats] = np.tile(pilots[:, rows], (own.repeat, 1))
        data[repeats] = np.tile(data[rows], (own.repeat, 1))
    return pilots, data & ~pilots.any(axis=0) & np.isin(np.arange(shape[2]), used + middle)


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
