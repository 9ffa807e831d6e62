"""From a burst's samples to its symbols."""

import numpy as np
from scipy import fft

from sparsechan.arrays import ComplexArray, IntArray
from sparsechan.kernel import with_native

# A DC offset is taken out if it explains this share of what the empty middle carrier holds in three symbols or more.
DC_SHARE, MIN_DC_SYMBOLS = 0.9, 3
MIN_DC_GAIN = 0.2  # Near a whole number of carriers of offset, the middle one sees too little of the DC to measure it.


def demodulate_burst_numpy(
    samples: ComplexArray, starts: IntArray, fft_len: int, backoff: int, offset: float, dc: ComplexArray
) -> ComplexArray:
    """Return values[rx, symbol, fft_len] of the FFTs at `starts` in `samples[rx, time]`, which are `backoff` early.

    Each antenna's `dc` and the carrier `offset`, in cycles per sample, are taken out first.
    """
    times, middle = np.arange(fft_len), fft_len // 2
    with np.errstate(all="ignore"):
        bodies = samples.take(starts[:, None] + times, axis=1) - dc[:, None, None]
        turns = np.outer(_turned(-offset * starts), _turned((middle / fft_len - offset) * times))
        return fft.fft(bodies * turns, norm="ortho") * _turned((times - middle) * backoff / fft_len)


def demodulate_head_numpy(
    samples: ComplexArray,
    starts: IntArray,
    fft_len: int,
    backoff: int,
    offset: float,
    dc_is_empty: bool,
    pairs: IntArray,
    weights: ComplexArray,
) -> tuple[ComplexArray, float, ComplexArray]:
    """As `demodulate_burst`, but refine the offset and measure the DC on the way. Return the values and both.

    For the two symbols of each of `pairs[pair, 2]`, conj(early) x late x `weights[pair, fft_len]` has the phase gained.
    """
    dc = np.zeros(len(samples), np.complex64)
    values = demodulate_burst_numpy(samples, starts, fft_len, backoff, offset, dc)
    # Undoing the carrier offset would spread the receiver's DC over the carriers beside the empty middle one.
    gain = _turned(-offset * np.arange(fft_len)).mean()
    with np.errstate(all="ignore"):
        if dc_is_empty and len(starts) >= MIN_DC_SYMBOLS and abs(gain) > MIN_DC_GAIN:
            middle = values[:, :, fft_len // 2].astype(complex)
            seen = middle @ _turned(offset * starts) / len(starts)
            present = abs(seen) ** 2 * len(starts) > DC_SHARE * (abs(middle) ** 2).sum(axis=1)
            dc[present] = seen[present] / gain / fft_len**0.5
            values = demodulate_burst_numpy(samples, starts, fft_len, backoff, offset, dc)
        early, late = pairs.T
        first, second = values[:, early].astype(complex), values[:, late].astype(complex)
        energies = ((abs(first) ** 2 + abs(second) ** 2) * abs(weights)).sum(axis=2)
        # An antenna counts by how well its symbols agree, not by how loud it is.
        agreements = np.where(energies > 0, (first.conj() * second * weights).sum(axis=2) / energies, 0)
        products = (agreements * abs(agreements) ** 2).sum(axis=0)
        gaps = starts[late] - starts[early]
        weight = abs(products) @ gaps**2
        if 0 < weight < np.inf:
            offset += float(abs(products) * gaps @ np.angle(products) / weight / (2 * np.pi))
    return demodulate_burst_numpy(samples, starts, fft_len, backoff, offset, dc), offset, dc


def _turned(cycles: ComplexArray) -> ComplexArray:
    return np.exp(2j * np.pi * cycles).astype(np.complex64)


demodulate_burst = with_native("demodulate_burst", demodulate_burst_numpy)
demodulate_head = with_native("demodulate_head", demodulate_head_numpy)
