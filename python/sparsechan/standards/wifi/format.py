"""The data field of Wi-Fi frames of one mode: its allocation, and the frames in it."""

import math
from functools import lru_cache, partial
from itertools import starmap
from typing import Any

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from sparsechan.coding.crc import crc32_passes
from sparsechan.estimation.bursts.estimator import Allocation
from sparsechan.estimation.bursts.training import TrainingLayout
from sparsechan.kernel.demap import demap_symbols
from sparsechan.standards.bursts import BurstFormat, Headers
from sparsechan.standards.interface import Frame
from sparsechan.standards.wifi.coding import BASE_RATE, RATES, SHORT_SYMBOL_US, SYMBOL_US, Rate, descramble, ht_rate
from sparsechan.standards.wifi.headers import EQUAL_SCHEMES, GENERATIONS, HEAD_SYMBOLS, HT, REASONS, RECORD, WifiReader
from sparsechan.standards.wifi.layout import CHANNEL_HZ, SHORT_SYMBOLS, TRAINING_SYMBOLS, mode_of
from sparsechan.standards.wifi.mac import sender, subframes
from sparsechan.standards.wifi.signals import signal_points
from sparsechan.waveform import Waveform
from sparsechan.waveform.constellation import BITS_PER_POINT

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
        words, contents, errors = [b""] * len(headers), [b""] * len(headers), np.full(len(headers), np.nan)
        for scheme in set(headers[self._scheme][headers["whole"]].tolist()):
            rate, chosen = self._rate(scheme), np.flatnonzero(headers["whole"] & (headers[self._scheme] == scheme))
            symbols, firsts = self._payload_symbols(edges, headers, chosen)
            columns, size = self._mode.data_columns, BITS_PER_POINT[rate.constellation]
            ratios, misses = demap_symbols(cells, noise, symbols, columns.ravel(), size, abs(rate.axes[0].real).min())
            if len(columns) > 1:  # The same bits are sent in each channel.
                ratios = ratios.reshape(len(ratios), len(columns), -1).sum(axis=1)
            with np.errstate(invalid="ignore"):
                errors[chosen] = np.sqrt(np.divide(*np.add.reduceat(misses, firsts, dtype=float).T))
            decoded = rate.decode(ratios, firsts, headers["length"][chosen])
            for burst, word, content in zip(chosen.tolist(), decoded, descramble(decoded), strict=True):
                words[burst], contents[burst] = word, content
        told = zip(*(headers[name].tolist() for name in _TOLD), strict=True)
        each_burst = contents, errors.tolist(), headers["length"].tolist(), headers["aggregate"].tolist()
        return list(map(_frames, starmap(partial(_fields, self._clock), told), *each_burst)), words

    def remodulate(self, header: Any, bits: bytes, known: ComplexArray) -> None:
        points = self._rate(int(header[self._scheme])).modulate(bits)
        known[:, self._start : header["count"], self._mode.data_columns] = points[:, :, None]

    def _rate(self, scheme: int) -> Rate:
        return RATES[scheme] if self._is_legacy else ht_rate(scheme, self._mode.channels)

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


def _frames(shared: dict[str, Any], content: bytes, error: float, length: int, is_aggregate: bool) -> list[Frame]:
    fields = {**shared, "length": length} if "rate_mbps" in shared else {**shared}
    if math.isfinite(error):
        fields["evm"] = error
    if not (content and is_aggregate):
        return [_frame(content, fields)]
    parts = subframes(content)
    fields["subframes"] = len(parts)
    return [_frame(part, {**fields, "length": len(part), "subframe": at}) for at, part in enumerate(parts)]


def _frame(payload: bytes, fields: dict[str, Any]) -> Frame:
    if (passes := crc32_passes(payload)) and (address := sender(payload)):
        fields["sender"] = address
    return Frame(passes, payload, fields)
