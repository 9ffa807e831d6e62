"""Reading a frame's headers: its generation, its length, and the waveform of what follows them."""

import numpy as np

from sparsechan.arrays import BoolArray, ComplexArray, IntArray
from sparsechan.estimation.bursts.training import TrainingFit, TrainingLayout
from sparsechan.standards.bursts import HEADER_FIELDS, HeaderReader, Headers
from sparsechan.standards.wifi.coding import BASE_MBPS, RATES, SCHEMES, SERVICE_BYTES, TAIL_BITS, ht_rate
from sparsechan.standards.wifi.layout import (
    DATA_CARRIERS,
    FFT_LEN,
    FORMATS,
    HT_SETTLING,
    MIDDLE,
    SHORT_SYMBOLS,
    SIDES,
    TRAINING_SYMBOLS,
    checked_mode,
    shared_mode,
    training_codes,
)
from sparsechan.standards.wifi.signals import HT_SIG, VHT_SIG_A, read_second, read_signal, signal_points, unpacked
from sparsechan.waveform import Waveform

GENERATIONS = ("unknown", "legacy", "ht", "vht", "he", "eht")
UNKNOWN, LEGACY, HT, VHT, HE, EHT = range(len(GENERATIONS))
# Why a payload is not decoded.
REASONS = (
    None, "vht", "he", "eht", "sounding", "too wide", "ldpc", "stbc", "rare mcs", "extension streams",
    "too few antennas",
)  # fmt: skip
# `mbps` and `length` are SIGNAL's, until HT-SIG gives a length. `streams` is 0 without that field or VHT-SIG-A.
RECORD = np.dtype(
    [*HEADER_FIELDS, ("length", np.int32), ("mcs", np.int8), ("short", bool), ("aggregate", bool)]
    + [(name, np.uint8) for name in ("generation", "mbps", "streams", "channels", "extension", "side", "reason")]
)
HEAD_SYMBOLS = TRAINING_SYMBOLS + 1  # Up to the SIGNAL field.
REPEATED_SIGNAL = 0.75  # Random data agree this well with the SIGNAL field once in ten million frames.
EQUAL_SCHEMES = 4 * len(SCHEMES)  # Later ones modulate their streams unequally, or send one stream twice.
HT_STREAMS = np.repeat([1, 2, 3, 4, 1, 2, 3, 4, 0], [8, 8, 8, 8, 1, 6, 14, 24, 51])  # By MCS; the last are reserved.
SINGLE_USER_GROUPS = (0, 63)
LONGEST_FRAME = 1530  # In symbols: the 5.484 ms that SIGNAL can announce, with the short guard interval.
# A frame is in both channels if the weaker has this share of the other's power, and this SNR summed over subcarriers.
BOTH_SHARE, BOTH_SNR = 0.02, 15

_LEGACY_BITS = np.ones(max(RATES) + 1, int)
_LEGACY_BITS[list(RATES)] = [rate.bits for rate in RATES.values()]
_LONG_SYMBOLS = np.array([training_codes(streams).shape[1] for streams in range(FORMATS["vht"][0] + 1)])


class WifiReader(HeaderReader):
    """In 40 MHz the two channels hold the same header, or only one does, so they are read as further antennas."""

    examined, record = 3, RECORD

    def __init__(self, waveform: Waveform, antennas: int) -> None:
        whole = self._whole = checked_mode(bandwidth=waveform.sample_rate)
        super().__init__(TrainingLayout(checked_mode(bandwidth=whole.bandwidth / whole.scale).waveform, SHORT_SYMBOLS))
        self._antennas, self.preamble, self.waveforms = antennas, whole.waveform, [whole.waveform]
        self._kinds = {(LEGACY, 1, 0, whole.scale, 0, 0): 0}
        if whole.scale > 1:
            self.rotation = whole.rotation
            self.preamble = Waveform(
                pilots=whole.pilots * whole.rotation, sample_rate=whole.bandwidth, prefixes=whole.waveform.prefixes,
                carriers=whole.waveform.carriers, training_symbols=TRAINING_SYMBOLS, burst=True,
                delay_window=whole.waveform.delay_window,
            )  # fmt: skip

    def read(self, heads: ComplexArray) -> Headers:
        bursts, antennas, symbols, size = heads.shape
        channels = heads.reshape(bursts, antennas, symbols, size // FFT_LEN, FFT_LEN).swapaxes(2, 3)
        return super().read(channels.reshape(bursts, -1, symbols, FFT_LEN))

    def read_matched(self, matched: ComplexArray, fit: TrainingFit) -> Headers:
        headers, data = np.zeros(len(matched), RECORD), matched.take(MIDDLE + DATA_CARRIERS, axis=2)
        mbps, lengths = headers["mbps"], headers["length"] = read_signal(data[:, 0].real)
        symbols = HEAD_SYMBOLS - (-(8 * (SERVICE_BYTES + lengths) + TAIL_BITS) // _LEGACY_BITS[mbps])
        headers["on_air"], headers["count"] = np.where(mbps, symbols, 0), np.where(mbps, symbols, HEAD_SYMBOLS)
        headers["generation"], headers["whole"], headers["channels"] = np.where(mbps, LEGACY, UNKNOWN), mbps > 0, 1
        if self._whole.scale > 1:
            self._place(headers, fit)
        headers["kind"] = headers["fallback"]
        # Later generations pose as 6 Mbit/s frames, and show what they are in the next two symbols.
        if len(slow := np.flatnonzero((mbps == BASE_MBPS) & (symbols >= self.head))):
            headers[slow] = self._read_later(headers[slow], data[slow, 1:])
        return headers

    def _place(self, headers: Headers, fit: TrainingFit) -> None:
        """Find the stronger channel, and whether the frame is in both."""
        powers = np.square(abs(fit.gains), dtype=float).sum(axis=(2, 3)).reshape(len(headers), -1, len(SIDES))
        noise = fit.noise.reshape(powers.shape)
        snrs, levels = (powers / noise).sum(axis=1), (powers / noise.mean(axis=2, keepdims=True)).sum(axis=1)
        both = (levels.min(axis=1) > BOTH_SHARE * levels.max(axis=1)) & (snrs.min(axis=1) > BOTH_SNR)
        headers["side"], headers["channels"] = levels.argmax(axis=1), 1 + both
        kinds = [self._kind(LEGACY, 1, 0, 1, 0, side) for side in range(len(SIDES))]
        headers["fallback"] = np.where(both, 0, np.take(kinds, headers["side"]))

    def _read_later(self, headers: Headers, data: ComplexArray) -> Headers:
        first, second, lengths = data[:, 0], data[:, 1], headers["length"]
        repeats = np.mean(np.sign(first.real) * signal_points(headers["mbps"], lengths).real, axis=1) > REPEATED_SIGNAL
        rotated = np.where(_is_rotated(second), np.where(_is_rotated(first), HT, VHT), LEGACY)
        generations = headers["generation"] = np.where(repeats, np.where(lengths % 3, HE, EHT), rotated)
        headers["whole"], headers["reason"] = generations == LEGACY, np.maximum(generations - HT, 0)
        headers["count"][generations != LEGACY] = self.head
        for generation, read in ((HT, self._read_ht), (VHT, self._read_vht)):
            if len(own := np.flatnonzero(generations == generation)):
                ratios = np.stack([first[own].imag if generation == HT else first[own].real, second[own].imag], axis=1)
                words, passed = read_second(ratios)
                told, valid = read(headers[own], words)
                headers[own[passed & valid]] = self._found(told[passed & valid])
        return headers

    def _read_ht(self, headers: Headers, words: IntArray) -> tuple[Headers, BoolArray]:
        said = unpacked(HT_SIG, words)
        for name in ("mcs", "length", "short", "aggregate", "extension"):
            headers[name] = said[name]
        mcs, spatial = said["mcs"], HT_STREAMS[said["mcs"]]
        headers["streams"], headers["channels"] = spatial + said["stbc"], 1 + said["wide"]
        headers["steered"] = said["smoothing"] == 0
        obstacles = {
            "sounding": said["length"] == 0,
            "too wide": headers["channels"] > self._whole.scale,
            "ldpc": said["ldpc"] > 0,
            "stbc": said["stbc"] > 0,
            "rare mcs": mcs >= EQUAL_SCHEMES,
            "extension streams": said["extension"] > 0,
            "too few antennas": spatial > self._antennas,
        }
        headers["reason"] = np.select(list(obstacles.values()), list(map(REASONS.index, obstacles)))
        headers["whole"] = headers["reason"] == 0
        rates = zip(*(headers[name][headers["whole"]].tolist() for name in ("mcs", "channels", "length")), strict=True)
        headers["count"] = 0
        headers["count"][headers["whole"]] = [ht_rate(*rate).symbols(length) for *rate, length in rates]
        fits = headers["streams"] + said["extension"] <= FORMATS["ht"][0]
        return headers, (spatial > 0) & fits & (headers["count"] <= LONGEST_FRAME)

    def _read_vht(self, headers: Headers, words: IntArray) -> tuple[Headers, BoolArray]:
        said = unpacked(VHT_SIG_A, words)
        alone = np.isin(said["group"], SINGLE_USER_GROUPS)
        streams = said["streams"] + np.where(alone, 1, said["second"] + said["third"] + said["fourth"])
        headers["streams"], headers["channels"], headers["short"] = streams, 1 << said["wide"], said["short"]
        headers["mcs"], headers["steered"] = np.where(alone, said["mcs"], -1), ~alone | (said["beamformed"] > 0)
        headers["count"] = 0
        return headers, (streams > 0) & (streams <= FORMATS["vht"][0])

    def _found(self, headers: Headers) -> Headers:
        """Add the waveforms and their training to headers whose `count` is that of the data symbols."""
        streams, whole = headers["streams"], headers["whole"]
        headers["count"] += HT_SETTLING + _LONG_SYMBOLS[streams] + _LONG_SYMBOLS[headers["extension"]]
        # SIGNAL may announce more than a frame's own length, to keep the channel free for the answer.
        headers["on_air"] = np.where(whole, headers["count"], np.maximum(headers["on_air"], headers["count"]))
        placing = (headers[name] for name in ("channels", "extension", "side"))
        parts = headers["generation"], streams, headers["short"] & whole, *placing
        headers["kind"] = list(map(self._kind, *(part.tolist() for part in parts)))
        return headers

    def _kind(self, generation: int, streams: int, short: int, channels: int, extension: int, side: int) -> int:
        is_half = self._whole.scale > 1 and channels != self._whole.scale
        key = generation, streams, short, channels, extension, side * is_half
        if key not in self._kinds:
            own = GENERATIONS[generation], streams, "short" if short else "long", channels
            mode = shared_mode(self._whole.bandwidth, *own, SIDES[side] if is_half else None, extension)
            self._kinds[key] = len(self.waveforms)
            self.waveforms.append(mode.waveform)
        return self._kinds[key]


def _is_rotated(values: ComplexArray) -> BoolArray:
    """Whether each row of BPSK values lies on the imaginary axis."""
    return abs(values.imag).sum(axis=1) > abs(values.real).sum(axis=1)
