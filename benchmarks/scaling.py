"""Time and memory of `sparsechan.estimate` against the number of pilots and of antennas."""

import argparse
import ctypes
import multiprocessing
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from sparsechan import kernel_name
from sparsechan.arrays import FloatArray
from sparsechan.bench.fri_perk import Case, best_time

METHODS = ("fri-perk", "auto", "spectral")
PILOTS, ANTENNAS = (51, 101, 201, 501, 1001, 2001, 4001, 8191), (1, 2, 4, 8, 16, 32, 64)
USUAL_PILOTS, USUAL_ANTENNAS = 1001, 8
CHANNELS, REPEATS = 5, 3
SLOW = 0.15  # Seconds. A slower call is timed only once.
FITTED = 4  # The growth is fitted to this many of the largest sizes, where fixed costs matter least.


def _resident_megabytes(field: str) -> float:
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(field))
    return int(line.split()[1]) * 1024 / 1e6


def _cost(method: str, pilots: int, antennas: int) -> tuple[float, float]:
    """Milliseconds per call, and the megabytes that the first call adds at its peak, C++ and caches included."""
    with threadpool_limits(1):
        Case.draw(min(PILOTS) - 2, 1).call(method)()  # Loads the code.
        first = Case.draw(pilots, antennas).call(method)
        ctypes.CDLL(None).malloc_trim(0)  # Freed memory would be used again unseen.
        Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
        before = _resident_megabytes("VmRSS")
        slow = best_time(first, 1) > SLOW
        peak = _resident_megabytes("VmHWM") - before
        calls = [Case.draw(pilots, antennas, seed).call(method) for seed in range(1 if slow else CHANNELS)]
        times = [best_time(call, 1 if slow else REPEATS) for call in calls]
    return 1e3 * float(np.median(times)), max(peak, 0.01)


def _sweep(method: str, sizes: list[tuple[int, int]]) -> FloatArray:
    """As [time or memory, size]. Each size has a process of its own."""
    with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
        return np.transpose(pool.starmap(_cost, [(method, *size) for size in sizes], chunksize=1))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scaling", description=__doc__)
    parser.add_argument("--methods", nargs="+", default=METHODS)
    parser.add_argument("--out", type=Path, default=Path("docs/images/scaling.png"))
    arguments = parser.parse_args()
    sweeps = {
        f"pilots, with {USUAL_ANTENNAS} antennas": (PILOTS, [(count, USUAL_ANTENNAS) for count in PILOTS]),
        f"antennas, with {USUAL_PILOTS} pilots": (ANTENNAS, [(USUAL_PILOTS, count) for count in ANTENNAS]),
    }
    figure = Figure(figsize=(9, 6), constrained_layout=True)
    figure.suptitle(f"One call of estimate: seven paths, six carriers a pilot, {kernel_name()} kernel")
    for column, (label, (counts, sizes)) in zip(figure.subplots(2, 2, sharex="col").T, sweeps.items(), strict=True):
        print(f"\n{label:26}", *(f"{count:7}" for count in counts), " exponent")
        for method in arguments.methods:
            for axes, unit, values in zip(column, ("ms", "MB"), _sweep(method, sizes), strict=True):
                growth = np.polyfit(np.log(counts[-FITTED:]), np.log(values[-FITTED:]), 1)[0]
                print(
                    f"{method + ', ' + unit:26}", *(f"{value:7.3g}" for value in values), f"{growth:9.2f}", flush=True
                )
                axes.loglog(counts, values, ".-", label=method)
        for axes, name in zip(column, ("time (ms)", "peak memory added (MB)"), strict=True):
            end = axes.lines[0].get_ydata()[-1]
            axes.loglog(counts, end * np.array(counts) / counts[-1], ":", color="grey", label="in proportion")
            axes.set(ylabel=name)
            axes.grid(alpha=0.3)
        column[1].set(xlabel=label)
    figure.axes[0].legend()
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out, dpi=90)


if __name__ == "__main__":
    main()
