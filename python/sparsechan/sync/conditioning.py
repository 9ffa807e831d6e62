"""Samples made fit for a search."""

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.kernel.demodulate import LARGEST_SAMPLE

SPIKE_RATIO = 8  # Times the amplitude that one sample in a hundred exceeds. No OFDM signal comes near it.
LEVEL_SAMPLES = 2048  # About so many are enough to find that amplitude.
BURST_BLOCK = 256  # Samples whose power is steady to a few percent in an OFDM signal.
BURST_RATIO = 8  # Times the median block's power. Louder blocks are turned down to that.


def conditioned(samples: ComplexArray) -> ComplexArray:
    """Return `samples[rx, time]` without DC, spikes, NaNs and loud bursts, at unit power. Silence stays zero."""
    result = np.zeros((len(samples), -(-samples.shape[1] // BURST_BLOCK) * BURST_BLOCK), np.complex64)
    for raw, row in zip(samples, result, strict=True):
        with np.errstate(invalid="ignore", over="ignore"):
            _condition(raw, row)
    return np.ascontiguousarray(result[:, : samples.shape[1]])


def tone(frequency: float, count: int) -> ComplexArray:
    """Return exp(2 pi j frequency n), as the product of a coarse and a fine table."""
    stride = int(count**0.5) + 1
    coarse, fine = (np.exp(2j * np.pi * frequency * step * np.arange(stride)) for step in (stride, 1))
    return np.outer(coarse.astype(np.complex64), fine.astype(np.complex64)).ravel()[:count]


def _condition(raw: ComplexArray, out: ComplexArray) -> None:
    some = raw[:: len(raw) // LEVEL_SAMPLES | 1]
    some = some[(np.abs(some) < LARGEST_SAMPLE) & (some != 0)]
    centre = np.complex64(complex(np.median(some.real), np.median(some.imag)) if len(some) else 0)
    level = np.quantile(np.abs(some - centre), 0.99) if len(some) else 0
    if level < 1 / LARGEST_SAMPLE:
        return
    parts, limit = raw.view(np.float32), SPIKE_RATIO * level
    if not max(parts.max(), -parts.min()) < limit + abs(centre):
        raw = np.where(np.abs(raw - centre) < limit, raw, centre)
    np.subtract(raw, centre, out=out[: len(raw)], where=raw != 0)  # Digital silence stays silent.
    blocks = out.view(np.float32).reshape(-1, 2 * BURST_BLOCK)
    blocks *= np.float32(1 / level)
    powers = np.einsum("bn,bn->b", blocks, blocks) / BURST_BLOCK
    loudest = BURST_RATIO * np.median(powers[powers > 0])
    limited = np.minimum(powers, loudest)
    blocks *= np.sqrt(limited / np.maximum(powers, 1e-30) / limited.mean())[:, None]
    out[: len(raw)] -= out.sum() / len(raw)
