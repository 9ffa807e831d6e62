"""The groups of resource elements in a waveform file: pilots with their values, and data."""

import reprlib
from typing import Any

import numpy as np

from sparsechan.arrays import ComplexArray, IntArray
from sparsechan.waveform.description import MAX_FFT_LEN
from sparsechan.waveform.sequences import pilot_sequence, zadoff_chu
from sparsechan.waveform.yaml_values import complex_values, number, read_range, selection, whole


def place_pilots(grid: ComplexArray, group: dict[str, Any], used: IntArray, default_seed: int) -> int:
    """Write one group's pilots into `grid[symbol, fft_len]`, and count them."""
    symbols, carriers = elements(group, len(grid), used)
    rank = np.unique(symbols, return_inverse=True)[1]
    counts, order = np.bincount(rank), np.empty(len(rank), int)
    order[np.argsort(rank, kind="stable")] = np.arange(len(rank)) - np.repeat(np.cumsum(counts) - counts, counts)
    if len(sources := [key for key in ("values", "seed", "root") if key in group]) > 1:
        raise ValueError(f"give {sources[0]} or a {sources[1]}, not both")
    if "length" in group and "root" not in group:
        raise ValueError("length is that of a Zadoff-Chu sequence, so it needs a root")
    if "values" in group:
        values = complex_values("values", group["values"])
        if len(values) not in (1, len(symbols)) and ("cells" in group or np.any(counts != len(values))):
            raise ValueError(f"it has {len(values)} values for {counts[0]} pilots a symbol and {len(symbols)} in all")
        values = np.resize(values, len(symbols))
    elif "root" in group:
        values = _zadoff_chu(group, carriers, order)
    else:
        values = pilot_sequence(whole("seed", group.get("seed", default_seed), 0, 2**32), len(symbols))
    signs, cover = (complex_values(key, group.get(key, 1)) for key in ("signs", "cover"))
    boost_db = number(group.get("boost_db", 0))
    if type(boost_db) not in (int, float) or not abs(boost_db) <= 60:
        raise ValueError(f"boost_db must be a number from -60 to 60, not {reprlib.repr(boost_db)}")
    values = values * signs[rank % len(signs)] * cover[order % len(cover)] * 10 ** (boost_db / 20)
    grid[symbols, carriers + grid.shape[1] // 2] = values
    return len(symbols)


def _zadoff_chu(group: dict[str, Any], carriers: IntArray, order: IntArray) -> ComplexArray:
    """`order` is each pilot's number in its symbol. A length that also counts the comb's holes is punctured there."""
    length = whole("length", group.get("length", int(order.max()) + 1), 2, 2 * MAX_FFT_LEN)
    sequence = zadoff_chu(whole("root", group["root"], 1, length - 1), length)
    places = (carriers - carriers.min()) // max(np.gcd.reduce(carriers - carriers.min()), 1)
    punctured = places.max() + 1 == length > order.max() + 1 == len(np.unique(places))
    return sequence[places if punctured else order % length]


def elements(group: dict[str, Any], count: int, used: IntArray) -> tuple[IntArray, IntArray]:
    """The symbol and the subcarrier of each of a group's resource elements."""
    symbols, carriers = _selected(group, count, used)
    if not len(symbols):
        raise ValueError("it selects no used carrier")
    return symbols, carriers


def _selected(group: dict[str, Any], count: int, used: IntArray) -> tuple[IntArray, IntArray]:
    low, high = int(used.min()), int(used.max())
    if "cells" in group:
        cells = group["cells"]
        if group.keys() & {"symbols", "carriers", "shift"}:
            raise ValueError("give cells, or symbols and carriers, not both")
        if not isinstance(cells, list) or not all(isinstance(cell, list) and len(cell) == 2 for cell in cells):
            raise ValueError("cells must be a list of [symbol, carrier] pairs")
        pairs = [(whole("a symbol", row, 0, count - 1), whole("a carrier", k, low, high)) for row, k in cells]
        return np.array([pair[0] for pair in pairs], int), np.array([pair[1] for pair in pairs], int)

    symbols = selection("symbols", group.get("symbols", "all"), 0, count - 1)
    chosen = group.get("carriers", "all")
    if isinstance(chosen, dict) or chosen == "all":
        start, stop, step, left_out = read_range("carriers", chosen, low, high)
        allowed = np.zeros(high - low + 1, bool)
        allowed[used - low] = True
        allowed[np.array(left_out, int) - low] = False
        shifts = np.arange(len(symbols)) * whole("shift", group.get("shift", 0), -step, step)
        combs = (shifts % step)[:, None] + np.arange(start, stop + 1, step)
        rows, columns = np.nonzero((combs <= stop) & allowed[np.minimum(combs, stop) - low])
        return symbols[rows], combs[rows, columns]
    if "shift" in group:
        raise ValueError("shift needs carriers as a range with a step")
    carriers = selection("carriers", chosen, low, high)
    return np.repeat(symbols, len(carriers)), np.tile(carriers, len(symbols))
