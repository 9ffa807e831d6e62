"""Score and time 20 MHz LTE on the outdoor scenes, whose paths slide, appear and die.

    python -m benchmarks.outdoors error|speed [--scenes drive train]

The scenes come with the recordings, as scenes.py in ../shared or in SPARSECHAN_SHARED.
"""

import argparse
import importlib
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from scipy.signal import resample_poly

from benchmarks.shared import SHARED
from sparsechan.blocks.flowgraphs.timing import time_latency
from sparsechan.recording import open_recording
from sparsechan.simulation.impairments import complex_noise

SCORED_S, TIMED_S, SEEDS, ROUNDS, PRB = 0.4, 2.0, 4, 3, 100
CAPTURE, SUBFRAME = "data/lte/f1815.3_s19.2_bw20_0.08s_hackrf-1.bin", 30720


def print_errors(scenes: ModuleType, names: Sequence[str]) -> None:
    print("| Scene | Speed | SNR | Error | Reported | Limit | Gap |\n|---|--:|--:|--:|--:|--:|--:|")
    for name in names:
        scene = scenes.SCENES[name]
        runs = [
            (*scenes.score(scene, SCORED_S, seed=seed), scenes.limit(scene, SCORED_S, seed=seed))
            for seed in range(SEEDS)
        ]
        error, reported, limit = np.mean(runs, axis=0)
        bound = " | " if scene.neighbours else f"{limit:.1f} | {error - limit:.1f}"
        print(f"| {name} | {3.6 * scene.speed:.0f} km/h | {scene.snr_db} dB | {error:.1f} | {reported:.1f} | {bound} |")


def print_times(scenes: ModuleType, names: Sequence[str]) -> None:
    print("| Work | Signal | Load | Over stock | Range |\n|---|---|--:|--:|--:|")

    def row(work: str, signal: str, files: Sequence[Path], prb: int = PRB, **how: Any) -> None:
        ours, stock = np.transpose([scenes.speed(files, prb, TIMED_S, **how)[:2] for _ in range(ROUNDS)])
        low, middle, high = np.percentile(ours / stock, [0, 50, 100])
        print(f"| {work} | {signal} | {np.median(ours):.2f} s/s | {middle:.2f} | {low:.2f} to {high:.2f} |", flush=True)

    for name in names:
        row("`replay`", name, scenes.stored(name, TIMED_S))
    if "drive" not in names:
        return
    row("`replay`, 4 antennas", "drive", scenes.stored("drive", TIMED_S, 4))
    with tempfile.TemporaryDirectory() as folder:
        row("`replay`", "70 ms of a real cell, looped", write_loop(Path(folder)))
    for prb, rate, method in ((PRB, 30.72, "auto"), (25, 7.68, "auto"), (25, 7.68, "fri-perk")):
        files = scenes.stored("drive", TIMED_S, 2, prb)
        row(f"Separate blocks, `{method}`", f"drive, {rate} MS/s", files, prb, run=scenes.run_blocks, method=method)
    drive = open_recording(scenes.stored("drive", TIMED_S), 1000 * SUBFRAME, "ci16")
    delays = np.median([time_latency(drive) for _ in range(ROUNDS)], axis=0)
    print("\nLatency on drive: a median of {:.0f} ms, and {:.0f} ms at the 99th percentile".format(*1e3 * delays))


def write_loop(folder: Path) -> list[Path]:
    """A HackRF's capture at 30.72 MS/s, and as a second antenna the same with another phase and a little more noise."""
    capture = np.fromfile(SHARED / CAPTURE, "i1").astype(np.float32).view(np.complex64)
    once = resample_poly(capture, 8, 5)[SUBFRAME : 71 * SUBFRAME].astype(np.complex64)
    second = np.complex64(1j) * once + complex_noise(np.random.default_rng(0), once.shape, 0.002 * float(once.var()))
    paths = [folder / f"rx{antenna}.ci16" for antenna in range(2)]
    for path, samples in zip(paths, (once, second), strict=True):
        np.resize(np.rint(30 * samples.view(np.float32)).astype("<i2"), round(2000 * TIMED_S * SUBFRAME)).tofile(path)
    return paths


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=("error", "speed"))
    parser.add_argument("--scenes", nargs="+", help="by default, all")
    given = parser.parse_args(arguments)
    if not (SHARED / "scenes.py").exists():
        parser.error(f"scenes.py is not in {SHARED}; set SPARSECHAN_SHARED")
    sys.path.append(str(SHARED))
    scenes = importlib.import_module("scenes")
    if unknown := set(given.scenes or ()) - set(scenes.SCENES):
        parser.error(f"unknown scene {unknown.pop()}; the choices are {', '.join(scenes.SCENES)}")
    (print_errors if given.what == "error" else print_times)(scenes, given.scenes or list(scenes.SCENES))


if __name__ == "__main__":
    main()
