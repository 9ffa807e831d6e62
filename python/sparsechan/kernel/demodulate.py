"""OFDM demodulation in one pass: DC removal, derotation, prefix removal, FFT, fine timing and centring."""

from collections.abc import Sequence

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.kernel import with_native

LARGEST_SAMPLE = 1e15  # Its square can still be summed over a symbol in single precision.


def demodulate_twin(
    samples: ComplexArray,
    fft_len: int,
    starts: IntArray,
    shifts: FloatArray,
    phases: FloatArray,
    frequency: float,
    dc: ComplexArray,
    later: Sequence[ComplexArray] = (),
) -> tuple[ComplexArray, ComplexArray, FloatArray]:
    """Return values[rx, symbol, fft_len] of `samples[rx, time]`, and each window's mean[rx, symbol] and power.

    starts[symbol]  the first sample of each FFT window
    shifts[symbol]  how many samples the window opens after the symbol's start; its phase ramp is undone
    phases[symbol]  the oscillator's phase there, in turns; it advances by `frequency` turns a sample
    dc[rx]          is subtracted first; samples that are not finite then count as zero
    later[rx][time] more samples, which `starts` counts after all of `samples`; no window lies in both
    """
    from scipy import fft

    windows, times = take_windows(samples, later, starts, fft_len), np.arange(fft_len)
    with np.errstate(invalid="ignore", over="ignore"):
        windows -= dc[:, None, None]
        windows[~((np.abs(windows.real) < LARGEST_SAMPLE) & (np.abs(windows.imag) < LARGEST_SAMPLE))] = 0
    spectra = fft.fft(windows * _phasors(frequency * times), norm="ortho")
    ramps = _phasors(phases[:, None] + shifts[:, None] * (times - fft_len // 2) / fft_len)
    powers = np.mean(windows.real**2 + windows.imag**2, axis=2)
    return np.ascontiguousarray(fft.fftshift(spectra, axes=2) * ramps), windows.mean(axis=2), powers


def take_windows(samples: ComplexArray, later: Sequence[ComplexArray], starts: IntArray, width: int) -> ComplexArray:
    """Return windows[rx, symbol, width], whose `starts` count through `samples` and then through `later`."""
    if len(later) and (len(later) != len(samples) or any(row.shape != (later[0].size,) for row in later)):
        raise ValueError("later must have the shape [rx][time]")
    early, more = starts < samples.shape[1], len(later[0]) if len(later) else 0
    if np.any(starts < 0) or np.any(starts > samples.shape[1] - width + np.where(early, 0, more)):
        raise ValueError("every window must lie within the samples")
    windows = np.empty((len(samples), len(starts), width), np.complex64)
    windows[:, early] = samples[:, starts[early, None] + np.arange(width)]
    for own, row in zip(windows, later, strict=False):
        own[~early] = row[starts[~early, None] - samples.shape[1] + np.arange(width)]
    return windows


def _phasors(turns: FloatArray) -> ComplexArray:
    angles = (-2 * np.pi * (turns - np.round(turns))).astype(np.float32)
    return np.cos(angles) + np.complex64(1j) * np.sin(angles)


demodulate = with_native("demodulate", demodulate_twin)
