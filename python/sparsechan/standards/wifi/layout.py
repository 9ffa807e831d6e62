"""The training, pilots and subcarriers of 802.11's OFDM physical layers: a and g, n (HT) and ac (VHT)."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from sparsechan.arrays import ComplexArray, IntArray
from sparsechan.checks import one_of, quantity, whole_number
from sparsechan.waveform import Waveform

FFT_LEN, PREFIX, MIDDLE = 64, 16, 32  # Of one channel, which is 20 MHz wide on the full clock.
CHANNEL_HZ, BANDWIDTHS = 20e6, (20e6, 10e6, 5e6, 40e6)
SHORT_SYMBOLS, TRAINING_SYMBOLS = 2, 4
HT_SETTLING = 8  # The legacy training, three symbols of header, and the second short training.
PILOT_CARRIERS = np.array([-21, -7, 7, 21])
CARRIERS = np.r_[-26:0, 1:27]
DATA_CARRIERS = np.setdiff1d(CARRIERS, PILOT_CARRIERS)
# Each format's most streams, and its widths in channels.
FORMATS = {"legacy": (1, (1, 2)), "ht": (4, (1, 2)), "vht": (8, (1, 2, 4, 8))}
SIDES = ("lower", "upper")
# Each stream's cyclic shift from the second short training on, in samples of one channel.
SHIFTS = np.array([0, -8, -4, -12, -7, -13, -2, -15])


def _signs(text: str) -> IntArray:
    return np.array(["-0+".index(sign) - 1 for sign in text])


_SHORT_SIGNS = "+-+--+" + "--++++"  # On every fourth subcarrier.
_LEFT, _RIGHT = "++--++-+-++++++--++-+-++++", "+--++-+-+-----++--+-+-++++"
# The long training, centred on DC: legacy, and HT's for one and for two channels.
_LONG = _signs(f"{_LEFT}0{_RIGHT}")
_HT_LONG = {1: _signs(f"++{_LEFT}0{_RIGHT}--"), 2: _signs(f"{_LEFT}+{_RIGHT}---+000-++-{_LEFT}+{_RIGHT}")}
_WIDE_PILOT_CARRIERS = np.array([-53, -25, -11, 11, 25, 53])
# Each stream's pilots in the first data symbol, by channels and streams. They move down one place in each symbol.
_HT_PILOTS = {
    1: ("+++-", "++-- +--+", "++-- +-+- -++-", "+++- ++-+ +-++ -+++"),
    2: ("+++--+", "++---- +++-++", "++---- +++-++ +-+--+", "++---- +++-++ +-+--+ -+++-+"),
}
HT_FIRST_POLARITY = 3  # The three header symbols have had theirs.


def _scrambler_cycle() -> list[int]:
    bits = [1] * 7
    for _ in range(127):
        bits.append(bits[-7] ^ bits[-4])
    return bits[7:]


# x^7 + x^4 + 1 from the state of all ones. It also sets the pilots' sign in each symbol after the training.
SCRAMBLER = np.array(_scrambler_cycle(), np.uint8)
PILOT_VALUES = np.outer(1 - 2.0 * SCRAMBLER, [1, 1, 1, -1])


def training_codes(streams: int) -> ComplexArray:
    """The matrix P: each stream's factor in each symbol of the long training, as [stream, symbol]."""
    four = np.array([np.roll([1, -1, 1, 1], stream) for stream in range(4)])
    count = streams + streams % 2 * (streams > 1)
    if count == 6:
        return (np.exp(-2j * np.pi * np.outer(range(6), range(6)) / 6) * [1, -1, 1, 1, 1, -1])[:streams]
    return np.block([[four, four], [four, -four]])[:streams, :count]


@dataclass(frozen=True)
class Mode:
    """One kind of frame, as a receiver of that `bandwidth` sees it. The fields are the settings of `wifi`."""

    bandwidth: float
    format: str
    streams: int
    guard: str
    channels: int  # The frame's width.
    side: str | None
    extension: int

    @property
    def scale(self) -> int:
        """How many channels the receiver covers."""
        return 2 if self.bandwidth > CHANNEL_HZ else 1

    @property
    def centres(self) -> IntArray:
        """The middle column of each channel that holds the frame."""
        return MIDDLE + FFT_LEN * (np.arange(self.scale) if self.side is None else np.array([SIDES.index(self.side)]))

    @property
    def is_cropped(self) -> bool:
        """Whether only one channel of a wider frame is seen."""
        return self.channels > len(self.centres)

    @property
    def settling(self) -> int:
        return SHORT_SYMBOLS if self.format == "legacy" else HT_SETTLING

    @property
    def rotation(self) -> ComplexArray:
        """The upper channel of two is sent a quarter turn on. Waveforms and channel estimates leave that out."""
        return np.repeat(np.array([1, 1j], np.complex64)[: self.scale], FFT_LEN)

    @cached_property
    def long_training(self) -> IntArray:
        """On each column. Every channel of a wider frame has the legacy sequence, but for a common phase."""
        signs = np.zeros(self.scale * FFT_LEN, int)
        is_own = self.format != "legacy" and not self.is_cropped
        for centre in [self.centres.sum() // self.channels] if is_own else self.centres:
            own = _HT_LONG[self.channels] if is_own else _LONG
            signs[centre - len(own) // 2 :][: len(own)] = own
        return signs

    @cached_property
    def pilot_columns(self) -> IntArray:
        if self.format != "legacy" and len(self.centres) > 1:
            return FFT_LEN + _WIDE_PILOT_CARRIERS
        return np.add.outer(self.centres, PILOT_CARRIERS).ravel()

    @cached_property
    def data_columns(self) -> IntArray:
        """As [copy, subcarrier]: a legacy frame on two channels sends the same on both."""
        columns = np.setdiff1d(np.flatnonzero(self.long_training), self.pilot_columns)
        return columns.reshape(len(self.centres) if self.format == "legacy" else 1, -1)

    @cached_property
    def shifts(self) -> ComplexArray:
        """Each stream's cyclic shift, as phases[tx, fft_len]."""
        delays, columns = np.r_[SHIFTS[: self.streams], SHIFTS[: self.extension]], np.arange(self.scale * FFT_LEN)
        return np.exp(-2j * np.pi * np.outer(delays, columns - self.centres.mean()) / FFT_LEN).astype(np.complex64)

    @cached_property
    def pilots(self) -> ComplexArray:
        """As [tx, symbol, fft_len]: the training, and then one period of the data symbols."""
        if self.format == "legacy":
            grid = np.zeros((1, TRAINING_SYMBOLS + len(PILOT_VALUES), self.scale * FFT_LEN), np.complex64)
            combs = np.add.outer(self.centres, CARRIERS[CARRIERS % 4 == 0])
            grid[0, :SHORT_SYMBOLS, combs] = _signs(_SHORT_SIGNS)[:, None] * (1 + 1j) * (13 / 6) ** 0.5
            grid[0, SHORT_SYMBOLS:TRAINING_SYMBOLS] = self.long_training
            grid[0, TRAINING_SYMBOLS:, self.pilot_columns] = np.tile(PILOT_VALUES, len(self.centres)).T
            return grid
        count = len(self.pilot_columns)
        symbols, (streams, _, size) = np.arange(count * len(SCRAMBLER) * self._has_payload), self._training.shape
        data = np.zeros((streams, max(len(symbols), 1), size), np.complex64)
        if self._has_payload:
            first = np.array([_signs(own) for own in _HT_PILOTS[self.channels][self.streams - 1].split()])
            polarity = PILOT_VALUES[(symbols + HT_FIRST_POLARITY) % len(SCRAMBLER), :1]
            data[..., self.pilot_columns] = first[:, (symbols[:, None] + np.arange(count)) % count] * polarity
        return np.hstack([self._training, data])

    @cached_property
    def waveform(self) -> Waveform:
        """That of HT and VHT has only the training that follows the header. `pilots` has those of the data too."""
        size, prefix, grid, data = self.scale * FFT_LEN, self.scale * PREFIX, self.pilots, None
        if self.format != "legacy":
            grid = np.pad(self._training, ((0, 0), (0, 1), (0, 0)))
            data = np.zeros(grid.shape[1:], bool)
            data[-1, self.data_columns] = self._has_payload
        prefixes = [prefix, prefix, 2 * prefix, 0] + [prefix] * (grid.shape[1] - TRAINING_SYMBOLS)
        prefixes[-1] //= 2 if self.guard == "short" else 1
        return Waveform(
            name="wifi", standard="wifi", parameters=self._settings(), sample_rate=self.bandwidth, pilots=grid,
            carriers=np.flatnonzero(self.long_training) - size // 2, prefixes=prefixes, data=data, burst=True,
            training_symbols=TRAINING_SYMBOLS if data is None else grid.shape[1] - 1,
            delay_window=(-prefix / 2 / self.bandwidth, prefix / self.bandwidth),
        )  # fmt: skip

    @property
    def _has_payload(self) -> bool:
        return self.format == "ht" and not (self.is_cropped or self.extension)

    @cached_property
    def _training(self) -> ComplexArray:
        own, extra = training_codes(self.streams), training_codes(self.extension)
        codes = np.zeros((len(own) + len(extra), HT_SETTLING + own.shape[1] + extra.shape[1]), np.complex64)
        codes[: len(own), HT_SETTLING:][:, : own.shape[1]] = own
        codes[len(own) :, HT_SETTLING + own.shape[1] :] = extra
        grid = codes[..., None] * self.long_training.astype(np.float32)
        if self.format == "vht" and self.streams > 1:  # There all streams send the same, which cannot tell them apart.
            grid[..., self.pilot_columns] = 0
        return grid

    def _settings(self) -> dict[str, Any]:
        width = None if self.channels == self.scale else self.channels * min(self.bandwidth, CHANNEL_HZ)
        own = {name: getattr(self, name) for name in ("format", "streams", "guard", "side", "extension")}
        chosen = {name: value for name, value in own.items() if value not in ("legacy", "long", None, 0)}
        if self.streams == 1:
            del chosen["streams"]
        return {"bandwidth": self.bandwidth, **chosen, **({"width": width} if width else {})}


shared_mode = cache(Mode)  # Equal modes are then one object, and so are their waveforms.


def checked_mode(
    *, bandwidth: float = CHANNEL_HZ, format: str | None = None, streams: int = 1, guard: str = "long",
    width: float | None = None, side: str | None = None, extension: int = 0,
) -> Mode:  # fmt: skip
    rate = quantity("bandwidth", bandwidth, "Hz")
    if rate not in BANDWIDTHS:
        raise ValueError(f"bandwidth must be 40, 20, 10 or 5 MHz, not {rate:g} Hz")
    is_plain = (streams, one_of("guard", guard, ("long", "short")), extension) == (1, "long", 0)
    format = one_of("format", format or ("legacy" if is_plain else "ht"), FORMATS)
    if format == "legacy" and not is_plain:
        raise ValueError("legacy frames have one stream and the long guard interval; set format to ht")
    (most, widths), channel = FORMATS[format], min(rate, CHANNEL_HZ)
    streams = whole_number(f"the streams of {format}", streams, 1, most)
    extension = whole_number("extension", extension, 0, most - streams if format == "ht" else 0)
    channels = (channel if side else rate) / channel if width is None else quantity("width", width, "Hz") / channel
    if channels not in widths:
        allowed = " or ".join(f"{each * channel / 1e6:g}" for each in widths)
        raise ValueError(f"the width of {format} must be {allowed} MHz, not {channels * channel:g} Hz")
    if (side is not None) != (rate > channel and channels * channel != rate):
        raise ValueError(
            "side is for a frame of another width in a bandwidth of 40 MHz, which needs it: lower or upper"
        )
    side = None if side is None else one_of("side", side, SIDES)
    return shared_mode(rate, format, streams, guard, int(channels), side, extension)


def wifi(
    *, bandwidth: float = CHANNEL_HZ, format: str | None = None, streams: int = 1, guard: str = "long",
    width: float | None = None, side: str | None = None, extension: int = 0,
) -> Waveform:  # fmt: skip
    """802.11a/g/n. A `bandwidth` of 10 or 5 MHz is the same signal on a slower clock, as in 802.11p.

    The other settings describe one kind of frame: what a transmitter sends, or what a receiver found in a header.
    A receiver takes all kinds, and its blocks have ports for so many `streams`.
    """
    return checked_mode(**locals()).waveform


def mode_of(waveform: Waveform) -> Mode:
    return checked_mode(**waveform.parameters)


def rate_settings(sample_rate: float, chosen: dict[str, Any]) -> dict[str, Any]:
    """The widest single channel whose subcarriers fit in a recording."""
    fitting = [
        each for each in BANDWIDTHS if each * (len(CARRIERS) + 1) / FFT_LEN <= sample_rate and each <= CHANNEL_HZ
    ]
    return {"bandwidth": max(fitting, default=CHANNEL_HZ), **chosen}


def rival_settings(sample_rate: float, chosen: dict[str, Any]) -> list[dict[str, Any]]:
    """A recording that is wide enough may be centred on a pair of channels."""
    fits = sample_rate >= len(_HT_LONG[2]) * CHANNEL_HZ / FFT_LEN
    return [{**chosen, "bandwidth": 2 * CHANNEL_HZ}] if fits and "bandwidth" not in chosen else []
