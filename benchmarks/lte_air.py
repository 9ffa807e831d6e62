"""Simulated LTE cells that share a carrier, each with its own SIB1, MBSFN subframes and slowly fading paths."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparsechan import Waveform, load_waveform
from sparsechan.arrays import ComplexArray, IntArray
from sparsechan.simulation.impairments import complex_noise
from sparsechan.simulation.transmitter import modulate
from sparsechan.standards.lte.cell import Cell
from sparsechan.standards.lte.control import Message
from sparsechan.standards.lte.frame import frame_grid
from sparsechan.standards.lte.grant import message_sizes
from sparsechan.standards.lte.sib1 import VERSIONS, Sib1, Sib1Channel

PATH_DELAYS_S, PATH_POWERS = np.array([0, 0.3e-6, 0.9e-6, 1.7e-6]), np.array([0.5, 0.25, 0.15, 0.1])
PERIOD_FRAMES = 16  # Each path turns up to twice in this long, and a whole number of times, so a signal can be looped.
DOPPLER_STEP_HZ = 100 / PERIOD_FRAMES
SIB1_BYTES, SIB1_BLOCKS = 18, 4  # The size has the index 2 in format 1A's second column.


def to_bits(*fields: tuple[int, int], length: int) -> IntArray:
    """Each value in so many bits, and then zeros."""
    text = "".join(f"{value:0{width}b}" for value, width in fields if width)
    return np.array(list(text.ljust(length, "0")), np.uint8)


def sib1_payload(cell_id: int) -> bytes:
    """Of the test network 001-01, in tracking area 7. The cell identity is 1000 + `cell_id`."""
    network = (1, 1), (0x001, 12), (0, 1), (0x01, 8), (1, 1)
    return np.packbits(
        to_bits((1, 2), (0, 7), *network, (7, 16), (1000 + cell_id, 28), length=8 * SIB1_BYTES)
    ).tobytes()


@dataclass(frozen=True)
class Station:
    """A cell at `level_db`, whose paths are `delay_s` late. Its `mbsfn` subframes hold only the control region."""

    cell: Cell
    level_db: float = 0.0
    delay_s: float = 0.0
    mbsfn: tuple[int, ...] = ()
    load: float = 1.0  # The share of resource blocks with data, outside subframe 0.

    def waveform(self, **settings: object) -> Waveform:
        names = "cell_id", "prb", "ports", "duplex", "prefix"
        return load_waveform("lte", **{name: getattr(self.cell, name) for name in names}, **settings)

    def sent(self, frames: int, rng: np.random.Generator, **settings: object) -> ComplexArray:
        """grid[port, symbol, fft_len]"""
        waveform, cell = self.waveform(**settings), self.cell
        channel, length, grids = Sib1Channel(cell, "normal", "1"), 2 * cell.slot_symbols, []
        for number in range(frames):
            grid = frame_grid(waveform, number, rng)
            for subframe in range(1, 10):
                rows = slice(subframe * length, (subframe + 1) * length)
                idle = waveform.columns[np.repeat(rng.random(len(waveform.columns) // 12) > self.load, 12)]
                grid[:, rows, idle] *= ~waveform.data[rows, idle]
                grid[:, rows.start + 2 : rows.stop] *= subframe not in self.mbsfn
            for rows_of, carriers, values in channel.elements(self._sib1(number)) if number % 2 == 0 else ():
                grid[:, rows_of, carriers + waveform.fft_len // 2] = values.T
            grids.append(grid)
        return np.concatenate(grids, axis=1)

    def through_paths(
        self, frames: int, antennas: int, seed: int, **settings: object
    ) -> tuple[ComplexArray, ComplexArray]:
        """received[rx, symbol, fft_len], and the response[rx, port, symbol, fft_len]"""
        rng, waveform = np.random.default_rng([seed, self.cell.cell_id]), self.waveform(**settings)
        sent = self.sent(frames, rng, **settings)
        phases = rng.random((antennas, self.cell.ports, 1, len(PATH_POWERS)))
        turns = np.outer(waveform.symbol_times(np.arange(sent.shape[1])), rng.integers(-2, 3, len(PATH_POWERS)))
        gains = np.sqrt(PATH_POWERS * 10 ** (self.level_db / 10)) * np.exp(
            2j * np.pi * (phases + DOPPLER_STEP_HZ * turns)
        )
        frequencies = (np.arange(waveform.fft_len) - waveform.fft_len // 2) * waveform.carrier_spacing
        ramps = np.exp(-2j * np.pi * np.outer(PATH_DELAYS_S + self.delay_s, frequencies))
        response = gains.astype(np.complex64) @ ramps.astype(np.complex64)
        return (response * sent).sum(axis=1), response

    def _sib1(self, number: int) -> Sib1:
        cell = self.cell
        range_bits, process_bits = (cell.prb * (cell.prb + 1) // 2 - 1).bit_length(), 3 + (cell.duplex == "TDD")
        blocks, version = (cell.prb * (SIB1_BLOCKS - 1), range_bits), (VERSIONS[number // 2 % 4], 2)
        bits = to_bits((2, 2), blocks, (2, 5), (0, process_bits + 1), version, (1, 2), length=message_sizes(cell)[0])
        return Sib1(sib1_payload(cell.cell_id), Message(3, 0, 4, bits), number)


def received_grid(
    stations: Sequence[Station], frames: int, antennas: int = 1, snr_db: float = 25.0, seed: int = 0, **settings: object
) -> tuple[ComplexArray, ComplexArray]:
    """What cells with aligned frames give together, and the first one's response. The SNR is that of one at 0 dB."""
    parts = [station.through_paths(frames, antennas, seed, **settings) for station in stations]
    noise = complex_noise(np.random.default_rng(seed), parts[0][0].shape, 10 ** (-snr_db / 10))
    return sum((received for received, _ in parts), noise), parts[0][1]


def received_samples(
    stations: Sequence[Station], frames: int, antennas: int = 1, snr_db: float = 25.0, seed: int = 0, **settings: object
) -> ComplexArray:
    """Likewise, as samples[rx, time]."""
    received, _ = received_grid(stations, frames, antennas, snr_db, seed, **settings)
    one_port = load_waveform("lte", **{**stations[0].waveform(**settings).parameters, "ports": 1})
    return np.concatenate([modulate(own[None], one_port) for own in received])
