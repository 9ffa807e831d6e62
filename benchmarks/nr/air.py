"""An NR cell as a radio would record it, modulated by the formulas of TS 38.211, 5.3.1 and 5.4."""

from dataclasses import dataclass, field

import numpy as np
from scipy import fft

from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.impairments import complex_noise
from sparsechan.standards.nr.broadcast import Mib
from sparsechan.standards.nr.preset import block_grid

FIRST_SYMBOLS = {
    "A": [first + 14 * n for n in range(4) for first in (2, 8)],
    "B": [first + 28 * n for n in range(2) for first in (4, 8, 16, 20)],
    "C": [first + 14 * n for n in range(4) for first in (2, 8)],
}
UNIT_S = 1 / 30.72e6


@dataclass
class Cell:
    """`gains` are the beams' amplitudes by index. Their resource elements have unit power in a unitary FFT at a gain of
    one. `room` is how many blocks a half frame could hold, and `period` and `first` count half frames."""

    cell_id: int = 321
    case: str = "C"
    gains: dict[int, float] = field(default_factory=lambda: {0: 1.0})
    offset: float = 0.0
    room: int = 8
    period: int = 4
    first: int = 0
    profile: str | None = None
    doppler_hz: float = 0.0
    frequency: float = 3500.01e6
    loaded: bool = False  # Whether 20 resource blocks on each side of a block carry data.
    seed: int = 0

    @property
    def spacing(self) -> float:
        return 15e3 if self.case == "A" else 30e3

    def blocks(self, seconds: float) -> list[tuple[float, int, int]]:
        """When the prefix starts of each block that ends by then, its half frame and its index."""
        every = [
            (half * 5e-3 + self.body(FIRST_SYMBOLS[self.case][index]) - self.prefix, half, index)
            for half in range(self.first, int(seconds / 5e-3) + 1, self.period)
            for index in sorted(self.gains)
        ]
        return [own for own in every if own[0] + 4 * (self.prefix + 1 / self.spacing) < seconds]

    @property
    def prefix(self) -> float:
        return 144 * 15e3 / self.spacing * UNIT_S

    def body(self, symbol: int) -> float:
        """When that symbol of a half frame starts, after its prefix."""
        longer = symbol // round(7 * self.spacing / 15e3) + 1
        return (symbol + 1) * self.prefix + symbol / self.spacing + 16 * UNIT_S * longer

    def channel(self, index: int, antennas: int) -> FadingChannel:
        assert self.profile
        return FadingChannel(self.profile, 1, antennas, 30.72e6, self.doppler_hz, seed=8 * self.seed + index)

    def samples(self, rate: float, seconds: float, antennas: int = 1, clock_ppm: float = 0.0) -> np.ndarray:
        """Return [rx, time]. The receiver's clock is fast by `clock_ppm`."""
        received, rng = np.zeros((antennas, round(seconds * rate)), np.complex64), np.random.default_rng(self.seed)
        channels = {index: self.channel(index, antennas) for index in self.gains if self.profile}
        subcarriers = np.arange(-360, 360) if self.loaded else np.arange(-120, 120)
        for start, half, index in self.blocks(seconds):
            kind = index + 8 * (self.room == 4 and half % 2)
            grid = np.exp(0.5j * np.pi * (rng.integers(4, size=(4, len(subcarriers))) + 0.5))
            mib = Mib.of(half // 2, self.spacing, bool(half % 2))
            grid[:, abs(subcarriers + 0.5) < 120] = block_grid(self.cell_id, kind, mib)
            bodies = start + self.prefix + np.arange(4) * (self.prefix + 1 / self.spacing)
            grid = (grid * np.exp(-2j * np.pi * (self.frequency * (bodies % 1e-3) % 1))[:, None])[None]
            if self.profile:
                grid = grid * channels[index].response(bodies, subcarriers * self.spacing)[:, 0]
            for body, values in zip(bodies, self.gains[index] * grid.swapaxes(0, 1), strict=True):
                self._add(received, values, body, rate * (1 + clock_ppm / 1e6))
        return received

    def _add(self, received: np.ndarray, values: np.ndarray, body: float, rate: float) -> None:
        """Sum one symbol's subcarriers at the instants of the samples, by interpolating a finely sampled period."""
        first, stop = (int(np.ceil(edge * rate)) for edge in (body - self.prefix, body + 1 / self.spacing))
        times, width = np.arange(first, min(stop, received.shape[1])) / rate, values.shape[1]
        size = 32 * width
        fine = fft.ifft(np.roll(np.pad(values, ((0, 0), (0, size - width))), -width // 2, axis=1), norm="forward")
        whole, part = np.divmod((times - body) * self.spacing * size, 1)
        early, late = (fine.take(whole.astype(int) + step, axis=1, mode="wrap") for step in (0, 1))
        carrier = np.exp(2j * np.pi * self.offset * times) * np.sqrt(self.spacing / rate)
        received[:, first:stop] += (early + part * (late - early)) * carrier


def with_noise(samples: np.ndarray, snr_db: float, seed: int = 0) -> np.ndarray:
    """`snr_db` is that of a resource element at a gain of one."""
    return samples + complex_noise(np.random.default_rng(seed), samples.shape, 10 ** (-snr_db / 10))
