"""Which pilots serve which resource elements. A section is a precoding block, or a part of a wide one."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from sparsechan.waveform import Waveform

MAX_CELLS = 128  # Delays that a section resolves in the window, over all layers. Learning costs up to their cube.
MAX_WIDTH = 768  # Subcarriers of a section. With a narrow window, the tables cost their number.
MARGIN_SHARE = 1 / 8  # Of a wide block's section, at each side: it lends its pilots, and is estimated by the next.
ALIGNMENT = 12  # Subcarriers. Most pilot patterns repeat in so many, and sections that start alike share a filter.
DIGITS = 5  # To which the codes of sections must agree, since scrambling leaves rounding errors in them.
KEPT_PLANS = 128  # Bounds their memory. A frame seldom has more precoding blocks in time.


@dataclass(frozen=True, eq=False)
class Shape:
    """What sections with the same filter have in common. Times, in seconds, and subcarriers count from their own first.

    symbols[pilot], subcarriers[pilot], codes[tx, pilot]  which of the `times` a pilot has, where it is, and who sends
    """

    times: FloatArray
    symbols: IntArray
    subcarriers: IntArray
    codes: ComplexArray
    wanted_times: FloatArray
    wanted: IntArray

    @cached_property
    def energy(self) -> float:
        """Of all that is sent."""
        return float(np.sum(abs(self.codes) ** 2))

    @cached_property
    def shows_turns(self) -> BoolArray:
        """Which [symbol, symbol] show how the channel turns between them. A cover code across two hides that."""
        sent = self.codes * (self.symbols == np.c_[: len(self.times)])[:, None]
        mixes = sent @ sent.conj().swapaxes(1, 2)  # As [symbol, tx, tx].
        return np.einsum("atu,btu->ab", mixes, mixes.conj()).real > np.einsum("att,btt->ab", mixes, mixes).real / 2


class Sections(NamedTuple):
    """The pilots lie at `places[section, pilot]` in the flattened symbols, and follow the shape's codes once they are
    multiplied by `turns`. `columns` pairs runs of their estimates, one section after another, with the columns
    that those belong in."""

    shape: Shape
    places: IntArray
    turns: ComplexArray
    columns: list[tuple[slice, slice]]


class Planner:
    """`plan(pilot_symbols, start, stop)` gives the sections that estimate a frame's symbols from those pilots.

    No two subcarriers of a section are more than `reach` apart.
    """

    def __init__(self, waveform: Waveform) -> None:
        self._waveform = waveform
        self.plan = lru_cache(KEPT_PLANS)(self._new_plan)
        self._shape = lru_cache(KEPT_PLANS)(self._new_shape)
        self._sections = list(_sections(waveform))
        self.reach = int(max(1, *(used[-1] - used[0] for used, _ in self._sections)))

    def _new_plan(self, pilot_symbols: tuple[int, ...], start: int, stop: int) -> list[Sections]:
        waveform, alike = self._waveform, defaultdict(list)
        sent = waveform.pilots[:, waveform.rows(pilot_symbols)]
        starts = waveform.symbol_starts([*pilot_symbols, *range(start, stop)])
        timing = (starts - starts[0]).tobytes(), len(pilot_symbols)
        for used, owned in self._sections:
            symbols, at = np.nonzero(sent[:, :, used].any(axis=0))
            if len(at):
                values = sent[:, symbols, used[at]]
                turns = np.exp(-1j * np.angle(values[(values != 0).argmax(axis=0), np.arange(len(at))]))
                parts = symbols, used[at] - used[0], owned - used[0]
                codes = (values * turns).astype(complex)
                largest = abs(codes).max()
                key = (np.round(codes / largest, DIGITS) + 0).tobytes(), float(f"{largest:.{DIGITS}g}")
                alike[self._shape(*timing, *key, *(part.astype(np.int64).tobytes() for part in parts))].append(
                    (symbols * waveform.fft_len + used[at], turns, owned)
                )
        joined = {shape: [np.array(own) for own in zip(*members, strict=True)] for shape, members in alike.items()}
        return [
            Sections(shape, places, turns, _runs(owned.ravel())) for shape, (places, turns, owned) in joined.items()
        ]

    def _new_shape(self, starts: bytes, count: int, codes: bytes, largest: float, *parts: bytes) -> Shape:
        times = np.frombuffer(starts, np.int64) / self._waveform.sample_rate
        symbols, subcarriers, wanted = (np.frombuffer(part, np.int64) for part in parts)
        values = largest * np.frombuffer(codes, complex).reshape(-1, len(symbols))
        return Shape(times[:count], symbols, subcarriers, values, times[count:], wanted)


def _runs(columns: IntArray) -> list[tuple[slice, slice]]:
    edges = [0, *(np.flatnonzero(np.diff(columns) != 1) + 1).tolist(), len(columns)]
    return [(slice(start, stop), slice(columns[start], columns[stop - 1] + 1)) for start, stop in pairwise(edges)]


def _sections(waveform: Waveform) -> Iterator[tuple[IntArray, IntArray]]:
    """Yield the columns whose pilots a section uses, and those that it estimates."""
    cells = waveform.transmitters * waveform.delay_window.width * waveform.carrier_spacing  # For each subcarrier.
    width = ALIGNMENT * max(int(min(MAX_CELLS / cells, MAX_WIDTH)) // ALIGNMENT, 4)
    margin = ALIGNMENT * int(MARGIN_SHARE * width / ALIGNMENT)
    blocks = waveform.subcarrier_blocks[waveform.columns]
    for block in np.split(waveform.columns, np.flatnonzero(np.diff(blocks)) + 1):
        span = block - block[0]
        if span[-1] < width:
            yield block, block
            continue
        for start in range(0, span[-1] + 1, width - 2 * margin):
            first = min(max(start - margin, 0), span[-1] + 1 - width)
            if len(owned := block[(start <= span) & (span < start + width - 2 * margin)]):
                yield block[(first <= span) & (span < first + width)], owned
