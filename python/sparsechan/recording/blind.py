"""What a stretch of samples shows without a receiver: the length of its OFDM symbols, and where its band lies."""

import numpy as np
from scipy import fft, ndimage, signal

from sparsechan.arrays import ComplexArray

MIN_LAG, MAX_LAG = 12, 1 << 16  # Samples: from a small FFT at a low rate to the largest that a waveform may have.
# Noise exceeds k times its median correlation with a chance of 2^-(k²) at each lag: here 5% over all of them.
PROMINENCE = 4.5
FLOOR_LAGS = 65  # The median is taken over so many, to follow the skirt round lag 0.
# DC, tones and whatever every frame repeats are lines in the spectrum. They are cut down to this many times the median
# of their part of the band, which noise exceeds in one bin of a thousand.
LINE_EXCESS, LINE_BLOCKS = 10.0, 64
SPECTRUM_BINS, SMOOTHED_BINS = 1024, 15  # The median removes DC and tones, and fills empty subcarriers.
MIN_BAND_DB = 6.0


def repetition_lags(samples: ComplexArray) -> list[float]:
    """Return the lags at which `samples[n]` repeat, strongest first. A cyclic prefix repeats at the FFT size."""
    if len(samples) < 4 * FLOOR_LAGS:
        return []
    sizes = np.abs(samples.astype(complex))  # A few huge values must not outweigh the rest.
    phases = (samples / np.where(sizes, sizes, 1)).astype(np.complex64)
    size = LINE_BLOCKS * fft.next_fast_len(-(-(len(samples) + MAX_LAG) // LINE_BLOCKS))
    power = (np.abs(fft.fft(phases, size)) ** 2).reshape(LINE_BLOCKS, -1)
    power = np.minimum(power, LINE_EXCESS * np.median(power, axis=1, keepdims=True))
    correlation = np.abs(fft.rfft(power.ravel())[: min(MAX_LAG, len(samples) // 4)])
    excess = correlation - PROMINENCE * ndimage.median_filter(correlation, FLOOR_LAGS, mode="reflect")
    peaks = signal.find_peaks(excess, height=0, distance=MIN_LAG)[0]
    peaks = np.array(sorted(peaks[peaks >= MIN_LAG], key=lambda peak: -correlation[peak]), int)
    before, at, after = (correlation[peaks + step] for step in (-1, 0, 1))
    with np.errstate(all="ignore"):
        return list(peaks + np.nan_to_num(0.5 * (before - after) / (before - 2 * at + after)).clip(-0.5, 0.5))


def strongest_band(samples: ComplexArray) -> tuple[float, float] | None:
    """Return the centre and the width, in cycles a sample, of the band that stands out, if one does."""
    if len(samples) < SPECTRUM_BINS:
        return None
    power = signal.welch(samples.astype(complex), nperseg=SPECTRUM_BINS, return_onesided=False)[1]
    level = 10 * np.log10(ndimage.median_filter(fft.fftshift(power), SMOOTHED_BINS) + np.finfo(float).tiny)
    floor, top = np.percentile(level, 10), level.max()
    if top - floor < MIN_BAND_DB:
        return None
    bands, _ = ndimage.label(level > max((floor + top) / 2, top - 3 * MIN_BAND_DB))
    bins = np.flatnonzero(bands == bands[level.argmax()])
    return float(bins.mean()) / SPECTRUM_BINS - 0.5, len(bins) / SPECTRUM_BINS
