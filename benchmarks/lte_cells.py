"""Overlapping LTE cells, SIB1 and MBSFN subframes: what they gain and what they cost."""

import argparse
import contextlib
import io
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.lte_air import PERIOD_FRAMES, Station, received_grid, received_samples
from benchmarks.lte_recordings import FRAME_RATE, LONGEST_S, LteRecording, crossing, mib_power, read_recordings
from sparsechan import Waveform, cli, estimate_grid, load_waveform
from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.link.cells import CellScan
from sparsechan.simulation.impairments import complex_noise
from sparsechan.standards.lte import decoder
from sparsechan.standards.lte.cell import Cell

SETTLING_SYMBOLS = 560
LOOPS = 1, 7  # Of the signal. The time of the shorter run, which is mostly the search, is taken off the longer one's.
SPEED_SNR_DB = 15.0
SPEED_CASES: dict[str, list[Any]] = {  # How many cells there are, and the command.
    "MIB only": [1, "replay", "--set", "neighbours=off"],
    "one cell": [1, "replay"],
    "two cells, replay": [2, "replay"],
    "two cells, replay of both": [2, "replay", "--set", "neighbours=all"],
    "one cell, cells": [1, "cells"],
    "two cells, cells": [2, "cells"],
}


def scan(samples: ComplexArray, sample_rate: float, **settings: Any) -> dict[int, dict[str, Any]]:
    """What `sparsechan cells` lists, by the cell's number."""
    waveform = load_waveform("lte", sample_rate=sample_rate, **settings)
    with contextlib.closing(CellScan(waveform, len(samples), sample_rate)) as scanner:
        scanner.push(samples)
        return {cell["cell_id"]: cell for cell in scanner.finish()["cells"]}


def margins(recording: LteRecording) -> Iterator[str]:
    """Each further cell's MIBs and SIB1s, and the noise that halves its MIBs, with and without cancelling."""
    rate, samples = recording.sample_rate, recording.samples(LONGEST_S)
    whole = {which: scan(recording.samples(), rate, neighbours=which) for which in ("all", "off")}
    if len(whole["all"]) < 2:
        return
    noise = complex_noise(np.random.default_rng(0), samples.shape, mib_power(recording))
    half = round(samples.shape[1] / rate * FRAME_RATE) / 2
    scans: dict[tuple[str, float], dict[int, dict[str, Any]]] = {}

    def columns(cell_id: int, which: str) -> str:
        def surplus(level_db: float) -> float:
            if (which, level_db) not in scans:
                scans[which, level_db] = scan(samples + noise * 10 ** (level_db / 20), rate, neighbours=which)
            return (cell["frames"]["crc_ok"] if (cell := scans[which, level_db].get(cell_id)) else 0) - half

        if not (cell := whole[which].get(cell_id)):
            return "not found"
        counts = ", ".join(f"{cell[name]['crc_ok']}/{cell[name]['found']}" for name in ("frames", "sib1"))
        return f"{counts}, {crossing(surplus, step_db=3.0):.1f}"

    strongest = whole["all"][recording.cells[0]["cell_id"]]
    for cell_id, cell in whole["all"].items():
        if cell is not strongest:
            level = f"{cell['rsrp_db'] - strongest['rsrp_db']:.1f} dB"
            yield " | ".join(
                [recording.path.name, str(cell_id), level, columns(cell_id, "all"), columns(cell_id, "off")]
            )


def error_db(waveform: Waveform, received: ComplexArray, truth: ComplexArray) -> float:
    error = (estimate_grid(received, waveform).response - truth)[:, :, SETTLING_SYMBOLS:, waveform.columns]
    return float(10 * np.log10(np.mean(abs(error) ** 2)))


def mbsfn() -> Iterator[str]:
    """The error with six MBSFN subframes, empty or filled with noise of the cell's power, and with none."""
    station, rng = Station(Cell(301, 25), mbsfn=(1, 2, 3, 6, 7, 8)), np.random.default_rng(0)
    waveform, blind = station.waveform(), station.waveform()
    blind.optional_pilots = {}
    for snr_db in (0, 10, 20):
        received, truth = received_grid([station], 20, 2, snr_db)
        regions = np.isin(np.arange(received.shape[1]) % waveform.symbols, list(waveform.optional_pilots.values()))
        filled = received + regions[:, None] * complex_noise(rng, received.shape, 1.0)
        errors = [error_db(own, grid, truth) for grid in (received, filled) for own in (waveform, blind)]
        none = error_db(waveform, *received_grid([replace(station, mbsfn=())], 20, 2, snr_db))
        yield f"{snr_db} | {none:.1f} | {errors[0]:.1f}, {errors[1]:.1f} | {errors[2]:.1f}, {errors[3]:.1f}"


def speed(folder: Path, prb: int, rounds: int) -> Iterator[str]:
    """Each command's time for a second of signal on two antennas, over that of a replay that decodes only the MIB."""
    stations = Station(Cell(301, prb)), Station(Cell(304, prb), -2, 1e-6)
    files = {count: [folder / f"{prb}-prb-{count}-cells-rx{rx}.ci16" for rx in range(2)] for count in (1, 2)}
    for count, paths in files.items():
        if not paths[-1].exists():
            for path, own in zip(
                paths, received_samples(stations[:count], PERIOD_FRAMES, 2, SPEED_SNR_DB), strict=True
            ):
                np.tile((2000 * own.view(np.float32)).astype("<i2"), LOOPS[1]).tofile(path)

    def timed(name: str, loops: int) -> FloatArray:
        count, *words = SPEED_CASES[name]
        words += ["--waveform", "lte", "--datatype", "ci16", "--rate", stations[0].waveform().sample_rate]
        words += [*files[count], "--duration", loops * PERIOD_FRAMES / FRAME_RATE]
        share = np.inf if name == "MIB only" else decoder.LEAST_BAND_SHARE
        with mock.patch.object(decoder, "LEAST_BAND_SHARE", share), contextlib.redirect_stdout(io.StringIO()):
            began = np.array([time.perf_counter(), time.process_time()])
            if cli.main(list(map(str, words))):
                raise RuntimeError(f"no cell was found for {name}")
            return [time.perf_counter(), time.process_time()] - began

    if not rounds:
        return
    timed("one cell", LOOPS[0])  # The first pays for the imports.
    best = np.min([[[timed(name, loops) for loops in LOOPS] for name in SPEED_CASES] for _ in range(rounds)], axis=0)
    times = dict(
        zip(SPEED_CASES, (best[:, 1] - best[:, 0]) / (np.ptp(LOOPS) * PERIOD_FRAMES / FRAME_RATE), strict=True)
    )
    for name, own in times.items():
        yield "{} | {:.2f}, {:.2f} | {:.2f}, {:.2f}".format(name, *own, *own / times["MIB only"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = parser.add_subparsers(dest="part", required=True)
    parts.add_parser("margins").add_argument("folder", type=Path, help="the recordings, with their expected.json")
    parts.add_parser("mbsfn")
    timed = parts.add_parser("speed")
    timed.add_argument("folder", type=Path, help="where the signals are kept: 550 MB for 100 resource blocks")
    timed.add_argument("--prb", type=int, default=100)
    timed.add_argument("--rounds", type=int, default=3, help="of which the quickest counts; 0 only writes the signals")
    arguments = parser.parse_args()
    if arguments.part == "margins":
        print("file | cell | RSRP | MIBs, SIB1s, noise dB: with cancelling | without")
        lines = (line for own in read_recordings(arguments.folder) if own.cells for line in margins(own))
    elif arguments.part == "mbsfn":
        print("SNR dB | error dB: no MBSFN | empty: recognised, not | filled: recognised, not")
        lines = (line for line in mbsfn())
    else:
        print("case | s/s: wall, CPU | ratio: wall, CPU")
        lines = (line for line in speed(arguments.folder, arguments.prb, arguments.rounds))
    for line in lines:
        print(line, flush=True)


if __name__ == "__main__":
    main()
