"""Score `sparsechan.estimate` on single symbols, simulated and measured.

    python -m benchmarks.one_symbol [--trials 10] [--measured FILE]

Figures are normalised mean squared errors in dB.
"""

import argparse
from pathlib import Path

import numpy as np

import sparsechan
from benchmarks.tracking import decibels
from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.simulation.impairments import complex_noise
from sparsechan.simulation.profiles import delay_profile

MEASURED = Path(__file__).parents[2] / "shared/data/measured_channels.npz"
CARRIERS, COMB, SPACING_HZ, WINDOW_S, ANTENNAS = np.r_[-600:0, 1:601], 6, 15e3, (-0.5e-6, 4.7e-6), 4
CHANNELS = "Six paths", "EVA", "Exponential", "Dense"
FLAT_NOISE_SHARES = np.logspace(-3, 0, 7)  # On measured channels the flat filter is given the best of these.


def random_paths(channel: str, rng: np.random.Generator) -> tuple[FloatArray, FloatArray]:
    """Delays in seconds, and powers that sum to one."""
    if channel == "EVA":
        delays, powers = delay_profile("eva")
        return delays + 0.3e-6 * rng.random(), powers
    count, latest = {"Six paths": (6, 4e-6), "Exponential": (400, 4e-6), "Dense": (400, 4.6e-6)}[channel]
    delays = latest * rng.random(count)
    decay = {"Six paths": np.log(2) * np.arange(count), "Exponential": delays / 0.5e-6, "Dense": 0 * delays}[channel]
    return delays, np.exp(-decay) / np.exp(-decay).sum()


def wiener(
    observed: ComplexArray, pilots: IntArray, wanted: IntArray, correlation: ComplexArray, noise: float
) -> ComplexArray:
    """Filter `observed[..., pilot]`. `correlation` is indexed by the difference of two carriers, negative ones too."""
    among_pilots = correlation[np.subtract.outer(pilots, pilots)] + noise * np.eye(len(pilots))
    solved = np.linalg.solve(among_pilots, observed.reshape(-1, len(pilots)).T)
    return (correlation[np.subtract.outer(wanted, pilots)] @ solved).T.reshape(*observed.shape[:-1], -1)


def lags_hz(carriers: IntArray, spacing_hz: float) -> FloatArray:
    widest = np.ptp(carriers)
    return spacing_hz * np.r_[0 : widest + 1, -widest:0]


def flat_correlation(lags: FloatArray, window: tuple[float, float]) -> ComplexArray:
    return np.sinc(lags * np.ptp(window)) * np.exp(-2j * np.pi * lags * np.mean(window))


def simulated(channel: str, snr_db: float, trials: int, rng: np.random.Generator) -> list[float]:
    """The error of `auto`, what it reports, and the errors of the oracle, the flat filter and `fri-perk`."""
    pilots, noise, lags, results = CARRIERS[::COMB], 10 ** (-snr_db / 10), lags_hz(CARRIERS, SPACING_HZ), []
    for _ in range(trials):
        delays, powers = random_paths(channel, rng)
        steering = np.exp(-2j * np.pi * np.outer(delays, lags))
        truth = complex_noise(rng, (ANTENNAS, len(delays))) * np.sqrt(powers) @ steering[:, CARRIERS]
        observed = truth[:, ::COMB] + complex_noise(rng, (ANTENNAS, len(pilots)), noise)
        auto, perk = (
            sparsechan.estimate(
                observed, pilots, CARRIERS, carrier_spacing=SPACING_HZ, delay_window=WINDOW_S, method=name
            )
            for name in ("auto", "fri-perk")
        )
        oracle, flat = (
            wiener(observed, pilots, CARRIERS, known, noise)
            for known in (powers @ steering, flat_correlation(lags, WINDOW_S))
        )
        errors = [np.mean(abs(guess - truth) ** 2) for guess in (auto.response, oracle, flat, perk.response)]
        results.append([errors[0], auto.error_variance.mean(), *errors[1:]])
    return [decibels(column) for column in np.transpose(results)]


def measured(case: dict[str, ComplexArray]) -> list[float]:
    """The errors of `auto`, `linear`, the flat filter and `fri-perk`, on subcarriers that were held out.

    Two other symbols saw those subcarriers. Their noises are independent, so the product of the two misses holds only
    the estimate's own error.
    """
    observed, pilots, wanted = case["observed"], case["pilot_carriers"], case["carriers"]
    spacing, window = float(case["carrier_spacing"]), tuple(case["delay_window"])
    witnesses = np.array([case["before"], case["after"]])
    power = abs(np.einsum("slc,slc->s", witnesses[0], witnesses[1].conj())).sum() / witnesses[0].size

    def error(guess: ComplexArray) -> float:
        # The oscillator turns each symbol by its own angle.
        turns = np.exp(1j * np.angle(np.einsum("slc,wslc->ws", guess, witnesses.conj())))
        early, late = guess - witnesses * turns[..., None, None]
        return decibels(max(np.vdot(late, early).real / early.size / power, 1e-12))

    def estimate(method: str) -> ComplexArray:
        settings = {"carrier_spacing": spacing, "delay_window": window, "method": method}
        return np.array([sparsechan.estimate(symbol, pilots, wanted, **settings).response for symbol in observed])  # type: ignore[arg-type]

    correlation = flat_correlation(lags_hz(np.r_[pilots, wanted], spacing), window)
    flat = min(error(wiener(observed, pilots, wanted, correlation, noise)) for noise in FLAT_NOISE_SHARES)
    return [error(estimate("auto")), error(estimate("linear")), flat, error(estimate("fri-perk"))]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--trials", type=int, default=10)
    parser.add_argument("--measured", type=Path, default=MEASURED)
    args, rng = parser.parse_args(arguments), np.random.default_rng(0)

    print("| Channel | SNR | `auto` | Reported | Oracle | Flat | `fri-perk` |\n|---" + "|--:" * 6 + "|")
    for channel in CHANNELS:
        for snr_db in (0, 10, 30):
            figures = simulated(channel, snr_db, args.trials, rng)
            print(f"| {channel} | {snr_db} dB |" + "".join(f" {x:.1f} |" for x in figures), flush=True)
    if not args.measured.is_file():
        print(f"\nThe measured channels are not at {args.measured}; give their file with --measured.")
        return
    print("\n| Recording | `auto` | `linear` | Flat | `fri-perk` | Gain |\n|---" + "|--:" * 5 + "|")
    cases: dict[str, dict[str, ComplexArray]] = {}
    for key, values in np.load(args.measured).items():
        name, field = key.split("/")
        cases.setdefault(name, {})[field] = values
    for name, case in cases.items():
        auto, linear, flat, published = measured(case)
        figures = [auto, linear, flat, published, min(linear, flat) - auto]
        print(f"| {name} |" + "".join(f" {x:.1f} |" for x in figures), flush=True)


if __name__ == "__main__":
    main()
