"""The stock link's subcarriers, pilots and sync words as a Waveform."""

import math
import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np

from sparsechan.arrays import ComplexArray, IntArray
from sparsechan.checks import one_of, quantity, whole_number
from sparsechan.standards.wifi.layout import DATA_CARRIERS, PILOT_CARRIERS, PILOT_VALUES
from sparsechan.waveform import Waveform
from sparsechan.waveform.description import MAX_FFT_LEN, MIN_FFT_LEN, check_grid_size

# As the stock transmitter sends them, indexed by their bits. Its QPSK has four times the power of the others.
POINTS = {
    "bpsk": np.array([-1, 1], np.complex64),
    "qpsk": np.array([-1 - 1j, 1 - 1j, -1 + 1j, 1 + 1j], np.complex64) * np.float32(2**0.5),
    "8psk": np.exp(1j * np.pi / 8 * np.array([1, 7, -1, -7, 3, 5, -3, -5])).astype(np.complex64),
}
SYNC_SEED = 42
LENGTH_BITS = 12


def gr_ofdm(
    *,
    fft_len: int = 64,
    cp_len: int = 16,
    occupied_carriers: Any = None,
    pilot_carriers: Any = None,
    pilot_symbols: Any = None,
    sync_word1: Any = None,
    sync_word2: Any = None,
    header: str | None = None,
    payload: str | None = None,
    bps_header: int | None = None,
    bps_payload: int | None = None,
    scramble_bits: bool = False,
    sample_rate: float = 1e6,
) -> Waveform:
    """The link of `digital.ofdm_tx` with the same arguments and defaults.

    `header` and `payload` are bpsk, qpsk or 8psk, and say the same as `bps_header` and `bps_payload`. The grid is
    scaled so that the payload has unit power.
    """
    size = whole_number("fft_len", fft_len, MIN_FFT_LEN, MAX_FFT_LEN)
    prefix, rate = whole_number("cp_len", cp_len, 0, size), quantity("sample_rate", sample_rate, "Hz")
    if scramble_bits not in (False, True):
        raise ValueError(f"scramble_bits must be true or false, not {reprlib.repr(scramble_bits)}")
    header, payload = _modulation("header", header, bps_header), _modulation("payload", payload, bps_payload)
    occupied = carrier_sets("occupied_carriers", occupied_carriers, size)
    if len(occupied[0]) * bits_per_point(header) < LENGTH_BITS:
        raise ValueError(f"the first set of occupied_carriers must hold the header's {LENGTH_BITS} length bits")
    places = carrier_sets("pilot_carriers", pilot_carriers, size)
    values = list(PILOT_VALUES) if pilot_symbols is None else _sets("pilot_symbols", pilot_symbols, _values)
    words = _sync_words(sync_word1, sync_word2, np.r_[occupied[0], places[0]], size)
    if np.count_nonzero(np.any(words, axis=0)) < 2:
        raise ValueError("the sync words must fill at least two subcarriers")
    pilots, data = _grid(words, occupied, places, values)

    lists = {
        "occupied_carriers": occupied_carriers, "pilot_carriers": pilot_carriers, "pilot_symbols": pilot_symbols,
        "sync_word1": sync_word1, "sync_word2": sync_word2,
    }  # fmt: skip
    parameters = {
        "fft_len": size, "cp_len": prefix, "header": header, "payload": payload, "scramble_bits": bool(scramble_bits),
        "sample_rate": rate, **{name: _plain(given) for name, given in lists.items() if given is not None},
    }  # fmt: skip
    # The first path is put at zero delay, and up to half the prefix is kept for earlier ones too weak to time on.
    step = int(np.gcd.reduce(np.diff(np.flatnonzero(np.any(words, axis=0))))) or 1
    span = min(prefix or size / 8, size / step / 1.5) / rate if rate > 0 else 1
    return Waveform(
        name="gr-ofdm", standard="gr-ofdm", parameters=parameters, sample_rate=rate, prefixes=prefix, burst=True,
        pilots=pilots[None] / abs(POINTS[payload][0]), data=data, training_symbols=len(words),
        carriers=np.flatnonzero(pilots.any(axis=0) | data.any(axis=0)) - size // 2, delay_window=(-span / 2, span),
        constellation=None if payload == "8psk" else payload,
    )  # fmt: skip


def bits_per_point(modulation: str) -> int:
    return len(POINTS[modulation]).bit_length() - 1


def carrier_sets(name: str, given: Any, size: int) -> list[IntArray]:
    """The columns of `occupied_carriers` or `pilot_carriers`, for one symbol after another."""
    if given is None:
        given = [DATA_CARRIERS if name == "occupied_carriers" else PILOT_CARRIERS]

    def columns(_: str, carriers: Any) -> IntArray:
        label = f"with an FFT of {size}, each of {name}"
        found = (np.array([whole_number(label, each, -size, size) for each in carriers], int) + size // 2) % size
        if len(np.unique(found)) < len(found):
            raise ValueError(f"a set of {name} lists a subcarrier twice")
        return found

    return _sets(name, given, columns)


def _modulation(part: str, name: str | None, bits: int | None) -> str:
    counted = None if bits is None else list(POINTS)[whole_number(f"bps_{part}", bits, 1, len(POINTS)) - 1]
    named = None if name is None else one_of(f"{part} modulation", str(name).lower().replace("-", ""), POINTS)
    if named and counted and named != counted:
        raise ValueError(f"{part}={named} contradicts bps_{part}={bits}; give only one of them")
    return named or counted or "bpsk"


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or np.ndim(value) > 0


def _sets(name: str, given: Any, read: Callable[[str, Any], Any]) -> list[Any]:
    if not (_is_list(given) and len(given) and all(map(_is_list, given))):
        raise ValueError(f"{name} must be a list of lists, one for each symbol in turn, not {reprlib.repr(given)}")
    return [read(name, each) for each in given]


def _values(name: str, given: Any) -> ComplexArray:
    try:
        return np.array([complex(each) for each in given], complex)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold complex numbers, not {reprlib.repr(given)}") from None


def _plain(given: Any) -> Any:
    """The same numbers in a form that JSON can hold and `_values` can read."""
    if _is_list(given):
        return [_plain(each) for each in given]
    value = complex(given)
    return str(value) if value.imag else int(value.real) if value.real.is_integer() else value.real


def _sync_words(first: Any, second: Any, active: IntArray, size: int) -> list[ComplexArray]:
    """The stock defaults are random signs on the first symbol's subcarriers: the odd ones, then all but DC."""
    bins = np.unique((active - size // 2) % size)
    words = []
    for name, given, own in (("sync_word1", first, bins[bins % 2 == 1]), ("sync_word2", second, bins)):
        if given is None:
            word = np.zeros(size, complex)
            word[own] = 1 - 2 * np.random.RandomState(SYNC_SEED).randint(2, size=len(own))
            word[0] = 0
            word = np.fft.fftshift(word) * (2**0.5 if name == "sync_word1" else 1)
        else:
            word = _values(name, given)
        if len(word) == size:
            words.append(word)
        elif len(word) or not words:
            raise ValueError(f"{name} must have fft_len = {size} values, not {len(word)}")
    return words


def _grid(
    words: list[ComplexArray], occupied: list[IntArray], places: list[IntArray], values: list[ComplexArray]
) -> tuple[ComplexArray, IntArray]:
    """The pilots and the data elements [symbol, fft_len] of the sync words and of one period of what follows."""
    period = math.lcm(len(occupied), len(places), len(values))
    shape = check_grid_size(1, len(words) + period, len(words[0]))[1:]
    pilots, data = np.zeros(shape, complex), np.zeros(shape, bool)
    pilots[: len(words)] = words
    for symbol in range(period):
        columns, sent = places[symbol % len(places)], values[symbol % len(values)]
        if len(columns) != len(sent):
            raise ValueError(
                f"symbol {symbol} has {len(columns)} pilot_carriers but {len(sent)} pilot_symbols; give one for each"
            )
        pilots[len(words) + symbol, columns] = sent
        data[len(words) + symbol, occupied[symbol % len(occupied)]] = True
        if data[len(words) + symbol, columns].any():
            raise ValueError(f"symbol {symbol} has a subcarrier in both occupied_carriers and pilot_carriers")
    return pilots, data
