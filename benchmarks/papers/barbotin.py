"""Barbotin and Vetterli: eight antennas, 120 MHz, a pilot on every third carrier, QPSK in between.

The paper's field recordings are not available, so the drive and the tunnel are simulated.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

import sparsechan
from benchmarks.papers.common import Claim, Outcome, Panel, decibels, gaussian, listed, mean_square
from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.bench.fri_perk import Case, best_time
from sparsechan.estimation.fitting.subspace import block_toeplitz
from sparsechan.kernel.lanczos import partial_effective_rank, per_order

ANTENNAS, PATHS, STEP, SPACING, WINDOW = 8, 7, 3, 200e3, (0.0, 1.2e-6)
CARRIERS = np.arange(-300, 301)
ROWS = len(CARRIERS[::STEP]) // 2 + 1
ORDERS = range(1, 15)
RAYS, CLUSTER_SPREAD, CLUSTER_DECAY_DB = 10, 1e-9, 2.0  # A sample lasts 8.3 ns.
TUNNEL_RAYS, TUNNEL_DECAY = 400, 0.4e-6
MATCH_DB = 0.5
PUBLISHED = {"method": "fri-perk", "strict_per": True}


def _channel(rng: np.random.Generator, delays: FloatArray, powers: FloatArray) -> ComplexArray:
    gains = gaussian(rng, ANTENNAS, len(delays)) * np.sqrt(powers / powers.sum())
    return gains @ np.exp(-2j * np.pi * SPACING * np.outer(delays, CARRIERS))


def seven_paths(rng: np.random.Generator) -> ComplexArray:
    return _channel(rng, rng.uniform(*WINDOW, PATHS), np.ones(PATHS))


def drive(rng: np.random.Generator) -> ComplexArray:
    """Seven narrow clusters of rays, each weaker than the one before."""
    delays = np.sort(rng.uniform(0, 0.95 * WINDOW[1], PATHS))[:, None] + rng.exponential(CLUSTER_SPREAD, (PATHS, RAYS))
    return _channel(rng, delays.ravel(), np.repeat(10 ** (-CLUSTER_DECAY_DB * np.arange(PATHS) / 10), RAYS))


def tunnel(rng: np.random.Generator) -> ComplexArray:
    delays = rng.uniform(*WINDOW, TUNNEL_RAYS)
    return _channel(rng, delays, np.exp(-delays / TUNNEL_DECAY))


def _noisy(rng: np.random.Generator, values: ComplexArray, snr_db: float) -> ComplexArray:
    return values + 10 ** (-snr_db / 20) * gaussian(rng, *values.shape)


def _response(observed: ComplexArray, settings: Mapping[str, Any]) -> ComplexArray:
    return sparsechan.estimate(
        observed, CARRIERS[::STEP], CARRIERS, carrier_spacing=SPACING, delay_window=WINDOW, **settings
    ).response


def order_rule(rng: np.random.Generator, trials: int) -> Outcome:
    """The paper's figure 6, and the Lanczos steps against the full SVD."""
    snrs = np.array([-15, -10, -5, 0, 5, 10, 20])
    methods: dict[str, Mapping[str, Any]] = {
        "fri-perk, strict": PUBLISHED, "fri-per, strict": {**PUBLISHED, "method": "fri-per"},
        "fri-perk": {"method": "fri-perk"}, "fri-per": {"method": "fri-per"}, "auto": {},
    }  # fmt: skip
    errors, fixed = np.zeros((len(methods), len(snrs), trials)), np.zeros((len(ORDERS), len(snrs), trials))
    chosen, ranks = np.zeros((len(snrs), trials)), np.zeros((len(snrs), trials, ROWS))
    for at, trial in np.ndindex(len(snrs), trials):
        truth = seven_paths(rng)
        observed = _noisy(rng, truth[:, ::STEP], snrs[at])
        values = np.linalg.svd(block_toeplitz(observed, ROWS, "the SVD").T, compute_uv=False)
        ranks[at, trial], chosen[at, trial] = partial_effective_rank(values), per_order(values, ROWS, 0) or ROWS
        errors[:, at, trial] = [mean_square(_response(observed, own) - truth) for own in methods.values()]
        fixed[:, at, trial] = [mean_square(_response(observed, {**PUBLISHED, "paths": k}) - truth) for k in ORDERS]

    curves = dict(zip(methods, decibels(np.median(errors, axis=2)), strict=True))
    curves["best order"] = decibels(np.median(fixed.min(axis=0), axis=1))
    rises, middle = np.diff(ranks.mean(axis=1)), (snrs >= -5) & (snrs <= 10)
    bends = np.argmin(np.diff(rises[snrs >= 0, : ORDERS[-1]]), axis=1) + 2
    orders, best = np.median(chosen, axis=1), np.median(fixed.argmin(axis=0) + 1, axis=1)
    loss = (curves["fri-perk, strict"] - curves["best order"])[middle]
    paired = decibels(errors).mean(axis=2)
    strictly_apart, apart = abs(paired[0] - paired[1]).max(), abs(paired[2] - paired[3]).max()
    claims = {
        "bend": Claim(
            "PER bends at 7 for seven paths", f"at {listed(bends, 'd')} for {listed(snrs[snrs >= 0], 'd')} dB",
            bool((bends == PATHS).all()),
        ),
        "follows": Claim(
            "PER follows the best order",
            f"median order {listed(orders, 'g')} against the best {listed(best, 'g')} at {listed(snrs, 'd')} dB; "
            f"from -5 to 10 dB it costs at most {loss.max():.1f} dB",
            bool((abs(orders - best)[middle] <= 1).all()),
        ),
        "matches": Claim(
            "FRI-PERK matches FRI-PER's error",
            f"within {apart:.2f} dB at every SNR; {strictly_apart:.2f} dB with the strict rule", apart <= MATCH_DB,
        ),
    }  # fmt: skip
    shown = {f"{snr} dB": ranks[at].mean(axis=0)[: ORDERS[-1]] for at, snr in enumerate(snrs) if snr % 10 == 0}
    return Outcome(claims, [
        Panel("PER of seven paths", "order", "partial effective rank", list(ORDERS), shown),
        Panel("Order chosen", "SNR (dB)", "median order", snrs, {"PER, strict": orders, "best order": best}),
        Panel("Seven paths", "SNR (dB)", "median error (dB)", snrs, curves),
    ])  # fmt: skip


def speed(rng: np.random.Generator, trials: int) -> Outcome:
    counts, methods = np.array([25, 51, 101, 201, 401, 801]), ("fri-perk", "fri-per", "auto")
    cases = [Case.draw(count, ANTENNAS, int(rng.integers(1 << 31))) for count in counts]
    times = {method: np.array([best_time(case.call(method), trials) for case in cases]) * 1e3 for method in methods}
    ratios = times["fri-per"] / times["fri-perk"]
    claim = Claim(
        "FRI-PERK is faster above about 200 pilots",
        f"{listed(ratios, '.3g')} times as fast at {listed(counts, 'd')} pilots",
        bool((ratios[counts > 200] > 1).all()),
    )  # fmt: skip
    panel = Panel("Time of a call", "pilots", "ms", counts, times, {"xscale": "log", "yscale": "log"})
    return Outcome({"faster": claim}, [panel])


def _symbol_errors(rng: np.random.Generator, trials: int, draw: Any, snrs: list[int]) -> dict[str, FloatArray]:
    """Each method's QPSK symbol error rate after maximum-ratio combining, by SNR."""
    methods: dict[str, Mapping[str, Any]] = {
        "fri-perk, strict": PUBLISHED, "fri-perk": {"method": "fri-perk"}, "lowpass": {"method": "lowpass"},
        "ra-ormp": {"method": "ra-ormp", "oversampling": 1}, "ra-ormp, 4x grid": {"method": "ra-ormp"}, "auto": {},
    }  # fmt: skip
    rates, data = {name: np.zeros(len(snrs)) for name in (*methods, "perfect")}, CARRIERS % STEP != 0
    for at, _ in np.ndindex(len(snrs), trials):
        truth = draw(rng)
        observed = _noisy(rng, truth[:, ::STEP], snrs[at])
        received = _noisy(rng, truth * np.exp(0.25j * np.pi), snrs[at])  # By symmetry, one point stands for all four.
        for name, rate in rates.items():
            guess = _response(observed, methods[name]) if name in methods else truth
            combined = np.sum(guess.conj() * received, axis=0)[data]
            rate[at] += np.mean((combined.real <= 0) | (combined.imag <= 0)) / trials
    return rates


def on_the_drive(rng: np.random.Generator, trials: int) -> Outcome:
    snrs = [-15, -10, -5, 0]
    rates = _symbol_errors(rng, trials, drive, snrs)
    ours = rates["fri-perk, strict"]
    rivals = {"lowpass": "lowpass", "ra-ormp": "RA-ORMP", "ra-ormp, 4x grid": "RA-ORMP on a four times finer grid"}
    claims = {
        name: Claim(
            f"At 0 dB and below, FRI-PERK has fewer symbol errors than {title}",
            f"{listed(100 * ours)} % against {listed(100 * rates[name])} % at {listed(snrs, 'd')} dB",
            bool((ours < rates[name]).all()),
        )
        for name, title in rivals.items()
    }
    return Outcome(claims, [Panel("Simulated drive", "SNR (dB)", "symbol error rate", snrs, rates, {"yscale": "log"})])


def in_the_tunnel(rng: np.random.Generator, trials: int) -> Outcome:
    snrs = [-10, -5, 0, 3]
    rates = _symbol_errors(rng, trials, tunnel, snrs)
    ours, lowpass = rates["fri-perk, strict"], rates["lowpass"]
    claim = Claim(
        "On a dense channel FRI-PERK is no worse than lowpass",
        f"{listed(100 * ours)} % symbol errors against {listed(100 * lowpass)} % at {listed(snrs, 'd')} dB",
        bool((ours <= 1.05 * lowpass).all()),
    )
    panel = Panel("Simulated tunnel", "SNR (dB)", "symbol error rate", snrs, rates, {"yscale": "log"})
    return Outcome({"dense": claim}, [panel])


EXPERIMENTS = ((order_rule, 40), (speed, 3), (on_the_drive, 60), (in_the_tunnel, 20))
