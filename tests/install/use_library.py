"""Use the whole library once, as a program that has no GNU Radio would."""

import importlib.util

import numpy as np

import sparsechan
from sparsechan.estimation.methods import SYMBOL_METHODS
from sparsechan.link.receiver import Receiver
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.impairments import Impairments, complex_noise
from sparsechan.simulation.link import simulate_grid
from sparsechan.simulation.transmitter import Transmitter


def error_db(estimate, truth):
    return 10 * np.log10(np.sum(np.abs(estimate - truth) ** 2) / np.sum(np.abs(truth) ** 2))


assert importlib.util.find_spec("pmt") is None, "GNU Radio is installed here"

rng, carriers = np.random.default_rng(0), np.arange(-300, 301)
truth = complex_noise(rng, (4, 3)) @ np.exp(-2j * np.pi * 15e3 * np.outer([0.2e-6, 1.3e-6, 3.1e-6], carriers))
observed = truth[:, ::6] + complex_noise(rng, (4, 101), 0.003)
for method in SYMBOL_METHODS:
    window = {"carrier_spacing": 15e3, "delay_window": (-0.5e-6, 4.7e-6)}
    result = sparsechan.estimate(observed, carriers[::6], carriers, **window, method=method)
    assert error_db(result.response, truth) < (-35 if method == "auto" else -10), method

waveform = sparsechan.load_waveform("lte", cell_id=301, prb=15, ports=2)
channel = FadingChannel("eva", 2, 2, waveform.sample_rate, 5, 0)
link = simulate_grid(waveform, channel, 280, 20)
grid = sparsechan.estimate_grid(link.received, waveform)
assert error_db(grid.response[..., waveform.columns], link.response[..., waveform.columns]) < -23

received = channel.apply_all(Transmitter(waveform, 0).samples(4))
received = Impairments(2, waveform.sample_rate, 0.01, 900, 0, 0).apply(received)
receiver = Receiver(waveform, 2)
assert sum(frame.crc_ok for batch in receiver.push(received) + receiver.flush() for frame in batch.frames) >= 3

print(f"The library works on NumPy {np.__version__}, with the {sparsechan.kernel_name()} kernel")
