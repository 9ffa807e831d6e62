"""What the synchroniser costs for 20 MHz LTE on two antennas: in each state, and what the front end adds."""

import time

import numpy as np
import scipy.fft
from threadpoolctl import threadpool_limits

from sparsechan import kernel_name, load_waveform
from sparsechan.arrays import ComplexArray
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.impairments import complex_noise
from sparsechan.simulation.transmitter import Transmitter
from sparsechan.standards.lte import STANDARD
from sparsechan.sync.conditioning import tone
from sparsechan.sync.front_end import FrontEnd
from sparsechan.sync.interface import Synchroniser

ANTENNAS = 2
FRAMES = 10
SEAM = 30  # Samples that are missing where the signal starts again.
PIECE = 32768  # Samples a call: about a millisecond, as a radio gives them.


def cost(stage: Synchroniser | FrontEnd, samples: ComplexArray, repeats: int) -> float:
    """CPU seconds for each second of the repeated samples."""
    start = time.process_time()
    for _ in range(repeats):
        for first in range(0, samples.shape[1], PIECE):
            stage.push(list(samples[:, first : first + PIECE]))  # type: ignore[arg-type]
    return (time.process_time() - start) / (repeats * FRAMES * 0.01)


def fft_cost(samples: ComplexArray) -> float:
    """The same for SciPy's FFTs of as many symbols, a subframe at a time."""
    subframes = samples[0, : FRAMES * 140 * 2048].reshape(-1, 14, 2048)
    start = time.process_time()
    for symbols in subframes:
        scipy.fft.fft(symbols)
    return ANTENNAS * (time.process_time() - start) / (FRAMES * 0.01)


def main() -> None:
    cell, search = load_waveform("lte", cell_id=301, prb=100, ports=2), load_waveform("lte")
    signal = FadingChannel("eva", 2, ANTENNAS, cell.sample_rate, 70).apply_all(Transmitter(cell).samples(FRAMES))
    noise = complex_noise(np.random.default_rng(0), signal.shape)
    costs = {}
    for snr_db in (20, 0):
        samples, synchroniser = signal + noise * 10 ** (-snr_db / 20), STANDARD.synchroniser(search, ANTENNAS)
        cost(synchroniser, samples, 1)
        costs[f"locked at {snr_db} dB"] = cost(synchroniser, samples, 8)
    seamed, slipping = (signal + noise / 10)[:, :-SEAM], STANDARD.synchroniser(search, ANTENNAS)
    cost(slipping, seamed, 2)
    costs["a slip every 0.1 s"] = cost(slipping, seamed, 8)
    for name, searcher in (("cell lost", synchroniser), ("no cell yet", STANDARD.synchroniser(search, ANTENNAS))):
        cost(searcher, noise, 4)
        costs[name] = cost(searcher, noise, 32)
    for name, spur in (("front end, clean", 0), ("front end, a tone", tone(0.1, signal.shape[1]))):
        front_end, samples = FrontEnd(search, ANTENNAS, cell.sample_rate, lambda note: None), signal + noise / 10 + spur
        cost(front_end, samples, 1)
        costs[name] = cost(front_end, samples, 10)
    reference = min(fft_cost(signal) for _ in range(5))
    print(f"{kernel_name()} kernel; CPU seconds per second of signal, and as a multiple of the FFTs alone")
    for name, seconds in costs.items():
        print(f"{name:20}{seconds:6.2f}{seconds / reference:6.1f}")


if __name__ == "__main__":
    with threadpool_limits(1):  # As in a flowgraph.
        main()
