"""Real samples, such as audio, as complex ones: the analytic signal, which has their positive frequencies only."""

import dataclasses
import functools
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from sparsechan.recording.track import Read, Track

# With this Kaiser window, the image is 70 dB down from 0.2% of the sample rate (96 Hz at 48 kS/s) to 49.8%.
HALF_TAPS, KAISER_BETA = 600, 7.0
# Filtering whole blocks at fixed places keeps each value the same however the stream is cut.
BLOCK_SAMPLES = 1 << 14


def analytic(track: Track) -> Track:
    """Give a real track its Hilbert transform as Q, in the stored values' units."""
    from scipy.signal import fftconvolve

    lags, zero = np.arange(-HALF_TAPS, HALF_TAPS + 1), track.datatype.zero
    taps = np.divide(2 / np.pi, lags, out=np.zeros(len(lags)), where=lags % 2 == 1) * np.kaiser(len(lags), KAISER_BETA)

    @contextmanager
    def open_samples() -> Iterator[Read]:
        @functools.lru_cache(maxsize=1)
        def block(number: int) -> np.ndarray:
            start = number * BLOCK_SAMPLES - HALF_TAPS
            first, end = max(start, 0), min(start + BLOCK_SAMPLES + 2 * HALF_TAPS, track.samples)
            real = np.zeros((track.antennas, BLOCK_SAMPLES + 2 * HALF_TAPS))
            with np.errstate(all="ignore"):
                real[:, first - start : end - start] = read_real(first, end - first)[..., 0] - zero
                quadrature = fftconvolve(np.where(np.isfinite(real), real, 0), taps[None], "valid", axes=1)
                return (np.stack([real[:, HALF_TAPS:-HALF_TAPS], quadrature], axis=-1) + zero).astype(np.float32)

        def read(first: int, count: int) -> np.ndarray:
            number, skip = divmod(first, BLOCK_SAMPLES)
            numbers = range(number, (first + count - 1) // BLOCK_SAMPLES + 1)
            return np.concatenate([block(each) for each in numbers], axis=1)[:, skip : skip + count]

        with track.open() as read_real:
            yield read

    note = "the samples are real, so their positive frequencies were taken; --offset gives the signal's centre"
    return dataclasses.replace(track, open=open_samples, notes=[*track.notes, note])
