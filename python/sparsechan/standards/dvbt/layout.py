"""The frame of DVB-T (ETSI EN 300 744, clause 4.5), and the `dvbt` preset."""

from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np

from sparsechan.arrays import FloatArray, IntArray
from sparsechan.checks import one_of, quantity
from sparsechan.waveform import Waveform

# Each of these is in the order of its code in the TPS.
MODES = {"2k": 2048, "8k": 8192}
GUARDS = ("1/32", "1/16", "1/8", "1/4")
CONSTELLATIONS = ("qpsk", "16qam", "64qam")
CODE_RATES = ("1/2", "2/3", "3/4", "5/6", "7/8")

BANDWIDTHS_MHZ = (5, 6, 7, 8)
FRAME_SYMBOLS = 68
SUPERFRAME_FRAMES = 4
PATTERN_SYMBOLS = 4  # The scattered pilots move on by 3 subcarriers in each symbol, and are 12 apart.
PILOT_BOOST = 4 / 3
LOOKAHEAD = 16  # Four equal batches in a frame.
EARLY_SHARE = 1 / 8  # Of the guard interval. Even with the longest, the window stays within what the pilots resolve.

# Counted from the lowest subcarrier. 8K repeats 2K's places four times.
PERIOD = 1704
CONTINUAL = (
    0, 48, 54, 87, 141, 156, 192, 201, 255, 279, 282, 333, 432, 450, 483, 525, 531, 618, 636, 714, 759, 765, 780, 804,
    873, 888, 918, 939, 942, 969, 984, 1050, 1101, 1107, 1110, 1137, 1140, 1146, 1206, 1269, 1323, 1377, 1491, 1683,
    1704,
)  # fmt: skip
SIGNALLING = (34, 50, 209, 346, 413, 569, 595, 688, 790, 901, 1073, 1219, 1262, 1286, 1469, 1594, 1687)


def dvbt(
    mode: str | None = None,
    guard: str | None = None,
    constellation: str | None = None,
    code_rate: str | None = None,
    bandwidth: float = 8e6,
) -> Waveform:
    """Frames of 68 symbols, whose data cells are the payload and the TPS.

    The synchroniser finds the settings that are left open. Until then, and in a transmitter, they stand at 8k, 1/4,
    64qam and 2/3. `bandwidth` is the channel's: 5, 6, 7 or 8 MHz.
    """
    settings: dict[str, Any] = {
        "mode": _choice("DVB-T mode", mode, tuple(MODES)),
        "guard": _choice("guard interval", guard, GUARDS),
        "constellation": _choice("DVB-T constellation", constellation, CONSTELLATIONS),
        "code_rate": _choice("code rate", code_rate, CODE_RATES),
        "bandwidth": _bandwidth(bandwidth),
    }
    fft_len, sample_rate = MODES[settings["mode"] or "8k"], settings["bandwidth"] * 8 / 7
    prefix = int(fft_len * Fraction(settings["guard"] or "1/4"))
    return Waveform(
        name="dvbt", standard="dvbt", parameters=settings, sample_rate=sample_rate, prefixes=prefix,
        pilots=np.tile(pilot_pattern(fft_len), (1, FRAME_SYMBOLS // PATTERN_SYMBOLS, 1)),
        carriers=used_columns(fft_len) - fft_len // 2, constellation=settings["constellation"], lookahead=LOOKAHEAD,
        delay_window=(-EARLY_SHARE * prefix / sample_rate, prefix / sample_rate),
    )  # fmt: skip


def sent_settings(waveform: Waveform) -> dict[str, Any]:
    """The waveform's settings, with those that are open as a transmitter fills them in."""
    defaults = {"mode": "8k", "guard": "1/4", "constellation": "64qam", "code_rate": "2/3"}
    return defaults | {key: value for key, value in waveform.parameters.items() if value is not None}


def used_columns(fft_len: int) -> IntArray:
    edge = PERIOD // 2 * fft_len // MODES["2k"]
    return fft_len // 2 + np.arange(-edge, edge + 1)


def signalling_columns(fft_len: int) -> IntArray:
    return _repeated(SIGNALLING, fft_len)


@cache
def payload_columns(fft_len: int) -> IntArray:
    """Return columns[symbol % 4, cell]."""
    free = np.setdiff1d(used_columns(fft_len), signalling_columns(fft_len))
    return np.array([free[pilots[free] == 0] for pilots in pilot_pattern(fft_len)])


@cache
def reference_signs(fft_len: int) -> FloatArray:
    """Return signs[fft_len] of the pilots and of the first symbol's TPS, from the sequence of x^11 + x^2 + 1."""
    used, bits = used_columns(fft_len), [1] * 11
    while len(bits) < len(used):
        bits.append(bits[-11] ^ bits[-9])
    signs = np.zeros(fft_len, np.float32)
    signs[used] = 1 - 2 * np.array(bits)
    return signs


def pilot_pattern(fft_len: int) -> FloatArray:
    """Return pilots[symbol % 4, fft_len], scattered and continual."""
    sent = np.zeros((PATTERN_SYMBOLS, fft_len), bool)
    sent[:, _repeated(CONTINUAL, fft_len)] = True
    for symbol, row in enumerate(sent):
        row[used_columns(fft_len)[3 * symbol :: 12]] = True
    return PILOT_BOOST * reference_signs(fft_len) * sent


def _repeated(places: tuple[int, ...], fft_len: int) -> IntArray:
    return used_columns(fft_len)[np.unique(np.add.outer(PERIOD * np.arange(fft_len // MODES["2k"]), places))]


def _choice(kind: str, value: object, known: tuple[str, ...]) -> str | None:
    """Accept 8K, 16-QAM and 0.25 as well as 8k, 16qam and "1/4"."""
    if value is None or value == "auto":
        return None
    if isinstance(value, float | Fraction):
        ratio = float(value)
        value = next((name for name in known if "/" in name and abs(float(Fraction(name)) - ratio) < 1e-3), value)
    return one_of(kind, str(value).lower().replace("-qam", "qam"), known)


def _bandwidth(value: object) -> float:
    hertz = quantity("bandwidth", value, "Hz")
    megahertz = hertz if hertz in BANDWIDTHS_MHZ else hertz / 1e6
    if megahertz not in BANDWIDTHS_MHZ:
        raise ValueError(f"a DVB-T channel's bandwidth is 5, 6, 7 or 8 MHz, not {hertz:g} Hz")
    return megahertz * 1e6
