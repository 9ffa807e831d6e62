"""The `cfr` tag: one receive antenna's share of a ChannelBatch. docs/blocks.md gives the format."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar
from weakref import WeakValueDictionary

import numpy as np
import pmt

from sparsechan.blocks.memory import from_vector, to_vector, to_vectors
from sparsechan.blocks.values import check_version, entry, scalar, symbol, to_pmt, with_entries
from sparsechan.checks import whole_number
from sparsechan.estimation.results import ChannelBatch, ChannelStatistics
from sparsechan.link.stamps import FrameTag, RadioTime

CFR, STOCK_TAPS = symbol("cfr"), symbol("ofdm_sync_chan_taps")
VERSION = 1
ASSUMED_SNR = 1000.0  # Where a tag gives no noise level. At 30 dB, MMSE detection is close to zero-forcing.

_ROWS, _WEIGHTS, _ERROR_SCALE = symbol("rows"), symbol("weights"), symbol("error_scale")
_SYMBOLS, _TIME, _ERROR_PROFILE = symbol("symbols"), symbol("time"), symbol("error_profile")
_SHARED_ARRAYS = ("delays", "powers", "profile_delays", "profile_powers")


def make_cfr(channel: ChannelBatch, antenna: int, time: tuple[int, float] | None = None) -> Any:
    """Return the value of the `cfr` tag for one receive antenna's stream. `time` is as in `rx_time`."""
    antenna = whole_number("antenna", antenna, 0, len(channel.rows) - 1)
    return CfrWriter().write(channel, None if time is None else RadioTime(*time))[antenna]


def read_cfr(values: Sequence[Any], transmitters: int = 1) -> ChannelBatch:
    """Return the channel in the values of `cfr` tags, one for each receive antenna.

    A plain vector, which holds the responses of `transmitters` antennas, reads as a batch of one symbol.
    """
    values = [values] if isinstance(values, pmt.pmt_base) else values
    if not len(values):
        raise ValueError("read_cfr takes one tag's value for each receive antenna, but got none")
    count = max(symbols_in(value) or 1 for value in values)
    return CfrReader().decode(values, [0] * len(values), count, transmitters)


def symbols_in(value: Any) -> int | None:
    """How many symbols a tag describes, or None if its response holds until the next tag."""
    if written := _Written.by_identity.get(id(value)):
        return written.symbols
    if pmt.is_uniform_vector(value):
        return None
    check_version(value, "cfr", VERSION)
    count = scalar(value, "symbols")
    return None if count is None else whole_number("`symbols` of a `cfr` tag", count, 1, 2**31)


def channel_tags(
    writer: "CfrWriter", channels: Sequence[ChannelBatch], frame: FrameTag, first: int, stock: bool
) -> Iterator[tuple[int, int, Any, Any]]:
    """Give (antenna, symbol, key, value) of the tags for a run of batches that starts at `first` in a frame.

    With `stock` these include `ofdm_sync_chan_taps`, with transmit antenna 0's response. The stock equalizer reads it
    on its own frame's first item, which is a batch's first symbol or the first after the training.
    """
    done = 0
    for channel in channels:
        for antenna, value in enumerate(writer.write(channel, frame.time_of(first + done))):
            yield antenna, done, CFR, value
        if stock:
            first_data = frame.waveform.training_symbols - first - done
            for at in [0, first_data] if 0 < first_data < channel.symbols else [0]:
                for antenna, (weights, rows) in enumerate(zip(channel.weights, channel.rows, strict=True)):
                    yield antenna, done + at, STOCK_TAPS, to_vector(weights[0, at] @ rows[0], "c8")
        done += channel.symbols


class _Written:
    """Tags never change, so a reader that meets the very ones that were made of a `channel` need not decode them."""

    by_identity: ClassVar["WeakValueDictionary[int, _Written]"] = WeakValueDictionary()

    def __init__(self, values: list[Any], channel: ChannelBatch, symbols: int) -> None:
        self.values, self.channel, self.symbols = values, channel, symbols
        for value in values:
            self.by_identity[id(value)] = self


class CfrWriter:
    """Makes tags, and shares between them the parts that have not changed.

    The channels of the last `remember` symbols are kept for readers in this process; their arrays must not be reused.
    """

    def __init__(self, remember: int = 0) -> None:
        self._remember, self._remembered = remember, 0
        self._recent: deque[_Written] = deque()
        self._sources: tuple[object, ...] = (None, None)
        self._slow: list[Any] = []
        self._steady: tuple[object, int, list[Any]] = (None, 0, [])  # Those with an error profile and a length.

    def write(self, channel: ChannelBatch, time: RadioTime | None) -> list[Any]:
        """Return the value of each receive antenna's tag."""
        count, acons, values = channel.symbols, pmt.acons, []
        if renewed := channel.noise_variance is not self._sources[0] or channel.statistics is not self._sources[1]:
            self._sources, self._slow = (channel.noise_variance, channel.statistics), self._slow_entries(channel)
        # The keys are new, so `dict_add` need not look for them. A published method's profile is new with each batch.
        if renewed or channel.error_profile is not self._steady[0] or count != self._steady[1]:
            parts, symbols = zip(self._slow, to_vectors(channel.error_profile, "f4"), strict=True), pmt.from_long(count)
            steady = [acons(_SYMBOLS, symbols, acons(_ERROR_PROFILE, profile, slow)) for slow, profile in parts]
            self._steady = channel.error_profile, count, steady
        stamp = None if time is None else to_pmt(time)
        arrays = map(to_vectors, (channel.rows, channel.weights, channel.error_scale), ("c8", "c8", "f4"))
        for value, rows, weights, scale in zip(self._steady[2], *arrays, strict=True):
            value = acons(_ERROR_SCALE, scale, value if stamp is None else acons(_TIME, stamp, value))
            values.append(acons(_ROWS, rows, acons(_WEIGHTS, weights, value)))
        if self._remember:
            self._recent.append(_Written(values, channel, count))
            self._remembered += count
            while self._remembered - self._recent[0].symbols >= self._remember:
                self._remembered -= self._recent.popleft().symbols
        return values

    @staticmethod
    def _slow_entries(channel: ChannelBatch) -> list[Any]:
        antennas, transmitters = channel.rows.shape[:2]
        common = to_pmt({"version": VERSION, "transmitters": transmitters})
        statistics = [None] * antennas if channel.statistics is None else _write_statistics(channel.statistics)
        return [
            with_entries(
                common,
                {
                    "statistics": statistics[antenna],
                    "noise_variance": to_vector(channel.noise_variance[antenna], "f4"),
                },
            )
            for antenna in range(antennas)
        ]


def _write_statistics(statistics: ChannelStatistics) -> list[Any]:
    shared = {name: np.asarray(getattr(statistics, name)) for name in _SHARED_ARRAYS}
    spreads = {"delay_spread": float(statistics.delay_spread), "doppler_spread": float(statistics.doppler_spread)}
    common = to_pmt({**shared, **spreads, "sparse": bool(statistics.sparse)})
    return [
        with_entries(common, {"signal_power": float(signal), "noise_variance": float(noise)})
        for signal, noise in zip(statistics.signal_power, statistics.noise_variance, strict=True)
    ]


def _read_statistics(values: Sequence[Any]) -> ChannelStatistics:
    fields: dict[str, Any] = {name: from_vector(entry(values[0], name)).copy() for name in _SHARED_ARRAYS}
    fields |= {name: scalar(values[0], name) for name in ("sparse", "delay_spread", "doppler_spread")}
    fields |= {name: np.array([scalar(own, name) for own in values]) for name in ("signal_power", "noise_variance")}
    return ChannelStatistics(**fields)


class CfrReader:
    """Reads tags, and hands out the same objects for the parts that have not changed, as a tracker does."""

    def __init__(self) -> None:
        self._kept: dict[str, tuple[list[Any], Any]] = {}

    def read(self, values: Sequence[Any], skips: Sequence[int], count: int, transmitters: int) -> ChannelBatch:
        """Return `count` symbols of the channel, starting `skips[rx]` symbols after the tag with `values[rx]`.

        Past the symbols that a tag describes, the response of its last one holds.
        """
        written = _Written.by_identity.get(id(values[0]))
        whole = written and count == written.symbols and not any(skips)
        if written and whole and list(map(id, values)) == list(map(id, written.values)):
            return written.channel
        return self.decode(values, skips, count, transmitters)

    def decode(self, values: Sequence[Any], skips: Sequence[int], count: int, transmitters: int) -> ChannelBatch:
        """As `read`, always from the tags' own contents."""
        tags = [to_pmt({"rows": value}) if pmt.is_uniform_vector(value) else value for value in values]
        transmitters = scalar(tags[0], "transmitters", transmitters)
        parts = [_moving_parts(tag, transmitters, skip, count) for tag, skip in zip(tags, skips, strict=True)]
        rows, weights, error_scale = (_stacked(arrays) for arrays in zip(*parts, strict=True))
        antennas, _, _, fft_len = rows.shape

        def floats(name: str, shape: tuple[int, ...]) -> np.ndarray | None:
            return self._keep(
                name, tags, lambda found: np.array([_shaped(each, name, shape) for each in found], np.float32)
            )

        error_profile, noise = floats("error_profile", (transmitters, fft_len)), floats("noise_variance", (fft_len,))
        if error_profile is None:
            error_profile = np.zeros((antennas, transmitters, fft_len), np.float32)
        if noise is None:
            noise = np.full((antennas, fft_len), _mean_power(rows) / ASSUMED_SNR, np.float32)
        statistics = self._keep("statistics", tags, _read_statistics)
        return ChannelBatch(rows, weights, error_profile, error_scale, noise, statistics)

    def _keep(self, name: str, tags: Sequence[Any], convert: Callable[[list[Any]], Any]) -> Any:
        found = [entry(tag, name) for tag in tags]
        if any(each is None for each in found):
            return None
        kept = self._kept.get(name)
        if kept is None or not all(map(pmt.eq, found, kept[0])):
            kept = self._kept[name] = found, convert(found)
        return kept[1]


def _moving_parts(tag: Any, transmitters: int, skip: int, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return one antenna's rows[tx, row, fft_len], weights[tx, symbol, row] and error_scale[tx, symbol]."""
    symbols, weights, scale = symbols_in(tag) or 1, entry(tag, "weights"), entry(tag, "error_scale")
    if weights is None:  # A row for each symbol.
        weights = np.tile(np.eye(symbols, dtype=np.complex64), (transmitters, 1, 1))
    else:
        weights = _shaped(weights, "weights", (transmitters, symbols, -1))
    rows = _shaped(entry(tag, "rows"), "rows", (transmitters, weights.shape[2], -1))
    shape = transmitters, symbols
    scale = np.ones(shape, np.float32) if scale is None else _shaped(scale, "error_scale", shape)
    if skip or count != symbols:
        chosen = np.minimum(skip + np.arange(count), symbols - 1)
        weights, scale = weights[:, chosen], scale[:, chosen]
    return rows.astype("c8", copy=False), weights.astype("c8", copy=False), scale.astype("f4", copy=False)


def _shaped(vector: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    if vector is None:
        raise ValueError(f"a `cfr` tag has no `{name}`")
    values = from_vector(vector)
    try:
        return values.reshape(shape)
    except ValueError:
        sizes = ", ".join("any" if size < 0 else str(size) for size in shape)
        raise ValueError(f"`{name}` of a `cfr` tag has {len(values)} values, which is not [{sizes}]") from None


def _stacked(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Stack the antennas' arrays, with zeros for those that have fewer rows."""
    if all(array.shape == arrays[0].shape for array in arrays):
        return np.array(arrays)
    shape = np.max([array.shape for array in arrays], axis=0)
    return np.array([np.pad(array, [(0, short) for short in shape - array.shape]) for array in arrays])


def _mean_power(rows: np.ndarray) -> float:
    powers = abs(rows[np.isfinite(rows) & (rows != 0)]).astype(float) ** 2
    return float(powers.mean()) if powers.size else 1.0
