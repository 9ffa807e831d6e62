"""`sparsechan bench`: measure which sample rates this machine holds."""

import argparse
import json
import multiprocessing
import os
import platform
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from statistics import median

from sparsechan.bench import estimation, fri_perk, steps
from sparsechan.bench.lte_signal import LteSignal
from sparsechan.checks import one_of, quantity, real_number
from sparsechan.cli import DONE
from sparsechan.cli.replay import quiet_stdout
from sparsechan.kernel import kernel_name

VERSION = 1
BANDWIDTHS_PRB, ANTENNA_COUNTS = (25, 50, 100), (1, 2, 4)
HEADROOM = 0.8  # A live receiver needs time to spare, for the driver and to catch up after a stall.
REPEATS = 2  # The best counts, since other work on the machine only ever adds time.
PLANNING_S = 0.01  # Of a first stock run, in which FFTW may plan for seconds. It then remembers.
MEMORY_SECONDS = 6, 60

Signals = Callable[[int], LteSignal]


@dataclass(frozen=True)
class Figure:
    """One measured value. `name` is its key in the JSON."""

    name: str
    label: str
    value: float
    unit: str
    remark: str = ""

    @property
    def digits(self) -> str:
        return f"{self.value:.0f}" if self.value >= 100 else f"{self.value:.3g}"

    def __str__(self) -> str:
        return f"  {self.label:<44}{self.digits:>8} {self.unit:<6}{self.remark}".rstrip()


def _replay(signals: Signals, seconds: float) -> Iterator[Figure]:
    """Replay of 20 MHz LTE from ci16 files, beside stock blocks that only convert, derotate and take FFTs"""
    from sparsechan.blocks.flowgraphs.timing import time_replay, time_stock

    signal = signals(100)
    time_stock(signal.paths[:1], signal.waveform, PLANNING_S)
    for count in (2, 4):
        paths, recording = signal.paths[:count], signal.recording(count, seconds)
        runs = [(time_stock(paths, signal.waveform, seconds), time_replay(recording).whole) for _ in range(REPEATS)]
        stock, ours = map(min, zip(*runs, strict=True))
        yield Figure(f"replay_{count}", f"{count} antennas: replay, with its cell search", ours, "s/s")
        yield Figure(f"stock_{count}", f"{count} antennas: stock flowgraph", stock, "s/s")
        yield Figure(f"replay_ratio_{count}", f"{count} antennas: replay over stock", ours / stock, "times")


def _blocks(signals: Signals, seconds: float) -> Iterator[Figure]:
    """The separate blocks with `cfr` tags, on two antennas once they are locked"""
    from sparsechan.blocks.flowgraphs.timing import time_blocks, time_stock

    for prb, method in ((25, "auto"), (100, "auto"), (25, "fri-perk")):
        signal, name = signals(prb), f"{prb}_{method.replace('-', '_')}"
        paths, recording = signal.paths[:2], signal.recording(2, seconds / 2)
        time_stock(paths, signal.waveform, PLANNING_S)
        runs = [
            (time_stock(paths, signal.waveform, seconds / 2), time_blocks(recording, method).steady)
            for _ in range(REPEATS)
        ]
        stock, load = map(min, zip(*runs, strict=True))
        label = f"2 x {signal.waveform.sample_rate / 1e6:g} MS/s, {method}"
        yield Figure(f"blocks_{name}", label, load, "s/s", _verdict(load))
        yield Figure(f"blocks_ratio_{name}", f"{label}: over stock", load / stock, "times")


def _steps(signals: Signals, seconds: float) -> Iterator[Figure]:
    """The whole receiver on one core, for each 5 ms of 2 x 30.72 MS/s once it is locked"""
    times = steps.step_times(signals(100), seconds / steps.ROUNDS)
    yield Figure("step_median", "median", median(times) * 1e3, "ms")
    yield Figure("step_slowest", "slowest", max(times) * 1e3, "ms")
    yield Figure("step_ratio", "slowest over median", max(times) / median(times), "times")


def _estimation(signals: Signals, seconds: float) -> Iterator[Figure]:
    """Estimation alone for two antennas of that signal, on one core"""
    times = estimation.measure(signals(100), seconds)
    yield Figure("estimation", "a subframe, with all learning", times.estimation * 1e6, "µs")
    yield Figure("fftw", "FFTW's 28 FFTs of it", times.fftw * 1e6, "µs")
    yield Figure("estimation_ratio", "estimation over FFTW", times.estimation / times.fftw, "times")
    yield Figure("first_stall", "slowest 5 ms in the first 0.1 s", times.first_stall * 1e3, "ms")
    yield Figure("later_stall", "slowest 5 ms after that", times.later_stall * 1e3, "ms")


def _fri_perk(signals: Signals, seconds: float) -> Iterator[Figure]:
    """A whole fri-perk estimate for 8 antennas, beside SciPy's SVD of its matrix"""
    for pilots in fri_perk.PILOT_COUNTS:
        result = fri_perk.measure(pilots)
        yield Figure(f"fri_perk_{pilots}", f"{pilots} pilots: fri-perk", result.fri_perk_seconds * 1e3, "ms")
        yield Figure(f"fri_perk_ratio_{pilots}", f"{pilots} pilots: SVD over fri-perk", result.ratio, "times")


def _rates(signals: Signals, seconds: float) -> Iterator[Figure]:
    """The rates that this machine holds, on LTE once it is locked, with every subframe equalized"""
    from sparsechan.blocks.flowgraphs.timing import time_replay

    for prb in BANDWIDTHS_PRB:
        signal = signals(prb)
        for count in ANTENNA_COUNTS:
            load = time_replay(signal.recording(count, seconds / 2), all_cells=True).steady
            label = f"{count} x {signal.waveform.sample_rate / 1e6:g} MS/s"
            yield Figure(f"load_{prb}_{count}", label, load, "s/s", _verdict(load))


def _verdict(load: float) -> str:
    return "holds" if load < HEADROOM else "holds, with little to spare" if load < 1 else "too slow"


def _latency(signals: Signals, seconds: float) -> Iterator[Figure]:
    """From a symbol's last sample in to its equalized symbol out, for 2 x 30.72 MS/s at a radio's pace"""
    from sparsechan.blocks.flowgraphs.timing import WARM_UP_S, time_latency

    usual, tail = time_latency(signals(100).recording(2, WARM_UP_S + seconds))
    yield Figure("latency_median", "median", usual * 1e3, "ms")
    yield Figure("latency_99", "99th percentile", tail * 1e3, "ms")


def _memory(signals: Signals, seconds: float) -> Iterator[Figure]:
    """Peak memory of a process that replays 2 x 30.72 MS/s"""
    from sparsechan.blocks.flowgraphs.timing import peak_memory

    if sys.platform != "linux":
        print("sparsechan: memory is measured on Linux only", file=sys.stderr)
        return
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        peaks = fresh.submit(peak_memory, signals(100), *MEMORY_SECONDS).result()
    for when, peak in zip(MEMORY_SECONDS, peaks, strict=True):
        yield Figure(f"memory_{when}", f"after {when} s of signal", peak / 1e6, "MB")


PARTS = {
    "replay": _replay, "blocks": _blocks, "rates": _rates, "latency": _latency, "steps": _steps,
    "estimation": _estimation, "fri-perk": _fri_perk, "memory": _memory,
}  # fmt: skip
USUAL_PARTS = [name for name in PARTS if name != "memory"]


def machine() -> str:
    """The processor, and how many of its cores this process may use."""
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return f"{model[1] if model else platform.machine()}, {cores} core{'' if cores == 1 else 's'}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parts = f"any of {', '.join(PARTS)}, or all; by default all but memory, which plays a minute of signal"
    parser.add_argument("parts", metavar="PART", nargs="*", help=parts)
    parser.add_argument("--seconds", default=6.0, help="how much signal each run takes (default: 6)")
    parser.add_argument("--json", action="store_true", help="print the figures as one JSON object")


def run(arguments: argparse.Namespace) -> int:
    chosen = [one_of("part", name, [*PARTS, "all"]) for name in arguments.parts] or USUAL_PARTS
    seconds = real_number("--seconds", quantity("--seconds", arguments.seconds, "s"), 0.1, 3600)
    say = (lambda line: None) if arguments.json else lambda line: print(line, flush=True)
    say(f"{machine()}, {kernel_name()} kernel. s/s is seconds for each second of signal: under 1 is real time.")
    figures = {}
    with tempfile.TemporaryDirectory(prefix="sparsechan-bench-") as folder:
        signals = cache(lambda prb: LteSignal(Path(folder), prb))
        for part in PARTS if "all" in chosen else dict.fromkeys(chosen):
            say(f"\n{PARTS[part].__doc__}")
            with quiet_stdout():
                measured = list(PARTS[part](signals, seconds))
            say("\n".join(map(str, measured)))
            figures.update({figure.name: {"part": part, **asdict(figure)} for figure in measured})
    if arguments.json:
        print(json.dumps({"version": VERSION, "machine": machine(), "kernel": kernel_name(), "figures": figures}))
    return DONE
