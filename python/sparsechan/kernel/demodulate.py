"""OFDM demodulation in one pass: DC removal, derotation, prefix removal, FFT, fine timing and centring."""

from collections.abc import Callable, Sequence

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.kernel import with_native

LARGEST_SAMPLE = 1e15  # Its square can still be summed over a symbol in single precision.

Meanwhile = Callable[[], None] | None


def demodulate_twin(
    samples: ComplexArray,
    fft_len: int,
    starts: IntArray,
    shifts: FloatArray,
    phases: FloatArray,
    frequency: float,
    dc: ComplexArray,
    meanwhile: Meanwhile = None,
    later: Sequence[ComplexArray] = (),
) -> tuple[ComplexArray, ComplexArray, FloatArray]:
    """Return values[rx, symbol, fft_len] of `samples[rx, time]`, and each window's mean[rx, symbol] and power.

    starts[symbol]  the first sample of each FFT window
    shifts[symbol]  how many samples the window opens after the symbol's start; its phase ramp is undone
    phases[symbol]  the carrier's phase there, in turns; it advances by `frequency` turns a sample
    dc[rx]          is subtracted first; samples that are not finite then count as zero
    meanwhile       other work for this thread while helper threads demodulate; it must leave the samples alone
    later[rx][time] more samples, which `starts` counts after all of `samples`; no window lies in both
    """
    from scipy import fft

    if len(later) and (len(later) != len(samples) or any(row.shape != (later[0].size,) for row in later)):
        raise ValueError("later must have the shape [rx][time]")
    early, more = starts < samples.shape[1], len(later[0]) if len(later) else 0
    if np.any(starts < 0) or np.any(starts > samples.shape[1] - fft_len + np.where(early, 0, more)):
        raise ValueError("every window must lie within the samples")
    if meanwhile:
        meanwhile()
    times = np.arange(fft_len)
    windows = np.empty((len(samples), len(starts), fft_len), np.complex64)
    windows[:, early] = samples[:, starts[early, None] + times]
    for own, row in zip(windows, later, strict=False):
        own[~early] = row[starts[~early, None] - samples.shape[1] + times]
    with np.errstate(invalid="ignore", over="ignore"):
        windows -= dc[:, None, None]
        windows[~((np.abs(windows.real) < LARGEST_SAMPLE) & (np.abs(windows.imag) < LARGEST_SAMPLE))] = 0
    spectra = fft.fft(windows * _phasors(frequency * times), norm="ortho")
    ramps = _phasors(phases[:, None] + shifts[:, None] * (times - fft_len // 2) / fft_len)
    powers = np.mean(windows.real**2 + windows.imag**2, axis=2)
    return np.ascontiguousarray(fft.fftshift(spectra, axes=2) * ramps), windows.mean(axis=2), powers


def _phasors(turns: FloatArray) -> ComplexArray:
    angles = (-2 * np.pi * (turns - np.round(turns))).astype(np.float32)
    return np.cos(angles) + np.complex64(1j) * np.sin(angles)


demodulate = with_native("demodulate", demodulate_twin)
