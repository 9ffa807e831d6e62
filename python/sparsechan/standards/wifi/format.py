"""The data field of Wi-Fi frames of one mode: its allocation, and the frames in it."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from sparsechan.coding.crc import crc32_passes
from sparsechan.equalization.demapper import soft_bits
from sparsechan.estimation.decisions.bursts import Allocation
from sparsechan.estimation.decisions.training import TrainingLayout
from sparsechan.standards.bursts import BurstFormat, Headers
from sparsechan.standards.interface import Frame
from sparsechan.standards.wifi.coding import BASE_RATE, RATES, SHORT_SYMBOL_US, SYMBOL_US, Rate, descramble, ht_rate
from sparsechan.standards.wifi.headers import EQUAL_SCHEMES, GENERATIONS, HEAD_SYMBOLS, HT, REASONS, RECORD, WifiReader
from sparsechan.standards.wifi.layout import CHANNEL_HZ, SHORT_SYMBOLS, TRAINING_SYMBOLS, mode_of
from sparsechan.standards.wifi.mac import sender, subframes
from sparsechan.standards.wifi.signals import signal_points
from sparsechan.waveform import Waveform

EVM_STEP = 4  # The EVM is measured on one data symbol in so many, from the first, which is as costly as demapping.
_TOLD = "generation", "mbps", "mcs", "streams", "channels", "short", "reason"


class WifiFormat(BurstFormat):
    """A frame's payload includes its FCS. docs/wifi.md lists its fields."""

    record, has_code, names_senders = RECORD, True, True

    def __init__(self, waveform: Waveform) -> None:
        self._mode = mode = mode_of(waveform)
        super().__init__(TrainingLayout(waveform, mode.settling, mode.shifts, SHORT_SYMBOLS), mode.pilots)
        self._is_legacy, self._clock = mode.format == "legacy", min(mode.bandwidth / CHANNEL_HZ, 1)
        self._start = HEAD_SYMBOLS if self._is_legacy else waveform.training_symbols  # Of the data field.
        self._scheme = "mbps" if self._is_legacy else "mcs"

    @classmethod
    def reader(cls, waveform: Waveform, antennas: int) -> WifiReader:
        return WifiReader(waveform, antennas)

    def fill(self, headers: Headers, held: Allocation) -> None:
        starts, read, columns = held.edges[:-1], headers["on_air"] > 0, self._mode.data_columns
        if self._is_legacy:
            read &= (headers["generation"] != HT) | (headers["streams"] == 0)  # HT-SIG's length has replaced SIGNAL's.
            signals = signal_points(headers["mbps"][read], headers["length"][read])
            held.known[0, starts[read, None, None] + TRAINING_SYMBOLS, columns] = signals[:, None]
        held.data[self._payload_symbols(starts, headers, headers["whole"])[0]] = self.waveform.data[-1]
        schemes = np.where(headers["whole"], headers[self._scheme], np.int8(-1)).tolist()
        axes = {scheme: (BASE_RATE if scheme < 0 else self._rate(scheme)).axes for scheme in set(schemes)}
        held.axes.extend(map(axes.__getitem__, schemes))

    def decode(
        self, cells: ComplexArray, noise: FloatArray, edges: IntArray, headers: Headers
    ) -> tuple[list[list[Frame]], list[bytes]]:
        words, errors = [b""] * len(headers), np.full(len(headers), np.nan)
        for scheme in set(headers[self._scheme][headers["whole"]].tolist()):
            rate, chosen = self._rate(scheme), np.flatnonzero(headers["whole"] & (headers[self._scheme] == scheme))
            symbols, firsts = self._payload_symbols(edges, headers, chosen)
            values, variances = (self._data(each, symbols) for each in (cells, noise))
            ratios = soft_bits(values, variances, rate.constellation)
            if (copies := len(self._mode.data_columns)) > 1:
                ratios = ratios.reshape(len(ratios), copies, -1).sum(axis=1)
            for burst, word in zip(
                chosen.tolist(), rate.decode(ratios, firsts, headers["length"][chosen]), strict=True
            ):
                words[burst] = word
            places = np.arange(len(symbols)) - np.repeat(firsts, np.diff(firsts, append=len(symbols)))
            measured = np.flatnonzero(places % EVM_STEP == 0)
            errors[chosen] = _evm(values[measured], variances[measured], np.searchsorted(measured, firsts), rate)
        told = zip(*(headers[name].tolist() for name in _TOLD), strict=True)
        columns = words, errors.tolist(), headers["length"].tolist(), headers["aggregate"].tolist()
        return list(map(_frames, (_fields(self._clock, *each) for each in told), *columns)), words

    def remodulate(self, header: Any, bits: bytes, known: ComplexArray) -> None:
        points = self._rate(int(header[self._scheme])).modulate(bits)
        known[:, self._start : header["count"], self._mode.data_columns] = points[:, :, None]

    def _rate(self, scheme: int) -> Rate:
        return RATES[scheme] if self._is_legacy else ht_rate(scheme, self._mode.channels)

    def _data(self, planes: np.ndarray, symbols: IntArray) -> np.ndarray:
        """Those symbols' data elements, as [symbol, stream and subcarrier]."""
        streams = [own.take(symbols, axis=0).take(self._mode.data_columns.ravel(), axis=1) for own in planes]
        return streams[0] if len(streams) == 1 else np.hstack(streams)

    def _payload_symbols(
        self, starts: IntArray, headers: Headers, chosen: IntArray | BoolArray
    ) -> tuple[IntArray, IntArray]:
        """The places of the `chosen` bursts' data fields, one after the other, and where each begins among them."""
        counts = headers["count"][chosen] - self._start
        firsts = np.cumsum(counts) - counts
        return np.arange(counts.sum()) + np.repeat(starts[chosen] + self._start - firsts, counts), firsts


@lru_cache(maxsize=1024)
def _fields(
    clock: float, generation: int, mbps: int, mcs: int, streams: int, channels: int, short: bool, reason: int
) -> dict[str, Any]:
    """Those that many frames share."""
    fields: dict[str, Any] = {"format": GENERATIONS[generation]}
    if mbps:
        fields |= {"rate_mbps": mbps * clock, "width_hz": channels * clock * CHANNEL_HZ}
    if streams:
        fields |= {"streams": streams, "guard": "short" if short else "long"} | ({"mcs": mcs} if mcs >= 0 else {})
    if streams and generation == HT and mcs < EQUAL_SCHEMES:
        fields["rate_mbps"] = ht_rate(mcs, channels).bits * clock / (SHORT_SYMBOL_US if short else SYMBOL_US)
    return fields | ({"not_decoded": REASONS[reason]} if reason else {})


def _frames(shared: dict[str, Any], word: bytes, error: float, length: int, is_aggregate: bool) -> list[Frame]:
    fields = {**shared, "length": length} if "rate_mbps" in shared else {**shared}
    if math.isfinite(error):
        fields["evm"] = error
    if not (word and is_aggregate):
        return [_frame(word and descramble(word), fields)]
    parts = subframes(descramble(word))
    fields["subframes"] = len(parts)
    return [_frame(part, {**fields, "length": len(part), "subframe": at}) for at, part in enumerate(parts)]


def _frame(payload: bytes, fields: dict[str, Any]) -> Frame:
    if (passes := crc32_passes(payload)) and (address := sender(payload)):
        fields["sender"] = address
    return Frame(passes, payload, fields)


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
