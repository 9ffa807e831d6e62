"""Making legacy and HT-mixed frames, with one stream on each antenna."""

from collections.abc import Sequence

import numpy as np

from sparsechan.arrays import ComplexArray
from sparsechan.coding.crc import with_crc32
from sparsechan.standards.wifi.coding import BASE_MBPS, RATES, SCHEMES, SHORT_SYMBOL_US, SYMBOL_US, ht_rate, scramble
from sparsechan.standards.wifi.headers import HEAD_SYMBOLS
from sparsechan.standards.wifi.layout import (
    FFT_LEN,
    HT_SETTLING,
    SCRAMBLER,
    TRAINING_SYMBOLS,
    Mode,
    mode_of,
    shared_mode,
)
from sparsechan.standards.wifi.mac import aggregate
from sparsechan.standards.wifi.signals import HT_SIG, SIGNAL, packed, second_points, signal_points
from sparsechan.waveform import Waveform

SIMULATED_BYTES = 200
# A data frame between two locally administered addresses, and the LLC header of an experimental EtherType.
SIMULATED_HEADER = bytes.fromhex("0800 0000 020000000002 020000000001 020000000001 0000 aaaa03000000 88b5")
# Each antenna's cyclic shift up to the end of the headers, in samples of one channel, by the number of antennas.
LEGACY_SHIFTS = {1: [0], 2: [0, -4], 3: [0, -2, -4], 4: [0, -1, -2, -3]}
BYTES_PER_SYMBOL = 3  # At the base rate, by which an HT frame tells older stations how long it lasts.


def encode(waveform: Waveform, content: bytes | Sequence[bytes], scheme: int, phase: int = 0) -> ComplexArray:
    """Return the grid[tx, symbol, fft_len] that sends a frame with its FCS, or in HT a list of them as an aggregate.

    `scheme` is a legacy frame's Mbit/s, or HT's MCS for one stream. The scrambler starts at `phase` of its cycle.
    """
    mode = mode_of(waveform)
    if mode.format == "vht" or mode.is_cropped or mode.extension:
        raise ValueError("wifi sends only legacy and ht frames that fit its bandwidth, without extension streams")
    data = content if isinstance(content, bytes) else aggregate(content)
    if mode.format == "legacy":
        grid = _legacy(mode, scheme, len(data), RATES[scheme].symbols(len(data)))
        grid[:, HEAD_SYMBOLS:, mode.data_columns] = RATES[scheme].modulate(scramble(data, phase))[:, :, None]
        return grid * mode.rotation
    mcs, is_short, start = scheme + len(SCHEMES) * (mode.streams - 1), mode.guard == "short", waveform.training_symbols
    points = ht_rate(mcs, mode.channels).modulate(scramble(data, phase))
    rows = np.r_[:start, start + np.arange(points.shape[1]) % (mode.pilots.shape[1] - start)]
    grid = mode.pilots[:, rows]
    grid[:, start:, mode.data_columns] = points[:, :, None]

    older = shared_mode(mode.bandwidth, "legacy", 1, "long", mode.channels, mode.side, 0)
    lasting = start - HEAD_SYMBOLS + int(np.ceil(round(points.shape[1] * (SHORT_SYMBOL_US / SYMBOL_US) ** is_short, 6)))
    head = _legacy(older, BASE_MBPS, BYTES_PER_SYMBOL * (lasting - 1), 2)
    word = packed(
        HT_SIG, mcs=mcs, wide=mode.channels - 1, length=len(data), smoothing=1, not_sounding=1, reserved=1,
        aggregate=data is not content, short=is_short,
    )  # fmt: skip
    head[0, HEAD_SYMBOLS:][:, older.data_columns] = 1j * second_points(int(word))[:, None]
    grid *= (len(older.waveform.carriers) / len(waveform.carriers)) ** 0.5  # Every field has the same power.
    grid[:, HT_SETTLING - 1] = head[0, 0]
    grid *= mode.shifts[:, None]
    columns = np.arange(waveform.fft_len) - mode.centres.mean()
    shifts = np.exp(-2j * np.pi * np.outer(LEGACY_SHIFTS[mode.streams], columns) / FFT_LEN)
    grid[:, : HT_SETTLING - 1] = head * shifts[:, None]
    return grid * mode.rotation / np.float32(mode.streams**0.5)


def frame_grid(waveform: Waveform, number: int, rng: np.random.Generator) -> ComplexArray:
    """A data frame of random bytes, at each of the rates in turn."""
    frame = with_crc32(SIMULATED_HEADER + rng.bytes(SIMULATED_BYTES))
    schemes = list(RATES) if mode_of(waveform).format == "legacy" else range(len(SCHEMES))
    return encode(waveform, frame, schemes[number % len(schemes)], int(rng.integers(len(SCRAMBLER))))


def _legacy(mode: Mode, mbps: int, length: int, symbols: int) -> ComplexArray:
    """The training, the SIGNAL field, and the pilots of so many `symbols` after it."""
    if length >> SIGNAL["length"][1]:
        raise ValueError(f"the frame is too long: SIGNAL would have to announce {length} bytes at {mbps} Mbit/s")
    grid = mode.pilots.take(mode.waveform.rows(np.arange(HEAD_SYMBOLS + symbols)), axis=1)
    grid[0, TRAINING_SYMBOLS, mode.data_columns] = signal_points(np.array([mbps]), np.array([length]))
    return grid
