"""The `mimo-link` frame: its pilots, and the order in which packets fill its data elements."""

import itertools
import math
from functools import lru_cache
from typing import Any

import numpy as np

from sparsechan.arrays import ComplexArray, IntArray
from sparsechan.checks import one_of, whole_number
from sparsechan.equalization.alamouti import encode, stream_count, uses_alamouti
from sparsechan.standards.mimo_link.header import CODE_RATES, CONSTELLATIONS, HEADER_ELEMENTS
from sparsechan.waveform import Waveform
from sparsechan.waveform.mimo_comb import USED_SHARE
from sparsechan.waveform.sequences import pilot_sequence

NAME = "mimo-link"
FRAME_SYMBOLS = 20
MAX_TRANSMITTERS = 4
FFT_LENS = (128, 4096)
FEWEST_PILOTS = 6  # Of one antenna in one symbol.
PILOT_SEED, HEADER_SEED = 100, 110  # Not mimo-comb's, so that neither signal passes for the other.
GOLDEN_SHARE = 0.382  # Steps of this share of the band keep any run of them evenly spread.


def mimo_link(
    transmitters: int = 2,
    diversity: bool = False,
    constellation: str | None = None,
    code_rate: str | None = None,
    fft_len: int = 512,
    sample_rate: float = 5e6,
    prefix: int | None = None,
    pilot_spacing: int = 16,
) -> Waveform:
    """Frames of 20 symbols that carry packets: a stream from each antenna, or with `diversity` one Alamouti stream.

    `constellation` and `code_rate` are what a transmitter sends, by default QPSK at rate 1/2. A receiver reads them
    from each packet's header. The other settings must be the same at both ends. The prefix is fft_len / 16 by default.
    """
    transmitters = whole_number("transmitters", transmitters, 1, MAX_TRANSMITTERS)
    if diversity not in (True, False):
        raise ValueError(f"diversity must be true or false, not {diversity!r:.40}")
    if diversity and transmitters not in (2, 4):
        raise ValueError(f"Alamouti diversity takes 2 or 4 transmitters, not {transmitters}")
    fft_len = whole_number("fft_len", fft_len, *FFT_LENS)
    prefix = fft_len // 16 if prefix is None else whole_number("prefix", prefix, 1, fft_len)
    edge = int(fft_len * USED_SHARE) // 2
    name = f"with {transmitters} transmitter(s) and an FFT of {fft_len}, pilot_spacing"
    spacing = whole_number(name, pilot_spacing, 2 * transmitters, 2 * edge // FEWEST_PILOTS)
    if spacing % 2:
        raise ValueError(f"pilot_spacing must be even, since the combs move by half of it, not {spacing}")
    settings: dict[str, Any] = {
        "transmitters": transmitters,
        "diversity": bool(diversity),
        "constellation": None if constellation is None else one_of("constellation", constellation, CONSTELLATIONS),
        "code_rate": None if code_rate is None else one_of("code rate", code_rate, CODE_RATES),
    }

    carriers = np.r_[-edge:0, 1 : edge + 1]
    owners = (carriers - 1 - np.arange(FRAME_SYMBOLS)[:, None] % 2 * (spacing // 2)) % spacing
    pilots = np.zeros((transmitters, FRAME_SYMBOLS, fft_len), np.complex64)
    boost = 1 if diversity else math.sqrt(transmitters)  # As much power as all antennas put into a data element.
    for antenna, own in enumerate(pilots):
        values = pilot_sequence(PILOT_SEED + antenna, owners.size).reshape(owners.shape)
        own[:, carriers + fft_len // 2] = boost * values * (owners == antenna)
    # Every symbol holds equally many data elements, and with diversity whole pairs.
    free = owners >= transmitters
    count = free.sum(axis=1).min()
    data = np.zeros(pilots.shape[1:], bool)
    data[:, carriers + fft_len // 2] = free & (np.cumsum(free, axis=1) <= count - count % 2 * diversity)
    waveform = Waveform(
        name=NAME, standard=NAME, pilots=pilots, data=data, sample_rate=sample_rate, prefixes=prefix,
        carriers=carriers, diversity=diversity, lookahead=FRAME_SYMBOLS - 1,
    )  # fmt: skip
    waveform.parameters.update(
        settings, fft_len=fft_len, sample_rate=waveform.sample_rate, prefix=prefix, pilot_spacing=spacing
    )
    return waveform


def checked_link(waveform: object) -> Waveform:
    if isinstance(waveform, Waveform) and waveform.standard == NAME:
        return waveform
    given = waveform.name if isinstance(waveform, Waveform) else f"a {type(waveform).__name__}"
    raise ValueError(f"packets are carried by the waveform {NAME}, not by {given}")


class Layout:
    """A symbol's data elements on all streams, in the order in which they are filled: a row of `width` elements.

    streams[element]        which stream carries each; they take turns
    header_symbols          how many symbols a header reaches into
    whitening[symbol, element]  the QPSK values that multiply a header which starts in that symbol of the frame
    symbol_s                a symbol's duration
    """

    def __init__(self, waveform: Waveform) -> None:
        self.waveform, self.stream_count = checked_link(waveform), stream_count(waveform)
        columns = np.nonzero(waveform.data)[1].reshape(FRAME_SYMBOLS, -1)
        self.width = width = columns.shape[1] * self.stream_count
        step = next(each for each in itertools.count(int(GOLDEN_SHARE * width)) if math.gcd(each, width) == 1)
        ranks, self.streams = np.divmod(np.arange(width) * step % width, self.stream_count)
        self._columns = columns[:, ranks]
        self.header_symbols = self.symbols_for(HEADER_ELEMENTS)
        self.whitening = pilot_sequence(HEADER_SEED, FRAME_SYMBOLS * HEADER_ELEMENTS).reshape(FRAME_SYMBOLS, -1)
        self.symbol_s = waveform.frame_len / FRAME_SYMBOLS / waveform.sample_rate
        self.places = lru_cache(maxsize=16)(self._places)

    def symbols_for(self, elements: int) -> int:
        return -(-elements // self.width)

    def grid(self, rows: ComplexArray) -> ComplexArray:
        """Return what the antennas send, [tx, symbol, fft_len], for a frame's `rows[symbol, element]`."""
        waveform = self.waveform
        cells = np.zeros((self.stream_count, *waveform.data.shape), np.complex64)
        cells.ravel()[self.places(0, FRAME_SYMBOLS)] = rows
        sent = encode(cells[0], waveform.data, waveform.transmitters) if uses_alamouti(waveform) else cells
        return sent + waveform.pilots

    def _places(self, first: int, count: int) -> IntArray:
        """Where each [symbol, element] is in flat cells[stream, symbol, fft_len] of those symbols of a frame."""
        rows = self.streams * count + np.arange(count)[:, None]
        return rows * self.waveform.fft_len + self._columns[first : first + count]
