"""The time that `mimo-link` takes to send and to replay, beside that of replaying `mimo-comb`.

    python -m benchmarks.packet_speed [--seconds 2]

The exit status is 1 if a target is missed.
"""

import argparse
import itertools
import math
import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from sparsechan import Waveform, load_waveform
from sparsechan.arrays import ComplexArray
from sparsechan.blocks.flowgraphs.replay import Replay
from sparsechan.recording import open_recording
from sparsechan.recording.sigmf_writer import SigmfWriter
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.impairments import quick_noise
from sparsechan.simulation.transmitter import USUAL_AMPLITUDE, Transmitter, radio_samples
from sparsechan.standards.mimo_link.files import FilePackets
from sparsechan.standards.mimo_link.framer import PACKET_BYTES, Framer
from sparsechan.standards.mimo_link.header import Kind

ANTENNAS, DOPPLER_HZ, SNR_DB, LEVEL = 4, 100, 17, 0.5
ROUNDS, MAX_RATIO = 3, 2.0


def record(path: Path, waveform: Waveform, grids: Iterable[ComplexArray]) -> float:
    """Write what the antennas hear over EVA, and return the CPU time that the transmitter took."""
    channel = FadingChannel("eva", waveform.transmitters, ANTENNAS, waveform.sample_rate, DOPPLER_HZ)
    start = time.thread_time()
    frames = [radio_samples(grid, waveform, USUAL_AMPLITUDE) for grid in grids]
    spent, rng = time.thread_time() - start, np.random.default_rng(0)
    with SigmfWriter(path, waveform.sample_rate, ANTENNAS, datatype="ci16_le") as writer:
        for faded in map(channel.apply, frames):
            writer.write(LEVEL * (faded + quick_noise(rng, faded.shape, USUAL_AMPLITUDE**2 / 10 ** (SNR_DB / 10))))
    return spent


def replay(path: Path, waveform: Waveform) -> tuple[float, float]:
    """Return the wall time and the CPU time, for each second of signal."""
    wall, cpu = time.perf_counter(), time.process_time()
    summary = Replay(open_recording([f"{path}.sigmf-meta"]), waveform).run()
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    if summary["locks"] != 1 or ("payloads" in summary and not summary["payloads"][0]["whole"]):
        raise SystemExit(f"{waveform.name} was not received whole, so its time does not count")
    return wall / summary["duration_s"], cpu / summary["duration_s"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=float, default=2, help="of signal")
    seconds = parser.parse_args().seconds
    comb, link = load_waveform("mimo-comb"), load_waveform("mimo-link")
    frames, framer = math.ceil(seconds * link.sample_rate / link.frame_len), Framer(link)
    content = bytes(frames * link.symbols // framer.symbols_for(PACKET_BYTES) * PACKET_BYTES)
    with tempfile.TemporaryDirectory() as folder:
        paths, transmitter = {each: Path(folder, each.name) for each in (comb, link)}, Transmitter(comb)
        record(paths[comb], comb, (transmitter.frame() for _ in range(frames)))
        packets = zip(itertools.repeat(Kind.FILE), FilePackets(content, PACKET_BYTES))
        sending = record(paths[link], link, framer.transmission(packets)) / seconds
        best = np.min([[replay(path, each) for each, path in paths.items()] for _ in range(ROUNDS)], axis=0)
    print(f"| Replay on {ANTENNAS} antennas | Wall time | CPU time |\n|---|--:|--:|")
    for each, (wall, cpu) in zip(paths, best, strict=True):
        print(f"| `{each.name}` | {wall:.2f} s/s | {cpu:.2f} s/s |")
    ratios = best[1] / best[0]
    print(f"| Ratio | {ratios[0]:.2f} | {ratios[1]:.2f} |\n\nSending takes {sending:.2f} s/s of one core.")
    return int(ratios[0] > MAX_RATIO or best[1, 0] >= 1)


if __name__ == "__main__":
    sys.exit(main())
