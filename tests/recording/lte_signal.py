"""A short simulated LTE recording with a known channel, and a way to replay files."""

import contextlib
import functools
import io
import json

import numpy as np

from sparsechan import load_waveform
from sparsechan.cli import main
from sparsechan.simulation.impairments import complex_noise
from sparsechan.simulation.transmitter import Transmitter

# taps[rx, tx, sample]: two paths, three samples apart.
TAPS = np.array([[[1, 0, 0, 0.5], [0.6j, 0, 0, 0.4]], [[-0.8, 0, 0, 0.5j], [0.9, 0, 0, -0.3]]])


@functools.cache
def lte_samples(frames=4, cell_id=77):
    """samples[2, n] at 1.92 MS/s and about 22 dB SNR, in whole multiples of 1/128."""
    sent = Transmitter(load_waveform("lte", cell_id=cell_id, prb=6, ports=2), 0).samples(frames)
    received = np.array([sum(map(np.convolve, sent, taps))[: sent.shape[1]] for taps in TAPS])
    received += complex_noise(np.random.default_rng(0), received.shape, 0.01)
    return (np.round(20 * received) / 128).astype(np.complex64)


def replay(*words):
    """Return the exit status of `sparsechan replay --waveform lte`, and its summary."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        status = main(["replay", *map(str, words), "--waveform", "lte", "--json"])
    return status, json.loads(printed.getvalue() or "null")
