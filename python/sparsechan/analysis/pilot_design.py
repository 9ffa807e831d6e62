"""Proposals of pilots for given conditions."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsechan.analysis.pilot_rating import Conditions
from sparsechan.arrays import IntArray
from sparsechan.waveform import Waveform
from sparsechan.waveform.sequences import pilot_sequence

INTERVALS = (1, 2, 3, 4, 6, 8, 12, 16)  # In symbols.
MARGIN = 1.5  # By how much to oversample a channel that the waveform's own number of pilots cannot follow.
PLACEMENTS = {"even": 0.0, "part-Chebyshev": 0.3, "Chebyshev": 1.0}
KEPT_INTERVALS = 2


def chebyshev_places(count: int, places: int, share: float = 1.0) -> IntArray:
    """`count` different places from 0 to `places` - 1, at the scaled roots of a Chebyshev polynomial.

    They crowd towards the band's edges, where an estimate has pilots on one side only. A `share` below one moves them
    that far from even spacing.
    """
    order = np.arange(count)
    roots = -np.cos(np.pi * (order + 0.5) / count)
    ideal = (share * (roots / roots[-1] + 1) / 2 + (1 - share) * order / (count - 1)) * (places - 1)
    # Pilots that would share a place move inwards.
    return np.clip(np.round(ideal).astype(np.int64), order, places - count + order)


@dataclass(frozen=True)
class Pattern:
    """After the training, every `interval`-th symbol has pilots, on each of `positions` in turn.

    A position is as many neighbouring used subcarriers as there are transmit antennas, which take one each.
    """

    placement: str
    interval: int
    positions: tuple[IntArray, ...]

    def __str__(self) -> str:
        when = "every symbol" if self.interval == 1 else f"1 symbol in {self.interval}"
        return f"{len(self.positions[0])} {self.placement} in {when}"

    def groups(self, waveform: Waveform) -> Iterator[tuple[int, IntArray, IntArray]]:
        """Yield a transmit antenna, some symbols, and its pilot carriers in them."""
        symbols, count = np.arange(waveform.training_symbols, waveform.symbols, self.interval), waveform.transmitters
        for tx in range(count):
            for turn, positions in enumerate(self.positions[: len(symbols)]):
                yield tx, symbols[turn :: len(self.positions)], waveform.carriers[positions * count + tx]

    def applied(self, waveform: Waveform) -> Waveform:
        """The waveform with these pilots after its training, as `document` describes it."""
        pilots = np.array(waveform.pilots)
        pilots[:, waveform.training_symbols :] = 0
        for tx, symbols, carriers in self.groups(waveform):
            values = pilot_sequence(tx, len(symbols) * len(carriers)).reshape(len(symbols), -1)
            pilots[tx, symbols[:, None], carriers + waveform.fft_len // 2] = values * 10 ** (boost_db(waveform) / 20)
        timing: dict[str, Any] = {"prefixes": waveform.prefixes, "silences": waveform.silences}
        return Waveform(pilots=pilots, carriers=waveform.carriers, **timing, **_kept(waveform))

    def document(self, waveform: Waveform, conditions: Conditions) -> dict[str, Any]:
        """The same, as the contents of a waveform file."""
        groups: list[dict[str, Any]] = []
        for tx, symbol in np.argwhere(waveform.pilots[:, : waveform.training_symbols].any(axis=2)).tolist():
            own = waveform.pilots[tx, symbol]
            carriers = (np.flatnonzero(own) - waveform.fft_len // 2).tolist()
            values = list(map(_as_text, own[own != 0].tolist()))
            groups.append({"antenna": tx, "symbols": symbol, "carriers": carriers, "values": values})
        for tx, symbols, places in self.groups(waveform):
            cells = {"symbols": symbols.tolist(), "carriers": places.tolist()}
            groups.append({"antenna": tx, **cells, "boost_db": boost_db(waveform)})
        low, high = int(waveform.carriers[0]), int(waveform.carriers[-1])
        unused = np.setdiff1d(np.arange(low, high), waveform.carriers).tolist()
        newer: dict[str, Any] = {"silence": waveform.silences.tolist()} if waveform.silences.any() else {}
        if isinstance(waveform.constellation, tuple):
            newer["constellation"] = list(map(_as_text, waveform.constellation))
        return {
            "version": 2 if newer else 1, "fft_len": waveform.fft_len, "symbols": waveform.symbols,
            **{key: value for key, value in _kept(waveform).items() if value is not None},
            "prefix": waveform.prefixes[: 1 if np.ptp(waveform.prefixes) == 0 else None].tolist(),
            "delay_window": _window(self.applied(waveform), conditions),
            "carriers": {"from": low, "to": high, "except": unused}, "pilots": groups, **newer,
        }  # fmt: skip


def _as_text(value: complex) -> str:
    return f"{value.real:.7g}{value.imag:+.7g}j"


def _kept(waveform: Waveform) -> dict[str, Any]:
    names = ("sample_rate", "training_symbols", "constellation", "diversity", "burst", "lookahead")
    return {name: getattr(waveform, name) for name in names}


def _window(waveform: Waveform, conditions: Conditions) -> list[float]:
    """The rated span of delays, with a tenth more for early paths, as far as the pilots resolve it."""
    step = max(int(np.gcd.reduce(np.diff(np.flatnonzero(own.any(axis=0))))) for own in waveform.pilots)
    width = min(1.1 * conditions.delay_spread, 0.999 / (step * waveform.carrier_spacing))
    return [float(f"{end:.4g}") for end in (-width / 11, width * 10 / 11)]


def boost_db(waveform: Waveform) -> float:
    """The mean power of the pilots after the training, which a proposal keeps."""
    pilots = waveform.pilots[:, waveform.training_symbols :]
    return round(10 * math.log10(np.mean(abs(pilots[pilots != 0]) ** 2)), 2) + 0.0 if pilots.any() else 0.0


def overhead(waveform: Waveform) -> float:
    """The share of the used resource elements after the training that hold a pilot."""
    cells = waveform.pilots[:, waveform.training_symbols :].any(axis=0)[:, waveform.columns]
    return float(cells.mean()) if cells.size else 0.0


def patterns(waveform: Waveform, conditions: Conditions) -> list[Pattern]:
    """Patterns worth rating. They have no more pilots than the waveform, unless so few cannot follow the channel."""
    places, symbols = len(waveform.carriers) // waveform.transmitters, waveform.symbols - waveform.training_symbols
    if symbols == 0:
        return []
    cycles = 2 * conditions.doppler * waveform.frame_len / (waveform.symbols * waveform.sample_rate)
    cells = conditions.delay_spread * waveform.carrier_spacing * float(np.ptp(waveform.carriers)) + 1
    budget = round(overhead(waveform) * len(waveform.carriers) * symbols) // waveform.transmitters
    options = []
    for interval in (interval for interval in INTERVALS if interval <= min(symbols, max(conditions.symbols // 2, 1))):
        count = min(budget // math.ceil(symbols / interval), places)
        # The better of two intervals oversamples more where it oversamples least.
        options.append((min(count / cells, 1 / (interval * (cycles + 1 / conditions.symbols))), interval, count))
    chosen = [option[1:] for option in sorted(options, reverse=True)[:KEPT_INTERVALS] if option[2] >= 2]
    if max(options)[0] < MARGIN:
        slow = [interval for _, interval, _ in options if MARGIN * interval * (cycles + 1 / conditions.symbols) <= 1]
        chosen.append((max(slow, default=1), min(math.ceil(MARGIN * cells), places)))
    return [pattern for interval, count in dict.fromkeys(chosen) for pattern in _placements(interval, count, places)]


def _placements(interval: int, count: int, places: int) -> Iterator[Pattern]:
    for name, share in PLACEMENTS.items():
        yield Pattern(name, interval, (chebyshev_places(count, places, share),))
        if count == places:
            return
    if 2 * count <= places:
        both = chebyshev_places(2 * count, places, 0)
        yield Pattern("staggered", interval, (both[::2], both[1::2]))
