"""The `nr-pdsch` preset: a testbed's own allocation on the shared channel, with its DM-RS as pilots."""

import math
from typing import Any

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.checks import one_of, quantity, real_number, whole_number
from sparsechan.standards.nr import dmrs
from sparsechan.standards.nr.numerology import (
    FFT_STEP,
    MAX_FFT_LEN,
    PREFIX_SHARE,
    SLOT_SYMBOLS,
    checked_fft_len,
    checked_spacing,
    in_seconds,
    prefixes,
    symbol_times,
)
from sparsechan.waveform import Waveform

MAX_PRB, MAX_GRID_START, MAX_LAYERS = 275, 2199, 4
USUAL_OCCUPANCY = 0.85  # Of the FFT, at most.
DELAY_WINDOW = (-0.25, 1.25)  # In prefixes. Type 2 with two layers on a comb resolves 2.4.


def nr_pdsch(
    prb: int = 51,
    carrier_spacing: float = 30e3,
    fft_len: int | None = None,
    sample_rate: float | None = None,
    grid_start: int = 0,
    frequency: float = 0.0,
    prb_set: list[int] | None = None,
    slots: list[int] | None = None,
    symbols: tuple[int, int] = (0, SLOT_SYMBOLS),
    layers: int | None = None,
    ports: list[int] | None = None,
    prg: int | str = "wideband",
    constellation: str = "qpsk",
    dmrs_type: int = 1,
    dmrs_length: int = 1,
    dmrs_position: int | None = None,
    additional_positions: int | None = None,
    dmrs_symbols: list[int] | None = None,
    cdm_groups: int | None = None,
    dmrs_boost_db: float | None = None,
    scrambling_id: int = 0,
    n_scid: int = 0,
    delay_window: tuple[float, float] | None = None,
) -> Waveform:
    """A frame of a carrier of `prb` resource blocks, with the same allocation in each of its `slots`.

    The allocation is the resource blocks of `prb_set`, in the `symbols` (first, count). Its layers are the waveform's
    transmit antennas. docs/nr.md has the other settings.
    """
    spacing, prb = checked_spacing(carrier_spacing), whole_number("prb", prb, 1, MAX_PRB)
    size = checked_fft_len(fft_len, sample_rate, spacing, 12 * prb) or _usual_fft_len(prb)
    slot_count, used = round(10 * spacing / 15e3), _listed("prb_set", prb_set, prb)
    dmrs_type, length = whole_number("dmrs_type", dmrs_type, 1, 2), whole_number("dmrs_length", dmrs_length, 1, 2)
    start, count = _checked_symbols(symbols)
    ports = _checked_ports(layers, ports, dmrs_type, length)
    firsts = _checked_dmrs_symbols(dmrs_symbols, dmrs_position, additional_positions, length, start, start + count)
    needed = 1 + max(dmrs.group_of(port, dmrs_type) for port in ports)
    groups = max(needed, 2) if cdm_groups is None else cdm_groups
    groups = whole_number(f"cdm_groups of type {dmrs_type} with these ports", groups, needed, dmrs.GROUPS[dmrs_type])
    boost = 10 * math.log10(groups) if dmrs_boost_db is None else real_number("dmrs_boost_db", dmrs_boost_db, -20, 20)
    settings: dict[str, Any] = {
        "prb": prb, "carrier_spacing": spacing, "fft_len": size,
        "grid_start": whole_number("grid_start", grid_start, -(used[0] if used else 0), MAX_GRID_START),
        "frequency": quantity("frequency", frequency, "Hz"),
        "prb_set": used, "slots": _listed("slots", slots, slot_count),
        "symbols": [start, count], "layers": len(ports), "ports": ports, "prg": _checked_prg(prg),
        "constellation": constellation, "dmrs_type": dmrs_type, "dmrs_length": length, "dmrs_symbols": firsts,
        "cdm_groups": groups, "dmrs_boost_db": boost,
        "scrambling_id": whole_number("scrambling_id", scrambling_id, 0, 65535),
        "n_scid": whole_number("n_scid", n_scid, 0, 1),
    }  # fmt: skip

    blocks, slot_starts = np.array(used or range(prb)), np.array(settings["slots"] or range(slot_count))
    allocated, slot_starts = _subcarriers(blocks), SLOT_SYMBOLS * slot_starts[:, None]
    columns, from_point_a = allocated - 6 * prb + size // 2, allocated + 12 * settings["grid_start"]
    rows = (slot_starts + np.add.outer(firsts, np.arange(length)).ravel()).ravel()
    pilots = np.zeros((len(ports), SLOT_SYMBOLS * slot_count, size), np.complex64)
    pilots[:, rows[:, None], columns] = 10 ** (boost / 20) * dmrs.reference_signals(
        dmrs_type,
        ports,
        rows,
        np.arange(len(rows)) % length,
        from_point_a,
        settings["scrambling_id"],
        settings["n_scid"],
    )
    data = np.zeros(pilots.shape[1:], bool)
    data[np.ix_((slot_starts + start + np.arange(count)).ravel(), columns)] = True
    data[np.ix_(rows, columns[dmrs.subcarrier_groups(from_point_a, dmrs_type) < groups])] = False
    carriers, width = allocated, {"fixed": None, "wideband": len(allocated)}.get(settings["prg"])
    if isinstance(bundle := settings["prg"], int):
        # The groups count from point A, and a waveform's from its lowest subcarrier, so they are made whole.
        touched = np.unique((blocks + settings["grid_start"]) // bundle) * bundle - settings["grid_start"]
        carriers, width = _subcarriers(np.add.outer(touched, np.arange(bundle)).ravel()), 12 * bundle
        carriers = carriers[carriers <= allocated[-1]]
        if carriers[0] - 6 * prb < -size // 2:
            raise ValueError(f"the lowest precoding group starts below an FFT of {size}; raise fft_len")
    waveform = Waveform(
        name="nr-pdsch", standard="nr-pdsch", pilots=pilots, data=data, carriers=carriers - 6 * prb,
        sample_rate=size * spacing, prefixes=prefixes(size, spacing), constellation=constellation,
        precoding_block=(SLOT_SYMBOLS, width) if width else None, lookahead=SLOT_SYMBOLS - 1, parameters=settings,
        delay_window=in_seconds(DELAY_WINDOW, spacing) if delay_window is None else delay_window,
    )  # fmt: skip
    if delay_window is not None:
        waveform.parameters["delay_window"] = list(waveform.delay_window)
    return waveform


def rate_settings(sample_rate: float, chosen: dict[str, Any]) -> dict[str, Any]:
    """The `chosen` settings, with the recording's rate if that needs no resampling."""
    if chosen.get("fft_len") is None and chosen.get("sample_rate") is None:
        size = sample_rate / checked_spacing(chosen.get("carrier_spacing", 30e3))
        least = 12 * whole_number("prb", chosen.get("prb", 51), 1, MAX_PRB)
        if size % FFT_STEP == 0 and least <= size <= MAX_FFT_LEN:
            return chosen | {"fft_len": int(size)}
    return chosen


def compensation(waveform: Waveform) -> ComplexArray:
    """The factor[symbol, 1] that makes each symbol start at the same phase of the radio frequency (TS 38.211, 5.4)."""
    spacing = waveform.parameters["carrier_spacing"]
    in_subframe = np.arange(waveform.symbols) % (waveform.symbols // 10)
    turns = waveform.parameters["frequency"] * (symbol_times(in_subframe, spacing) + PREFIX_SHARE / spacing)
    return np.exp(-2j * np.pi * (turns % 1)).astype(np.complex64)[:, None]


def _usual_fft_len(prb: int) -> int:
    return max(1 << math.ceil(math.log2(12 * prb / USUAL_OCCUPANCY)), FFT_STEP)


def _subcarriers(blocks: np.ndarray) -> np.ndarray:
    return np.add.outer(12 * blocks, np.arange(12)).ravel()


def _listed(name: str, values: Any, stop: int) -> list[int] | None:
    """Whole numbers below `stop`, from one, a list, or text such as "4-27"."""
    if values is None:
        return None
    if isinstance(values, str) and all(end.isdecimal() for end in values.partition("-")[::2]):
        first, last = (whole_number(f"each of {name}", int(end), 0, stop - 1) for end in values.split("-"))
        values = range(first, last + 1)
    listed = list(values) if isinstance(values, list | tuple | range | np.ndarray) else [values]
    if not listed:
        raise ValueError(f"{name} must not be empty")
    return sorted({whole_number(f"each of {name}", own, 0, stop - 1) for own in listed})


def _checked_symbols(symbols: Any) -> tuple[int, int]:
    if not isinstance(symbols, list | tuple) or len(symbols) != 2:
        raise ValueError(f"symbols must be [first, count], such as [2, 12], not {symbols!r:.40}")
    start = whole_number("the first of symbols", symbols[0], 0, SLOT_SYMBOLS - 2)
    return start, whole_number(f"the count of symbols from {start}", symbols[1], 2, SLOT_SYMBOLS - start)


def _checked_ports(layers: object, ports: object, dmrs_type: int, length: int) -> list[int]:
    count = None if layers is None else whole_number("layers", layers, 1, MAX_LAYERS)
    listed = _listed("ports, counted from 0 for 1000,", ports, 2 * dmrs.GROUPS[dmrs_type] * length)
    if listed and len(listed) != (count or min(len(listed), MAX_LAYERS)):
        raise ValueError(f"ports must name one port for each layer, and at most {MAX_LAYERS}, but names {len(listed)}")
    return listed or list(range(count or 1))


def _checked_prg(prg: Any) -> int | str:
    name = one_of("prg", str(prg), ("2", "4", "wideband", "fixed"))
    return int(name) if name.isdecimal() else name


def _checked_dmrs_symbols(given: Any, position: Any, additional: Any, length: int, start: int, end: int) -> list[int]:
    firsts = _listed("dmrs_symbols", given, SLOT_SYMBOLS)
    if firsts and (position, additional) != (None, None):
        raise ValueError("dmrs_symbols takes the place of dmrs_position and additional_positions; leave those out")
    firsts = firsts or dmrs.first_symbols(
        2 if position is None else whole_number("dmrs_position", position, 2, 3),
        1 if additional is None else whole_number("additional_positions", additional, 0, 3), length, end,
    )  # fmt: skip
    if firsts[0] < start or np.any(np.diff([*firsts, end]) < length):
        raise ValueError(
            f"a DM-RS of {length} symbol(s) at each of {firsts} does not fit the symbols {start} to {end - 1}; "
            "for mapping type B, list them in dmrs_symbols"
        )
    return firsts
