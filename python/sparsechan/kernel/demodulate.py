"""OFDM demodulation in one pass: DC removal, derotation, prefix removal, FFT, fine timing and centring."""

from collections.abc import Callable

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
) -> tuple[ComplexArray, ComplexArray, FloatArray]:
    """Return values[rx, symbol, fft_len] of `samples[rx, time]`, and each window's mean[rx, symbol] and power.

    starts[symbol]  the first sample of each FFT window
    shifts[symbol]  how many samples the window opens after the symbol's start; its phase ramp is undone
    phases[symbol]  the carrier's phase there, in turns; it advances by `frequency` turns a sample
    dc[rx]          is subtracted first; samples that are not finite then count as zero
    meanwhile       other work for this thread while helper threads demodulate; it must leave the samples alone
    """
    from scipy import fft

    if np.any(starts < 0) or np.any(starts > samples.shape[1] - fft_len):
        raise ValueError("every window must lie within the samples")
    if meanwhile:
        meanwhile()
    times = np.arange(fft_len)
    with np.errstate(invalid="ignore", over="ignore"):
        windows = (samples[:, starts[:, None] + times] - dc[:, None, None]).astype(np.complex64)
        windows[~((np.abs(windows.real) < LARGEST_SAMPLE) & (np.abs(windows.imag) < LARGEST_SAMPLE))] = 0
    spectra = fft.fft(windows * _phasors(frequency * times), norm="ortho")
    ramps = _phasors(phases[:, None] + shifts[:, None] * (times - fft_len // 2) / fft_len)
    powers = np.mean(windows.real**2 + windows.imag**2, axis=2)
    return np.ascontiguousarray(fft.fftshift(spectra, axes=2) * ramps), windows.mean(axis=2), powers


def _phasors(turns: FloatArray) -> ComplexArray:
    angles = (-2 * np.pi * (turns - np.round(turns))).astype(np.float32)
    return np.cos(angles) + np.complex64(1j) * np.sin(angles)


demodulate = with_native("demodulate", demodulate_twin)
