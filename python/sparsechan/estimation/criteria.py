"""Checks of whether a channel and its pilots suit sparse estimation, after Barbotin and Vetterli, and Gao et al.

Each returns a `Criterion`, which is true if it holds and prints as one line. Units are seconds, hertz and metres, and a
delay spread is the time from the first path to the last.
"""

from dataclasses import dataclass
from typing import Any

from sparsechan.checks import quantity, real_number, whole_number

__all__ = [
    "Criterion",
    "common_support",
    "narrow_clusters",
    "pilot_count",
    "pilot_interval",
    "pilot_spacing",
    "sparsity",
]

SPEED_OF_LIGHT = 299_792_458.0
LARGEST = 1 << 24


@dataclass(frozen=True)
class Criterion:
    """It holds if `value`, which is the `quantity` named, is at most `limit`."""

    name: str
    quantity: str
    value: float
    limit: float

    def __bool__(self) -> bool:
        return bool(self.value <= self.limit * (1 + 1e-9))

    def __str__(self) -> str:
        verdict = "holds" if self else "fails"
        return f"{self.name} {verdict}: {self.quantity} {self.value:.3g}, limit {self.limit:.3g}"


def sparsity(paths: int, delay_spread: float, bandwidth: float) -> Criterion:
    """Paths must come an order of magnitude more rarely than samples."""
    samples = _above_zero("delay_spread", delay_spread, "s") * _above_zero("bandwidth", bandwidth, "Hz")
    return Criterion("sparsity", "paths per sample of delay", whole_number("paths", paths, 1, LARGEST) / samples, 0.1)


def narrow_clusters(cluster_width: float, bandwidth: float) -> Criterion:
    """A cluster of reflections acts as one path if it spans a fraction of a sample, here taken as half."""
    samples = _above_zero("cluster_width", cluster_width, "s") * _above_zero("bandwidth", bandwidth, "Hz")
    return Criterion("narrow clusters", "samples per cluster", samples, 0.5)


def common_support(aperture: float, bandwidth: float) -> Criterion:
    """Antennas at most `aperture` apart share their delays if that is well below c / (2 · bandwidth).

    The limit is half of that, which the paper's own array just meets.
    """
    limit = SPEED_OF_LIGHT / (4 * _above_zero("bandwidth", bandwidth, "Hz"))
    return Criterion("common support", "metres between antennas", real_number("aperture", aperture, 0, 1e6), limit)


def pilot_spacing(step: float, carrier_spacing: float, delay_spread: float) -> Criterion:
    """Pilots `step` carriers apart must sample the response at its Nyquist rate."""
    turns = _above_zero("carrier_spacing", carrier_spacing, "Hz") * _above_zero("delay_spread", delay_spread, "s")
    return Criterion("pilot spacing", "carriers between pilots", real_number("step", step, 1, LARGEST), 1 / turns)


def pilot_interval(interval: float, doppler: float) -> Criterion:
    """Pilots `interval` seconds apart must sample fading with that largest Doppler shift at its Nyquist rate."""
    cycles = _above_zero("interval", interval, "s") * abs(quantity("doppler", doppler, "Hz"))
    return Criterion("pilot interval", "Doppler cycles between pilots", cycles, 0.5)


def pilot_count(pilots: int, paths: int) -> Criterion:
    """Without noise, two evenly spaced pilots for each path fix the channel."""
    limit = whole_number("pilots", pilots, 1, LARGEST) // 2
    return Criterion("pilot count", "paths", whole_number("paths", paths, 1, LARGEST), limit)


def _above_zero(name: str, value: Any, unit: str) -> float:
    number = quantity(name, value, unit)
    if number < 1e-30:
        raise ValueError(f"{name} must be above zero, not {number:g}")
    return number
