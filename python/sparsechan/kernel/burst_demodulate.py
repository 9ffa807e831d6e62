"""From bursts' samples to their symbols."""

import numpy as np
from scipy import fft

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.kernel import with_native


def demodulate_bursts_numpy(
    samples: ComplexArray, origins: IntArray, counts: IntArray, starts: IntArray, fft_len: int, backoffs: IntArray,
    cfos: FloatArray, dc: ComplexArray,
) -> ComplexArray:  # fmt: skip
    """Return values[rx, symbol, fft_len] of the first `counts` symbols of each burst in `samples[rx, time]`, in turn.

    A burst's FFTs are at `starts` from its origin, which is its backoff early. Its `dc[burst, rx]` and its CFO, in
    cycles per sample, are taken out first.
    """
    times, middle = np.arange(fft_len), fft_len // 2
    bursts = [np.zeros((len(samples), 0, fft_len), np.complex64)]
    with np.errstate(all="ignore"):
        for origin, count, backoff, cfo, own in zip(origins, counts, backoffs, cfos, dc, strict=True):
            bodies = samples.take(origin + starts[:count, None] + times, axis=1) - own[:, None, None]
            turns = np.outer(_turned(-cfo * starts[:count]), _turned((middle / fft_len - cfo) * times))
            bursts.append(fft.fft(bodies * turns, norm="ortho") * _turned((times - middle) * backoff / fft_len))
    return np.concatenate(bursts, axis=1)


def _turned(cycles: FloatArray) -> ComplexArray:
    return np.exp(2j * np.pi * cycles).astype(np.complex64)


demodulate_bursts = with_native("demodulate_bursts", demodulate_bursts_numpy)
