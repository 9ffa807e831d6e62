"""NR's symbols and slots with the normal prefix, at 15 and 30 kHz (TS 38.211, 4 and 5.3.1)."""

import math

import numpy as np

from sparsechan.arrays import FloatArray, IntArray
from sparsechan.checks import quantity, whole_number

SPACINGS_HZ = (15e3, 30e3)
SLOT_SYMBOLS = 14
HALF_FRAME_S, FRAME_S = 5e-3, 10e-3
PREFIX_SHARE = 9 / 128  # Of a symbol without its prefix.
LONG_PREFIX_S = 1 / 1.92e6  # By how much the first prefix of each half millisecond is longer.
FFT_STEP, MAX_FFT_LEN = 128, 8192  # Prefixes are whole samples only in multiples of the first.


def checked_spacing(spacing: object) -> float:
    hertz = quantity("carrier_spacing", spacing, "Hz")
    if hertz not in SPACINGS_HZ:
        raise ValueError(f"NR's carrier_spacing must be 15k or 30k, in hertz, not {spacing}")
    return hertz


def checked_fft_len(fft_len: object, sample_rate: object, spacing: float, least: int) -> int | None:
    """The FFT size that either setting asks for, if one does."""
    if sample_rate is not None:
        rate, step = quantity("sample_rate", sample_rate, "Hz"), FFT_STEP * spacing
        multiple = min(max(round(rate / step), -(-least // FFT_STEP)), MAX_FFT_LEN // FFT_STEP)
        if not math.isclose(rate, multiple * step, rel_tol=1e-6):
            raise ValueError(
                f"at {spacing / 1e3:g} kHz, sample_rate must be a multiple of {step / 1e6:g} MS/s that holds {least} "
                f"subcarriers, not {rate / 1e6:g} MS/s; use {multiple * step / 1e6:g} MS/s"
            )
        if fft_len not in (None, multiple * FFT_STEP):
            raise ValueError(f"{rate / 1e6:g} MS/s means fft_len {multiple * FFT_STEP}; give only one of the two")
        return multiple * FFT_STEP
    length = None if fft_len is None else whole_number("fft_len", fft_len, least, MAX_FFT_LEN)
    if length and length % FFT_STEP:
        raise ValueError(f"NR's fft_len must be a multiple of {FFT_STEP}, not {length}")
    return length


def symbol_period(spacing: float) -> float:
    """In seconds, with the usual prefix."""
    return (1 + PREFIX_SHARE) / spacing


def in_seconds(window: tuple[float, float], spacing: float) -> tuple[float, float]:
    """A delay window that is given in prefixes."""
    return window[0] * PREFIX_SHARE / spacing, window[1] * PREFIX_SHARE / spacing


def symbol_times(symbols: IntArray, spacing: float) -> FloatArray:
    """When those symbols of a frame start, in seconds: one usual prefix before their bodies."""
    return symbols * symbol_period(spacing) + (symbols // _half_millisecond(spacing) + 1) * LONG_PREFIX_S


def prefixes(fft_len: int, spacing: float) -> IntArray:
    """Those of half a millisecond, in samples."""
    longer = LONG_PREFIX_S * spacing * (np.arange(_half_millisecond(spacing)) == 0)
    return np.rint((PREFIX_SHARE + longer) * fft_len).astype(np.int64)


def _half_millisecond(spacing: float) -> int:
    return round(SLOT_SYMBOLS * spacing / 30e3)
