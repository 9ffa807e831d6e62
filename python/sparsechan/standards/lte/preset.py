"""The `lte` preset: the downlink of one cell, with its cell-specific reference signals as pilots."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from sparsechan.arrays import BoolArray
from sparsechan.checks import one_of, quantity, whole_number
from sparsechan.standards.lte.cell import (
    BANDWIDTHS,
    BASE_FFT_LEN,
    BASE_RATE,
    CARRIER_SPACING,
    CENTRAL_PRB,
    DUPLEX_MODES,
    DWPTS_LENGTHS,
    PORTS,
    SLOT_PREFIXES,
    TDD_CONFIGS,
    Cell,
    central_carriers,
)
from sparsechan.standards.lte.neighbours import AlignedCells
from sparsechan.standards.lte.sequences import GROUPS, SECTORS
from sparsechan.waveform import Waveform

USUAL_FFT_LENS = dict(zip(BANDWIDTHS, (128, 256, 512, 1024, 1536, 2048), strict=True))
FAST_FFT_LENS = (128, 256, 384, 512, 640, 768, 1024, 1280, 1536, 2048)
MAX_FFT_LEN = 8192
NEIGHBOURS = ("auto", "all", "off")
WHOLE_CELL_SHARE = 15 / 16  # A cell's own guard band keeps aliases out, so 20 MHz fits 19.2 MS/s.
CUT_CELL_SHARE = 3 / 4  # Where the radio's filter cuts the cell, its skirts are left out.

# Wider than the prefix on both sides, for the ETU profile and for echoes from other transmitters.
DELAY_WINDOWS = {"normal": (-2.3e-6, 7.5e-6), "extended": (-2.3e-6, 17.5e-6)}


def lte(
    cell_id: int | None = None,
    prb: int | None = None,
    ports: int | None = None,
    duplex: str | None = None,
    prefix: str | None = None,
    tdd_config: int | None = None,
    dwpts: int | None = None,
    fft_len: int | None = None,
    sample_rate: float | None = None,
    usable_prb: int | None = None,
    delay_window: tuple[float, float] | None = None,
    max_cfo: float | None = None,
    neighbours: str | None = None,
    expected_cfo: float | None = None,
) -> Waveform:
    """An LTE downlink. The synchroniser finds out the settings that are left open.

    Until it has, the grid is that of cell 0 with 100 resource blocks, two ports, FDD and the normal prefix.
    Give `sample_rate` (a multiple of 1.92 MS/s) or `fft_len` (of 128); the default is the usual one for `prb`.
    Only the central `usable_prb` resource blocks are used, by default as many as the sample rate covers.
    `tdd_config` is the uplink-downlink configuration, and `dwpts` the downlink symbols of a special subframe.
    The search covers carrier frequency offsets up to `max_cfo` hertz from `expected_cfo`, by default 200 kHz from 0.
    `neighbours` says which overlapping cells are estimated and cancelled: those that disturb (auto), all, or off.
    """
    duplex = None if duplex is None else one_of("duplex", str(duplex).upper(), DUPLEX_MODES)
    prefix = None if prefix is None else one_of("prefix", str(prefix).lower(), SLOT_PREFIXES)
    if tdd_config is not None or dwpts is not None:
        if duplex == "FDD":
            raise ValueError("tdd_config and dwpts do not apply to FDD; leave them out, or set duplex to TDD")
        duplex = "TDD"
    settings: dict[str, Any] = {
        "cell_id": _among("cell_id", cell_id, range(SECTORS * GROUPS)),
        "prb": _among("prb", prb, BANDWIDTHS),
        "ports": _among("ports", ports, PORTS),
        "duplex": duplex,
        "prefix": prefix,
        "tdd_config": _among("tdd_config", tdd_config, range(len(TDD_CONFIGS))),
        "dwpts": _among("dwpts", dwpts, DWPTS_LENGTHS[prefix or "normal"]),
    }
    neighbours = "auto" if neighbours is None else one_of("neighbours", str(neighbours).lower(), NEIGHBOURS)
    cell = Cell(**{name: value for name, value in settings.items() if value is not None})
    fft_len = _fft_len(fft_len, sample_rate, cell.prb)
    usable = _covered_prb(fft_len)
    if usable_prb is not None:
        usable = whole_number(f"usable_prb with an FFT of {fft_len}", usable_prb, CENTRAL_PRB, (fft_len - 2) // 12)
    used = min(cell.prb, usable)

    carriers = central_carriers(used)
    reference = cell.reference_signals(used, cell.ports) * cell.downlink()[:, None]
    pilots = np.zeros((cell.ports, cell.symbols, fft_len), np.complex64)
    pilots[:, :, carriers + fft_len // 2] = reference
    data = np.zeros((cell.symbols, fft_len), bool)
    data[:, carriers + fft_len // 2] = _data_elements(cell, reference.any(axis=0))
    remake = partial(lte, **settings, fft_len=fft_len, usable_prb=usable_prb)
    waveform = Waveform(
        name="lte", standard="lte", pilots=pilots, data=data, carriers=carriers, sample_rate=fft_len * CARRIER_SPACING,
        prefixes=np.multiply(SLOT_PREFIXES[cell.prefix], fft_len // BASE_FFT_LEN), diversity=True,
        delay_window=DELAY_WINDOWS[cell.prefix] if delay_window is None else delay_window,
        lookahead=2 * cell.slot_symbols - 1, parameters={**settings, "fft_len": fft_len},
        optional_pilots=cell.mbsfn_regions(), neighbours=None if neighbours == "off" else partial(AlignedCells, remake),
    )  # fmt: skip
    if neighbours != "auto":
        waveform.parameters["neighbours"] = neighbours
    if usable_prb is not None:
        waveform.parameters["usable_prb"] = usable
    if delay_window is not None:
        waveform.parameters["delay_window"] = list(waveform.delay_window)
    if max_cfo is not None:
        waveform.parameters["max_cfo"] = quantity("max_cfo", max_cfo, "Hz")
        if not 0 <= waveform.parameters["max_cfo"] <= waveform.sample_rate / 2:
            limit = f"half the sample rate, {waveform.sample_rate / 2:g} Hz"
            raise ValueError(f"max_cfo must be from 0 to {limit}, not {max_cfo}")
    if expected_cfo is not None:
        waveform.parameters["expected_cfo"] = quantity("expected_cfo", expected_cfo, "Hz")
        if abs(waveform.parameters["expected_cfo"]) > waveform.sample_rate / 2:
            limit = f"half the sample rate, {waveform.sample_rate / 2:g} Hz"
            raise ValueError(f"expected_cfo must be within {limit}, not {expected_cfo}")
    return waveform


def rate_settings(sample_rate: float, chosen: dict[str, Any]) -> dict[str, Any]:
    """The `chosen` settings, with those that suit a recording. Only multiples of 1.92 MS/s need no resampling."""
    carriers = sample_rate / CARRIER_SPACING
    if carriers < 12 * CENTRAL_PRB + 2:
        raise ValueError(f"LTE needs at least 1.11 MS/s, but the sample rate is {sample_rate:g} S/s; check the rate")
    settings = {name: value for name, value in chosen.items() if value is not None}
    if "sample_rate" in settings:
        settings["fft_len"] = _fft_len(settings.get("fft_len"), settings.pop("sample_rate"), Cell.prb)
    if "fft_len" not in settings:
        nearest = BASE_FFT_LEN * round(carriers / BASE_FFT_LEN)
        exact = math.isclose(nearest, carriers, rel_tol=1e-9) and nearest <= MAX_FFT_LEN
        settings["fft_len"] = nearest if exact else next((n for n in FAST_FFT_LENS if n >= carriers), FAST_FFT_LENS[-1])
    if _covered_prb(carriers) < _covered_prb(_fft_len(settings["fft_len"], None, Cell.prb)):
        settings.setdefault("usable_prb", _covered_prb(carriers))
    return settings


def _among(name: str, value: object, choices: Sequence[int]) -> int | None:
    if value is None:
        return None
    if isinstance(choices, range):
        return whole_number(name, value, choices[0], choices[-1])
    if isinstance(value, bool) or not np.isscalar(value) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(str, choices))}, not {value!r:.40}")
    return choices[choices.index(value)]


def _fft_len(fft_len: object, sample_rate: object, prb: int) -> int:
    if sample_rate is not None:
        rate = quantity("sample_rate", sample_rate, "Hz")
        multiple = min(max(round(rate / BASE_RATE), 1), MAX_FFT_LEN // BASE_FFT_LEN)
        if not math.isclose(rate, multiple * BASE_RATE, rel_tol=1e-6):
            raise ValueError(
                f"LTE's sample_rate must be a multiple of 1.92 MS/s, not {rate / 1e6:g} MS/s; "
                f"use {multiple * BASE_RATE / 1e6:g} MS/s"
            )
        if fft_len is not None and fft_len != multiple * BASE_FFT_LEN:
            raise ValueError(f"{rate / 1e6:g} MS/s means fft_len {multiple * BASE_FFT_LEN}; give only one of the two")
        return multiple * BASE_FFT_LEN
    length = USUAL_FFT_LENS[prb] if fft_len is None else whole_number("fft_len", fft_len, BASE_FFT_LEN, MAX_FFT_LEN)
    if length % BASE_FFT_LEN:
        raise ValueError(f"LTE's fft_len must be a multiple of 128, such as 1280 for 19.2 MS/s, not {length}")
    return length


def _covered_prb(carriers: float) -> int:
    """How many resource blocks are usable in a band of that many subcarrier spacings."""
    whole = [prb for prb in BANDWIDTHS if 12 * prb <= WHOLE_CELL_SHARE * carriers]
    return min(max(CENTRAL_PRB, int(CUT_CELL_SHARE * carriers / 12), *whole), BANDWIDTHS[-1])


def _data_elements(cell: Cell, pilots: BoolArray) -> BoolArray:
    """Return data[symbol, used subcarrier], given the elements that hold `pilots`."""
    data = ~pilots & cell.downlink()[:, None]
    side = data.shape[1] // 2 - 6 * CENTRAL_PRB
    centre = slice(side, side + 12 * CENTRAL_PRB)
    data[np.r_[cell.pss_rows, cell.sss_rows], centre] = False
    data[cell.pbch_rows, centre] = cell.pbch_elements()
    for row in cell.pbch_rows:
        # Diversity groups count from the band's edge, and the broadcast channel must start with a whole one.
        for outer in (data[row, : centre.start], data[row, centre.stop :][::-1]):
            outer[np.flatnonzero(outer)[: np.count_nonzero(outer) % cell.ports]] = False
    return data
