"""The time of a whole `estimate(method="fri-perk")` call, beside that of the SVD which it avoids."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import svd
from threadpoolctl import threadpool_limits

from sparsechan.arrays import ComplexArray
from sparsechan.estimation.fitting.subspace import block_toeplitz
from sparsechan.estimation.results import Estimate
from sparsechan.estimation.symbol import estimate

PILOT_COUNTS = (201, 1001)  # 20 MHz LTE's comb, and five times that.
SPACING, PILOT_STEP, WINDOW = 15e3, 6, (-0.5e-6, 4.7e-6)  # As in LTE.
PATHS, SNR_DB = 7, 10.0
REPEATS = 9


@dataclass(frozen=True)
class Case:
    """One symbol of a seeded channel with seven paths: `observed[link, pilot]` and the true `response`."""

    observed: ComplexArray
    response: ComplexArray

    @classmethod
    def draw(cls, pilots: int, antennas: int, seed: int = 0) -> "Case":
        rng, carriers = np.random.default_rng(seed), np.arange((pilots - 1) * PILOT_STEP + 1)
        gains, noise = (rng.normal(size=(antennas, count, 2)) @ [1, 1j] / np.sqrt(2) for count in (PATHS, pilots))
        paths = np.exp(-2j * np.pi * SPACING * np.outer(rng.uniform(0, WINDOW[1], PATHS), carriers))
        response = gains @ paths / np.sqrt(PATHS)
        return cls(response[:, ::PILOT_STEP] + 10 ** (-SNR_DB / 20) * noise, response)

    def call(self, method: str) -> Callable[[], Estimate]:
        """The public call, which estimates every subcarrier."""
        carriers = np.arange(self.response.shape[1]) - self.response.shape[1] // 2
        return partial(
            estimate, self.observed, carriers[::PILOT_STEP].copy(), carriers, carrier_spacing=SPACING,
            delay_window=WINDOW, method=method,
        )  # fmt: skip


@dataclass(frozen=True)
class Speedup:
    """Seconds per call, as the mean over several channels, and the estimate's mean squared error."""

    pilots: int
    fri_perk_seconds: float
    svd_seconds: float
    error_db: float

    @property
    def ratio(self) -> float:
        return self.svd_seconds / self.fri_perk_seconds

    def __str__(self) -> str:
        return (
            f"{self.pilots} pilots: fri-perk {self.fri_perk_seconds * 1e3:.2f} ms, "
            f"SVD {self.svd_seconds * 1e3:.1f} ms, {self.ratio:.1f} times as fast (error {self.error_db:.1f} dB)"
        )


def best_time(call: Callable[[], object], repeats: int) -> float:
    """The least processor time of several runs, in seconds: other work on the machine only ever adds time."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times)


def measure(pilots: int, antennas: int = 8, channels: int = 4) -> Speedup:
    """Time both on one core. The SVD is SciPy's thin one in complex64, on a ready matrix laid out in its favour."""
    rows = []
    with threadpool_limits(1):
        for seed in range(channels):
            case = Case.draw(pilots, antennas, seed)
            tall = np.asfortranarray(block_toeplitz(case.observed, pilots // 2 + 1, "the SVD").T, np.complex64)
            ours, dense = case.call("fri-perk"), partial(svd, tall, full_matrices=False, check_finite=False)
            error = np.mean(abs(ours().response - case.response) ** 2)
            rows.append((best_time(ours, REPEATS), best_time(dense, REPEATS if pilots < 500 else 2), error))
    fast, slow, error = np.mean(rows, axis=0).tolist()
    return Speedup(pilots, fast, slow, float(10 * np.log10(error)))
