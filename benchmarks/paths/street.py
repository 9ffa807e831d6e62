"""`replay --array` on a drive past clusters of scatterers: how well it follows them, and how long it takes.

python -m benchmarks.paths.street [--seeds 0 1 2] [--speed 3] [--shared FOLDER]
"""

import argparse
import importlib
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import sparsechan
from sparsechan.recording.channel_tracks import Tracks

SECONDS, ANTENNAS, FOLLOWED = 2.0, 4, 3
ALLOWED = np.array([20e-9, 5.0, 3.0])  # In delay, Doppler shift and degrees, beyond the rms spread of the rays.


def strongest_clusters(scenes: Any, street: Any, instant: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Their numbers, and the mean and the rms spread [cluster, 3] of their rays' delays, Doppler shifts and angles."""
    towards = street.points - street.speed * instant
    delays = (abs(towards) + street.detours) / scenes.LIGHT
    dopplers = scenes.CARRIER / scenes.LIGHT * street.speed * np.cos(np.angle(towards))
    spreads = np.std([delays, dopplers, np.degrees(np.arcsin(np.sin(np.angle(towards))))], axis=2).T
    means = np.transpose(street.clusters(instant)[:3])[:FOLLOWED]
    numbers = abs(delays.mean(axis=1) - means[:, :1]).argmin(axis=1)
    return numbers, means, spreads[numbers]


def score(scenes: Any, street: Any, tracks: Tracks) -> tuple[np.ndarray, float]:
    """The share of the updates in which each of the strongest clusters has a track, and in which it keeps its id.

    Delays and Doppler shifts count from the strongest cluster's track, so its spread is allowed too.
    """
    followed, kept, before = [], [], {}  # type: ignore[var-annotated]
    for instant in np.unique(tracks.time):
        own = tracks[tracks.time == instant]
        numbers, means, spreads = strongest_clusters(scenes, street, instant)
        misses = np.transpose([own.delay, own.doppler, np.degrees(own.azimuth)]) - means[:, None]
        allowed = ALLOWED + spreads + spreads[0] * [1, 1, 0] * (np.arange(len(means)) > 0)[:, None]
        fits = [np.zeros(misses.shape[:2], bool)]
        for reference in np.flatnonzero(abs(misses[0, :, 2]) <= allowed[0, 2]):
            fits.append(np.all(abs(misses - misses[0, reference] * [1, 1, 0]) <= allowed[:, None], axis=2))
        best = max(fits, key=lambda fit: (fit.any(axis=1).sum(), (fit * own.power).sum()))
        followed.append(np.pad(best.any(axis=1), (0, FOLLOWED - len(means)), constant_values=True))
        now = {number: set(own.id[fit]) for number, fit in zip(numbers, best, strict=True) if fit.any()}
        kept += [bool(now[number] & before[number]) for number in now.keys() & before.keys()]
        before = now
    return np.mean(followed, axis=0), float(np.mean(kept))


def replay(files: list[Path], *flags: object) -> float:
    """Return the seconds that it took."""
    words = ["replay", *files, "--waveform", "lte", "--datatype", "ci16", "--rate", "30.72M", *flags]
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "sparsechan", *map(str, words)], check=True, capture_output=True)
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--speed", type=int, metavar="ROUNDS", help="time the first seed with and without --array")
    parser.add_argument("--shared", default="../shared")
    given = parser.parse_args()
    sys.path.insert(0, given.shared)
    scenes = importlib.import_module("scenes")
    if given.speed:
        files = scenes.stored("drive", SECONDS, ANTENNAS, seed=given.seeds[0])
        plain, following = np.min(
            [[replay(files), replay(files, "--array", "line")] for _ in range(given.speed)], axis=0
        )
        print(f"{plain:.2f} s, and {following:.2f} s with paths: {following / plain:.2f} times as long")
        return
    for seed in given.seeds:
        street = scenes.Street(np.random.default_rng(seed), scenes.SCENES["drive"].speed, SECONDS, ANTENNAS, 2)
        with tempfile.TemporaryDirectory() as folder:
            replay(scenes.stored("drive", SECONDS, ANTENNAS, seed=seed), "--array", "line", "--out", folder)
            followed, kept = score(scenes, street, sparsechan.read_channels(folder, slice(None, None, 99)).tracks)
        print(f"seed {seed}: followed {followed.round(2)}, mean {followed.mean():.1%}; the id is kept in {kept:.1%}")


if __name__ == "__main__":
    main()
