"""Time the equalizer on a subframe of 20 MHz LTE, beside that subframe's FFTs.

python -m benchmarks.equalizer_speed
"""

import time
from collections.abc import Callable
from functools import partial
from statistics import median

import scipy.fft

import sparsechan
from benchmarks.link import lte_pilots
from sparsechan.equalization.equalizer import Equalizer
from sparsechan.estimation.grid import make_estimator
from sparsechan.estimation.pilots import PilotLayout
from sparsechan.kernel.interference import Settings
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.link import simulate_grid

SUBFRAME, SETTLING_SUBFRAMES, ROUNDS = 14, 20, 7


def ratio(call: Callable[[], object], reference: Callable[[], object]) -> float:
    """The median ratio of their times, taken in turn, each over a whole period of the equalizer's own schedule."""
    return median(_seconds(call) / _seconds(reference) for _ in range(ROUNDS))


def _seconds(call: Callable[[], object]) -> float:
    start = time.thread_time()
    for _ in range(Settings().rest_period):
        call()
    return time.thread_time() - start


def measure(waveform: sparsechan.Waveform, antennas: int) -> list[float]:
    """The times of mmse, auto and irc on the tracker's estimate, over that of SciPy's FFTs."""
    fading = FadingChannel("eva", waveform.transmitters, antennas, waveform.sample_rate, 70)
    received = simulate_grid(waveform, fading, SUBFRAME * SETTLING_SUBFRAMES, 20).received
    estimator, layout = make_estimator(waveform, antennas), PilotLayout(waveform)
    for start in range(0, received.shape[1], SUBFRAME):
        symbols, first = received[:, start : start + SUBFRAME].copy(), start % waveform.symbols
        channel = estimator.update(layout.extract(symbols, first), symbols, first)[-1]
    times = []
    for method in ("mmse", "auto", "irc"):
        equalize = partial(Equalizer(waveform, antennas, method).equalize, list(symbols), channel, first)
        cells, noise = equalize()
        times.append(ratio(partial(equalize, out=(list(cells), list(noise))), partial(scipy.fft.fft, symbols)))
    return times


def main() -> None:
    print(f"Kernel: {sparsechan.kernel_name()}\n\n| Link | `mmse` | `auto` | `irc` |\n|---" + "|--:" * 3 + "|")
    lte = sparsechan.load_waveform("lte", cell_id=301, prb=100, ports=2)
    for name, waveform in (("Alamouti", lte), ("two streams", lte_pilots(2, "qpsk", 100))):
        for antennas in (2, 4):
            print(f"| 2×{antennas}, {name} |" + "".join(f" {time:.2f} |" for time in measure(waveform, antennas)))


if __name__ == "__main__":
    main()
