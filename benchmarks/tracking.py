"""Score `estimate_grid` on fading 20 MHz LTE, against a Wiener filter that is told the true statistics.

    python -m benchmarks.tracking [--profiles eva etu] [--doppler 70] [--snr 10] [--ms 20] [--plot FILE]

Figures are normalised mean squared errors in dB. The exit status is 1 if a target is missed.
"""

import argparse
import itertools
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import sparsechan
from benchmarks.tracking_wiener import wiener_estimate
from sparsechan.arrays import FloatArray
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.link import simulate_grid
from sparsechan.simulation.profiles import PROFILES

SETTLING_S = 40e-3
MAX_GAP_DB = 1.0
MAX_VARIANCE_ERROR_DB = 2.0
PLOT_STYLES = {"wiener": "-", "error": "o", "reported": "+"}


@dataclass(frozen=True)
class Score:
    """Errors in dB: the estimator's, what it reports, the Wiener filter's on the same signal, and that in theory."""

    error: float
    reported: float
    wiener: float
    theory: float

    @property
    def misses(self) -> list[str]:
        targets = {
            "far from the Wiener filter": self.error - self.wiener <= MAX_GAP_DB,
            "error variance is off": abs(self.reported - self.error) <= MAX_VARIANCE_ERROR_DB,
        }
        return [miss for miss, met in targets.items() if not met]


def decibels(power: FloatArray | float) -> float:
    return float(10 * np.log10(np.mean(power, dtype=float)))


def score(
    waveform: sparsechan.Waveform,
    channel: FadingChannel,
    snr_db: float,
    scored_s: float,
    settling_s: float = SETTLING_S,
    seed: int = 0,
    **options: Any,
) -> Score:
    """Run `estimate_grid(**options)` over the settling time, and score the `scored_s` after it."""
    batch = options.get("lookahead", waveform.lookahead) + 1
    batches_per_second = waveform.sample_rate / waveform.frame_len * waveform.symbols / batch
    start, scored = (max(round(seconds * batches_per_second), 1) * batch for seconds in (settling_s, scored_s))
    link = simulate_grid(waveform, channel, start + scored, snr_db, seed)
    estimate = sparsechan.estimate_grid(link.received, waveform, **options)
    wiener, theory = wiener_estimate(link.received, waveform, channel, link.noise_variance, start, batch)
    truth, response, reported = (
        np.take(grid[:, :, start:], waveform.columns, axis=3)
        for grid in (link.response, estimate.response, estimate.error_variance)
    )
    return Score(*map(decibels, (abs(response - truth) ** 2, reported, abs(wiener - truth) ** 2, theory)))


def plot(scores: dict[tuple[str, float, float], Score], path: Path) -> None:
    """Draw the error against the SNR, with a panel for each profile."""
    from matplotlib.figure import Figure

    profiles, dopplers, snrs = (list(dict.fromkeys(axis)) for axis in zip(*scores, strict=True))
    columns = min(len(profiles), 3)
    rows = -(-len(profiles) // columns)
    figure = Figure(figsize=(3.2 * columns, 2.9 * rows + 0.6), layout="constrained")
    panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    for panel, profile in zip(panels, profiles, strict=False):
        for colour, doppler in enumerate(dopplers):
            line = [scores[profile, doppler, snr] for snr in snrs]
            for field, style in PLOT_STYLES.items():
                values = [getattr(point, field) for point in line]
                label = f"{field.capitalize()}, {doppler:g} Hz"
                panel.plot(snrs, values, style, color=f"C{colour}", fillstyle="none", markersize=7, label=label)
        panel.set(title=profile.upper(), xticks=snrs, xlabel="SNR (dB)", ylabel="Normalised MSE (dB)")
        panel.label_outer()
        panel.grid(alpha=0.3)
    panels[0].legend(fontsize=7)
    figure.savefig(path, dpi=90)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--profiles", nargs="+", choices=PROFILES, default=["eva", "epa", "etu", "tdl-a", "tdl-c", "sfn"]
    )
    parser.add_argument("--doppler", nargs="+", type=float, default=[70, 300], help="in hertz")
    parser.add_argument("--snr", nargs="+", type=float, default=[0, 10, 30], help="in dB")
    parser.add_argument("--ms", type=float, default=60, help="how long to score, after 40 ms of settling")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", type=Path, help="a PNG file to write")
    args = parser.parse_args(arguments)

    waveform = sparsechan.load_waveform("lte", cell_id=301, prb=100, ports=2)
    scores: dict[tuple[str, float, float], Score] = {}
    headings = "".join(f" Error at {snr:g} dB | Gap |" for snr in args.snr)
    print(f"| Profile | Doppler |{headings}\n|---|--:|" + "--:|--:|" * len(args.snr))
    for profile, doppler in itertools.product(args.profiles, args.doppler):
        channel = FadingChannel(profile, 2, 2, waveform.sample_rate, doppler, args.seed)
        row = [score(waveform, channel, snr, args.ms / 1e3, seed=args.seed + 1, method=args.method) for snr in args.snr]
        scores |= {(profile, doppler, snr): result for snr, result in zip(args.snr, row, strict=True)}
        figures = "".join(f" {result.error:.1f} | {round(result.error - result.wiener, 1) + 0.0} |" for result in row)
        misses = (f"<- {miss}" for result in row for miss in result.misses)
        print(f"| {profile.upper()} | {doppler:g} Hz |{figures}", *misses, flush=True)
    reported = max(abs(result.reported - result.error) for result in scores.values())
    theory = max(abs(result.theory - result.wiener) for result in scores.values())
    print(
        f"\nReported errors are within {reported:.1f} dB, and the Wiener filter within {theory:.1f} dB of its theory."
    )
    if args.plot:
        plot(scores, args.plot)
    missed = sum(len(result.misses) for result in scores.values())
    print(f"\n{missed} targets missed")
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
