"""What `replay` takes for NR's blocks and for 20 MHz LTE, both on two antennas at 30.72 MS/s."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.nr.air import Cell, with_noise
from sparsechan import load_waveform
from sparsechan.bench.lte_signal import LEVEL, LteSignal
from sparsechan.blocks.flowgraphs.replay import Replay
from sparsechan.recording import Recording, open_recording
from sparsechan.recording.stream import Run

RATE, ANTENNAS = 30.72e6, 2
LOOP_S, LONG_S = 0.32, 1.92
BEAMS = (1, 4, 8)


def write_cell(folder: Path, beams: int) -> list[Path]:
    """Beams 2 dB apart from 20 dB SNR down, every 20 ms, each through its own TDL-C channel at 200 Hz."""
    gains = {index: 10 ** (-index / 10) for index in range(beams)}
    cell = Cell(gains=gains, offset=4.201e6, profile="tdl-c", doppler_hz=200, loaded=True)
    paths = [folder / f"beams{beams}-antenna{antenna}.ci16" for antenna in range(ANTENNAS)]
    for path, samples in zip(paths, with_noise(cell.samples(RATE, LOOP_S, ANTENNAS), 20), strict=True):
        np.rint(LEVEL * samples.view(np.float32)).astype("<i2").tofile(path)
    return paths


def looped(paths: list[Path], seconds: float) -> Recording:
    once = open_recording(paths, RATE, "ci16_le")
    starts = range(0, round(seconds * RATE), once.samples)
    return replace(once, runs=[Run(0, once.samples, start, None) for start in starts])


def timed(name: str, paths: list[Path], seconds: float, frames_per_s: int) -> np.ndarray:
    """The time on the clock, and the CPU's. It counts only if all MIBs but one in a hundred are decoded."""
    recording, waveform = looped(paths, seconds), load_waveform(name)
    start = np.array([time.perf_counter(), time.process_time()])
    decoded = Replay(recording, waveform).run()["frames"]["crc_ok"]
    if decoded < 0.99 * frames_per_s * seconds - 1:
        raise RuntimeError(f"only {decoded} of {frames_per_s * seconds:.0f} MIBs of {name} were decoded")
    return np.array([time.perf_counter(), time.process_time()]) - start


def table(signals: dict[str, tuple[str, list[Path], int]], repeats: int) -> None:
    """A long replay less a short one is what tracking takes. The rest is the search, and the first learning."""
    runs = [
        [[timed(name, paths, seconds, rate) for seconds in (LOOP_S, LONG_S)] for name, paths, rate in signals.values()]
        for _ in range(repeats)
    ]
    short, long = np.min(runs, axis=0).swapaxes(0, 1)
    loads = (long - short) / (LONG_S - LOOP_S)
    print("| Signal | Tracking, s/s | Of LTE's | CPU, s/s | Of LTE's | Start, s |\n|---|--:|--:|--:|--:|--:|")
    for label, load, ratio, start in zip(signals, loads, loads / loads[0], short - LOOP_S * loads, strict=True):
        print(f"| {label} | {load[0]:.2f} | {ratio[0]:.2f} | {load[1]:.2f} | {ratio[1]:.2f} | {start[0]:.2f} |")


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        signals = {"LTE": ("lte", LteSignal(Path(name)).paths[:ANTENNAS], 100)}
        signals |= {f"NR, {n} beam{'s' * (n > 1)}": ("nr", write_cell(Path(name), n), 50 * n) for n in BEAMS}
        table(signals, repeats=3)


if __name__ == "__main__":
    main()
