"""`resolve_paths` against the Cramér-Rao bound, and on noise alone.

python -m benchmarks.paths.bound [--runs 100] [--snr 0 20] [CASE ...]
"""

import argparse
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import linear_sum_assignment

import sparsechan

LIGHT, FREQUENCY = 299_792_458.0, 2.4e9
HALF = LIGHT / FREQUENCY / 2
CARRIERS = np.delete(np.arange(-26, 27), 26) * 312.5e3
TIMES = np.arange(16) * 2e-3
LINE = np.outer(np.arange(4), [0, HALF, 0])
CIRCLE = HALF * np.array([[np.cos(turn), np.sin(turn), 0] for turn in np.arange(6) * np.pi / 3])
PANEL = HALF * np.array([[0, y, z] for y in range(3) for z in range(3)])
DELAY_CELL, DOPPLER_CELL, SINE_CELL = 1 / (53 * 312.5e3), 1 / (16 * 2e-3), 2 / 4
NAMES = "delay", "doppler", "azimuth", "elevation"


@dataclass(frozen=True)
class Case:
    """paths[path] of delay, Doppler shift, azimuth and elevation, with equal powers and random phases."""

    paths: list[tuple[float, float, float, float]]
    positions: np.ndarray = field(default_factory=lambda: LINE)
    times: np.ndarray = field(default_factory=lambda: TIMES)
    missing: float = 0.0  # The share of the values.
    packets: bool = False

    @property
    def unknowns(self) -> list[int]:
        """Which of NAMES are estimated."""
        return [0, *[1] * (len(self.times) > 1 and not self.packets), 2, *[3] * bool(self.positions[:, 2].any())]


ONE = (200e-9, 30.0, 0.3, 0.0)
THREE = [ONE, (430e-9, -70.0, -0.6, 0.0), (900e-9, 110.0, 0.9, 0.0)]
CASES = {
    "one path": Case([ONE]),
    "three paths": Case(THREE),
    "half a cell in delay": Case([ONE, (200e-9 + DELAY_CELL / 2, 30.0, 0.3, 0.0)]),
    "half a cell in Doppler": Case([ONE, (200e-9, 30.0 + DOPPLER_CELL / 2, 0.3, 0.0)]),
    "half a cell in angle": Case([ONE, (200e-9, 30.0, np.arcsin(np.sin(0.3) - SINE_CELL / 2), 0.0)]),
    "uneven times, 30% missing": Case(THREE, times=np.sort(np.random.default_rng(0).random(16)) / 30, missing=0.3),
    "circle": Case([ONE, (430e-9, -70.0, -2.6, 0.0)], CIRCLE),
    "panel": Case([(200e-9, 30.0, 0.3, 0.4), (430e-9, -70.0, -0.6, -0.2)], PANEL),
    "one snapshot": Case(THREE[:2], times=TIMES[:1]),
    "packets": Case([(delay, 0.0, azimuth, 0.0) for delay, _, azimuth, _ in THREE], packets=True),
    "packets, half a cell": Case([(200e-9, 0.0, 0.3, 0.0), (200e-9 + DELAY_CELL / 2, 0.0, 0.3, 0.0)], packets=True),
}


def responses(case: Case, paths: np.ndarray) -> np.ndarray:
    """[path, time, rx, carrier], for gains of one."""
    delay, doppler, azimuth, elevation = paths.T
    towards = np.array([np.cos(azimuth) * np.cos(elevation), np.sin(azimuth) * np.cos(elevation), np.sin(elevation)])
    turns = np.outer(doppler, case.times)[:, :, None, None] - np.outer(delay, CARRIERS)[:, None, None]
    return np.exp(2j * np.pi * (turns + (towards.T @ case.positions.T)[:, None, :, None] * FREQUENCY / LIGHT))


def bound(case: Case, paths: np.ndarray, gains: np.ndarray, present: np.ndarray, noise: float) -> np.ndarray:
    """The least variance [unknown, path], from the Fisher information of the whole response by finite differences.

    It is told the timing and the phase of packets.
    """
    atoms, columns = responses(case, paths), []
    for unknown in case.unknowns:
        step = np.eye(4)[unknown] * [1e-13, 1e-4, 1e-6, 1e-6]
        columns += list(gains[:, None, None, None] * (responses(case, paths + step) - atoms))
    steps = np.repeat(np.array([1e-13, 1e-4, 1e-6, 1e-6])[case.unknowns], len(paths))
    jacobian = np.array([*columns, *1e-6 * atoms, *1e-6j * atoms])[:, present]
    variances = np.linalg.inv(2 / noise * (jacobian.conj() @ jacobian.T).real).diagonal()
    return (variances[: len(steps)] * steps**2).reshape(-1, len(paths))


def resolved(case: Case, response: np.ndarray) -> sparsechan.Paths:
    return sparsechan.resolve_paths(response, CARRIERS, None if case.packets else case.times, case.positions, FREQUENCY)


def noise_like(case: Case, rng: np.random.Generator) -> np.ndarray:
    shape = len(case.times), len(case.positions), len(CARRIERS)
    return np.where(rng.random(shape) < case.missing, np.nan, rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2))


def score(case: Case, snr_db: float, runs: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray, int, int]:
    """For each unknown, the squared error over the bound in dB, and the rms error over the standard error.

    Also the runs with too few paths, which count in neither, and with too many. The SNR is of all paths in one value.
    """
    rng, noise, count = np.random.default_rng(seed), 10 ** (-snr_db / 10), len(case.paths)
    ratios, sizes, fewer, more = [], [], 0, 0
    for _ in range(runs):
        paths = np.add(case.paths, rng.random(4) * [DELAY_CELL, DOPPLER_CELL * (not case.packets), 0, 0])
        gains = np.exp(2j * np.pi * rng.random(count)) / np.sqrt(count)
        response = np.tensordot(gains, responses(case, paths), 1) + np.sqrt(noise) * noise_like(case, rng)
        if case.packets:
            late = rng.uniform(-150e-9, 150e-9, len(response))
            response *= np.exp(2j * np.pi * (rng.random((len(late), 1)) - np.outer(late - late.mean(), CARRIERS)))[
                :, None
            ]
        found = resolved(case, response)
        fewer, more = fewer + (len(found) < count), more + (len(found) > count)
        if len(found) >= count:
            least = bound(case, paths, gains, np.isfinite(response), noise)
            values = np.array([getattr(found, f"{NAMES[unknown]}s") for unknown in case.unknowns])
            errors = np.array([getattr(found, f"{NAMES[unknown]}_errors") for unknown in case.unknowns])
            misses = values[:, None] - paths.T[case.unknowns, :, None]
            true, own = linear_sum_assignment(np.sum(misses**2 / least[..., None], axis=0))
            ratios.append(misses[:, true, own] ** 2 / least)
            sizes.append((misses[:, true, own] / errors[:, own]) ** 2)
    return 10 * np.log10(np.mean(ratios, axis=(0, 2))), np.sqrt(np.mean(sizes, axis=(0, 2))), fewer, more


def false_paths(case: Case, runs: int, seed: int = 0) -> int:
    """In how many runs noise alone gives a path."""
    rng = np.random.default_rng(seed)
    return sum(len(resolved(case, noise_like(case, rng))) > 0 for _ in range(runs))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--snr", type=float, nargs="+", default=[0, 20])
    given = parser.parse_args()
    print("case, SNR: error over the bound (dB) | error over the standard error | runs with fewer, more paths")
    for name in given.cases:
        for number, snr_db in enumerate(given.snr):
            over, sizes, fewer, more = score(CASES[name], snr_db, given.runs, number)
            print(
                f"{name:26} {snr_db:3.0f} dB: {np.round(over, 1)} | {np.round(sizes, 2)} | {fewer}, {more}", flush=True
            )
    for name in ("one path", "circle", "one snapshot", "packets"):
        if name in given.cases:
            print(f"noise as in {name!r}: a path in {false_paths(CASES[name], 10 * given.runs)} of {10 * given.runs}")


if __name__ == "__main__":
    main()
