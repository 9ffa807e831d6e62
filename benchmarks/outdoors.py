"""Score and time 20 MHz LTE on the outdoor scenes, whose paths slide, appear and die.

    python -m benchmarks.outdoors error|speed [--scenes drive train]

The scenes come with the recordings, as scenes.py in ../shared or in SPARSECHAN_SHARED.
"""

import argparse
import importlib
import sys
from collections.abc import Sequence
from types import ModuleType

import numpy as np

from benchmarks.shared import SHARED

SCORED_S, TIMED_S, SEEDS, PRB = 0.4, 2.0, 4, 100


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
    print("| Scene | `replay` | Over stock | Locks |\n|---|--:|--:|--:|")
    for name in names:
        ours, stock, _, locks = scenes.speed(scenes.stored(name, TIMED_S), PRB, TIMED_S)
        print(f"| {name} | {ours:.2f} s/s | {ours / stock:.2f} | {locks} |", flush=True)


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
