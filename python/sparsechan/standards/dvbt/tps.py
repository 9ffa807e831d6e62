"""Transmission parameter signalling (EN 300 744, clause 4.6): one bit in each symbol, under a BCH code."""

from typing import Any

import numpy as np

from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.standards.dvbt import layout
from sparsechan.standards.interface import Frame
from sparsechan.waveform import Waveform

SYNC_WORD = 0b0011010111101110  # Inverted in odd frames.
GENERATOR = 0b100001101110111  # x^14 + x^9 + x^8 + x^6 + x^5 + x^4 + x^2 + x + 1
PARITY_BITS = 14
LENGTH_WITH_CELL_ID = 31
HIERARCHIES = (None, 1, 2, 4)  # Alpha. The field's top bit is DVB-H's in-depth interleaver.

# The width of each field, from bit s1 on.
FIELDS = {
    "sync": 16, "length": 6, "frame": 2, "constellation": 2, "in_depth": 1, "hierarchy": 2, "code_rate": 3,
    "code_rate_lp": 3, "guard": 2, "mode": 2, "cell_id_byte": 8, "spare": 6, "parity": PARITY_BITS,
}  # fmt: skip
CHOICES: dict[str, tuple[Any, ...]] = {
    "mode": tuple(layout.MODES), "guard": layout.GUARDS, "constellation": layout.CONSTELLATIONS,
    "code_rate": layout.CODE_RATES, "hierarchy": HIERARCHIES, "code_rate_lp": layout.CODE_RATES,
}  # fmt: skip


def encode(settings: dict[str, Any], frame: int) -> IntArray:
    """Return bits s1 to s67 of that frame of a superframe."""
    codes = {name: known.index(settings[name]) for name, known in CHOICES.items() if name in settings}
    codes |= {"sync": _sync_word(frame), "length": LENGTH_WITH_CELL_ID, "frame": frame}
    word = 0
    for name, width in FIELDS.items():
        word = word << width | codes.get(name, 0)
    return np.array(list(f"{word | _remainder(word):067b}"), int)


def decode(bits: IntArray) -> dict[str, Any] | None:
    """Return what bits s1 to s67 say, or None unless the BCH check and the sync word are right.

    Nothing is corrected, so that the check keeps its full strength. A reserved code gives None for its field.
    """
    word = int("".join(map(str, np.asarray(bits, int))), 2)
    if _remainder(word):
        return None
    codes = {}
    for name, width in reversed(FIELDS.items()):
        word, codes[name] = divmod(word, 1 << width)
    if codes["sync"] != _sync_word(codes["frame"]):
        return None
    fields = {name: known[codes[name]] if codes[name] < len(known) else None for name, known in CHOICES.items()}
    return fields | {
        "frame": codes["frame"],
        "in_depth_interleaver": bool(codes["in_depth"]),
        "cell_id_byte": codes["cell_id_byte"] if codes["length"] >= LENGTH_WITH_CELL_ID else None,
    }


def signalling_cells(bits: IntArray, fft_len: int) -> FloatArray:
    """Return cells[symbol, TPS subcarrier] of a frame: each 1 turns all of them over."""
    signs = np.cumprod(np.r_[1, 1 - 2 * bits])
    return np.outer(signs, layout.reference_signs(fft_len)[layout.signalling_columns(fft_len)])


class TpsDecoder:
    """Reads each whole frame's TPS from equalized cells. It uses their absolute phase, so it tests the estimate."""

    def __init__(self, waveform: Waveform) -> None:
        self._columns = layout.signalling_columns(waveform.fft_len)
        self._signs = layout.reference_signs(waveform.fft_len)[self._columns]
        self._levels = np.zeros(layout.FRAME_SYMBOLS)
        self._next = 0

    def push(self, cells: ComplexArray, noise: FloatArray, first: int) -> list[Frame]:
        if first not in (0, self._next):
            self._next = 0
            return []
        with np.errstate(all="ignore"):
            weighted = cells[0][:, self._columns].real / noise[0][:, self._columns]
        self._next = first + len(weighted)
        self._levels[first : self._next] = np.where(np.isfinite(weighted), weighted, 0) @ self._signs
        if self._next < layout.FRAME_SYMBOLS:
            return []
        bits = np.diff(self._levels < 0)
        fields = decode(bits)
        return [Frame(fields is not None, np.packbits(bits).tobytes(), fields or {})]


def _sync_word(frame: int) -> int:
    return SYNC_WORD ^ 0xFFFF if frame % 2 else SYNC_WORD


def _remainder(word: int) -> int:
    while word.bit_length() > PARITY_BITS:
        word ^= GENERATOR << (word.bit_length() - PARITY_BITS - 1)
    return word
