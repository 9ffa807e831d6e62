"""Reading Wi-Fi frames: the SIGNAL field, the generation, and the data field."""

import math
from typing import Any

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from sparsechan.coding.crc import crc32_passes
from sparsechan.equalization.demapper import soft_bits
from sparsechan.estimation.decisions.bursts import Allocation
from sparsechan.standards.bursts import HEADER_FIELDS, BurstFormat, Headers
from sparsechan.standards.interface import Frame
from sparsechan.standards.wifi.coding import (
    BASE_RATE,
    DATA_COLUMNS,
    HEAD_SYMBOLS,
    RATES,
    Rate,
    data_bits,
    descramble,
    frame_symbols,
    read_signal,
    signal_points,
)
from sparsechan.standards.wifi.layout import BANDWIDTHS, FFT_LEN, SHORT_SYMBOLS, TRAINING_SYMBOLS

KINDS = ("unknown", "legacy", "ht", "vht", "he", "eht")
UNKNOWN, LEGACY, HT, VHT, HE, EHT = range(len(KINDS))
RECORD = np.dtype([*HEADER_FIELDS, ("mbps", int), ("length", int), ("kind", int)])
REPEATED_SIGNAL = 0.75  # Random data agree this well with the SIGNAL field once in ten million frames.
EVM_STEP = 4  # The EVM is measured on one data symbol in so many, from the first, which is as costly as demapping.
IS_DATA = np.isin(np.arange(FFT_LEN), DATA_COLUMNS)


class WifiFormat(BurstFormat):
    """A frame's payload includes its FCS. Its fields are `format`, and `rate_mbps` and `length` as SIGNAL gives them.

    The format is legacy, ht, vht, he or eht, or unknown if SIGNAL could not be read. Only legacy frames are decoded,
    and have an `evm`.
    """

    settling, examined, has_code = SHORT_SYMBOLS, 3, True

    def read_headers(self, matched: ComplexArray) -> Headers:
        headers, data = np.zeros(len(matched), RECORD), matched.take(DATA_COLUMNS, axis=2)
        mbps, lengths = headers["mbps"], headers["length"] = read_signal(data[:, 0].real)
        on_air = headers["on_air"] = np.where(mbps, frame_symbols(np.maximum(mbps, 1), lengths), 0)
        headers["kind"] = np.where(mbps, LEGACY, UNKNOWN)
        # Later generations pose as 6 Mbit/s frames, and show what they are in the next two symbols.
        if len(slow := np.flatnonzero((mbps == BASE_RATE.mbps) & (on_air >= self.head))):
            first, second, lengths = data[slow, 1], data[slow, 2], lengths[slow]
            repeated = np.mean(np.sign(first.real) * signal_points(mbps[slow], lengths).real, axis=1) > REPEATED_SIGNAL
            rotated = np.where(_is_rotated(second), np.where(_is_rotated(first), HT, VHT), LEGACY)
            headers["kind"][slow] = np.where(repeated, np.where(lengths % 3, HE, EHT), rotated)
        headers["whole"] = headers["kind"] == LEGACY
        headers["count"] = np.where(headers["whole"], on_air, np.where(mbps, self.head, HEAD_SYMBOLS))
        return headers

    def fill(self, headers: Headers, held: Allocation) -> None:
        starts, read = held.edges[:-1], headers["on_air"] > 0
        signals = signal_points(headers["mbps"][read], headers["length"][read])
        held.known[starts[read, None] + TRAINING_SYMBOLS, DATA_COLUMNS] = signals
        held.data[_payload_symbols(starts, headers, headers["whole"])[0]] = IS_DATA
        held.axes.extend([RATES.get(mbps, BASE_RATE).axes for mbps in headers["mbps"].tolist()])

    def decode(
        self, cells: ComplexArray, noise: FloatArray, edges: IntArray, headers: Headers
    ) -> tuple[list[Frame], list[bytes]]:
        words, errors = [b""] * len(headers), np.full(len(headers), np.nan)
        for mbps in set(headers["mbps"][headers["whole"]].tolist()):
            rate, chosen = RATES[mbps], np.flatnonzero(headers["whole"] & (headers["mbps"] == mbps))
            symbols, firsts = _payload_symbols(edges, headers, chosen)
            values, variances = (each.take(symbols, axis=0).take(DATA_COLUMNS, axis=1) for each in (cells, noise))
            ratios = soft_bits(values, variances, rate.constellation)
            decoded = rate.decode(ratios, firsts, data_bits(headers["length"][chosen]))
            for burst, word in zip(chosen.tolist(), decoded, strict=True):
                words[burst] = word
            places = np.arange(len(symbols)) - np.repeat(firsts, np.diff(firsts, append=len(symbols)))
            measured = np.flatnonzero(places % EVM_STEP == 0)
            errors[chosen] = _evm(values[measured], variances[measured], np.searchsorted(measured, firsts), rate)
        frames, clock = [], self.waveform.sample_rate / BANDWIDTHS[0]
        for (*_, mbps, length, kind), word, error in zip(headers.tolist(), words, errors.tolist(), strict=True):
            fields: dict[str, Any] = {"format": KINDS[kind]}
            if mbps:
                fields["rate_mbps"], fields["length"] = mbps * clock, length
            if math.isfinite(error):
                fields["evm"] = error
            payload = word and descramble(word)
            frames.append(Frame(crc32_passes(payload), payload, fields))
        return frames, words

    def remodulate(self, header: Any, bits: bytes, known: ComplexArray) -> None:
        known[HEAD_SYMBOLS : header["on_air"], DATA_COLUMNS] = RATES[header["mbps"]].modulate(bits)


def _payload_symbols(starts: IntArray, headers: Headers, chosen: IntArray | BoolArray) -> tuple[IntArray, IntArray]:
    """The places of the `chosen` bursts' data fields, one after the other, and where each burst's begin among them."""
    counts = headers["on_air"][chosen] - HEAD_SYMBOLS
    firsts = np.cumsum(counts) - counts
    return np.arange(counts.sum()) + np.repeat(starts[chosen] + HEAD_SYMBOLS - firsts, counts), firsts


def _evm(values: ComplexArray, noise: FloatArray, firsts: IntArray, rate: Rate) -> FloatArray:
    """As the demapper's `evm`, for each burst whose symbols begin at `firsts`, and in as few passes as can be."""
    levels = rate.axes[0].real
    step = levels[1] - levels[0]
    misses = values.view(np.float32) / step
    nearest = np.floor(misses)
    np.minimum(np.maximum(nearest, -(len(levels) // 2), out=nearest), len(levels) // 2 - 1, out=nearest)
    nearest += np.float32(0.5)
    if len(rate.axes) == 1:
        nearest[:, 1::2] = 0
    np.square(np.subtract(misses, nearest, out=misses), out=misses)
    usable = noise < np.inf
    squares = np.minimum(misses[:, ::2] + misses[:, 1::2], 1 / step**2) * usable
    with np.errstate(invalid="ignore"):
        sums = (np.add.reduceat(each.ravel(), firsts * each.shape[1], dtype=np.float32) for each in (squares, usable))
        return step * np.sqrt(np.divide(*sums))


def _is_rotated(values: ComplexArray) -> BoolArray:
    """Whether each row of BPSK values lies on the imaginary axis."""
    return abs(values.imag).sum(axis=1) > abs(values.real).sum(axis=1)
