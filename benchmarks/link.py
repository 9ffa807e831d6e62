"""Uncoded bit error rates through the estimator and the equalizer.

    python -m benchmarks.link [--ms 100] [--plot FILE]

The exit status is 1 if a target is missed.
"""

import argparse
import dataclasses
import sys
from pathlib import Path

import numpy as np

import sparsechan
from sparsechan import GridEstimate, Waveform
from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.equalization.demapper import soft_bits
from sparsechan.equalization.equalizer import Equalizer
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.impairments import complex_noise
from sparsechan.simulation.link import SimulatedGrid, simulate_grid

SETTLING_S = 40e-3
DOPPLER_HZ = 70
TARGET_BER, MAX_LOSS_DB = 1e-3, 0.5
INTERFERER_DB = 10
MAX_DECODABLE_BER = 0.02  # The usual rate-1/2 convolutional code clears this with room to spare.


def lte_pilots(ports: int, constellation: str, prb: int = 25) -> Waveform:
    """LTE's pilots, with a stream from each port in all other cells."""
    lte = sparsechan.load_waveform("lte", cell_id=301, prb=prb, ports=ports)
    return Waveform(
        name="LTE pilots", pilots=lte.pilots, sample_rate=lte.sample_rate, prefixes=lte.prefixes, carriers=lte.carriers,
        delay_window=lte.delay_window, lookahead=lte.lookahead, constellation=constellation,
    )  # fmt: skip


def symbols_in(waveform: Waveform, seconds: float) -> int:
    return round(seconds * waveform.sample_rate / waveform.frame_len) * waveform.symbols


def perfect_knowledge(link: SimulatedGrid, like: GridEstimate) -> GridEstimate:
    noise_variance = np.full(len(link.received), link.noise_variance)
    statistics = dataclasses.replace(like.statistics, noise_variance=noise_variance)
    return GridEstimate(link.response, np.zeros(link.response.shape, np.float32), statistics)


def bit_error_rate(
    waveform: Waveform, link: SimulatedGrid, estimate: GridEstimate, equalizer: str, start: int
) -> float:
    """The share of wrong bits from symbol `start` on."""
    cells, noise = Equalizer(waveform, len(link.received), equalizer).equalize_grid(link.received, estimate)
    scored = waveform.data[waveform.rows(np.arange(cells.shape[1]))]
    scored[:start] = False
    constellation = waveform.constellation or "qpsk"
    sent = soft_bits(link.cells[:, scored], 1, constellation) > 0
    return float(np.mean((soft_bits(cells[:, scored], noise[:, scored], constellation) > 0) != sent))


def two_streams(waveform: Waveform, snrs: FloatArray, seconds: float, methods: list[str]) -> dict[str, FloatArray]:
    """Bit error rates on four antennas in EVA fading, for each estimator and for perfect knowledge."""
    rates: dict[str, list[float]] = {name: [] for name in ["perfect", *methods]}
    channel = FadingChannel("eva", 2, 4, waveform.sample_rate, DOPPLER_HZ)
    start = symbols_in(waveform, SETTLING_S)
    for snr in snrs:
        link = simulate_grid(waveform, channel, start + symbols_in(waveform, seconds), snr, seed=1)
        for method in methods:
            estimate = sparsechan.estimate_grid(link.received, waveform, method=method)
            rates[method].append(bit_error_rate(waveform, link, estimate, "auto", start))
        rates["perfect"].append(bit_error_rate(waveform, link, perfect_knowledge(link, estimate), "mmse", start))
    return {name: np.array(curve) for name, curve in rates.items()}


def needed_snr(snrs: FloatArray, rates: FloatArray) -> float:
    """Where a falling curve crosses TARGET_BER, or NaN if it does not."""
    return float(np.interp(-np.log(TARGET_BER), -np.log(np.maximum(rates, 1e-12)), snrs, left=np.nan, right=np.nan))


def plane_wave(antennas: int, degrees: float) -> ComplexArray:
    """What a line of antennas, half a wavelength apart, sees of a source in that direction, as [rx, 1, 1]."""
    return np.exp(1j * np.pi * np.sin(np.radians(degrees)) * np.arange(antennas)).astype(np.complex64)[:, None, None]


def interfered_link(waveform: Waveform, symbols: int, snr_db: float, profile: str | None) -> SimulatedGrid:
    """Four antennas in EVA fading, and noise INTERFERER_DB above the signal: a plane wave, or faded by `profile`."""
    channel = FadingChannel("eva", waveform.transmitters, 4, waveform.sample_rate, DOPPLER_HZ)
    link = simulate_grid(waveform, channel, symbols, snr_db, seed=1)
    if profile is None:
        arrival = plane_wave(4, 40)
    else:
        arrival = FadingChannel(profile, 1, 4, waveform.sample_rate, DOPPLER_HZ, 2).grid_response(waveform, symbols)[
            :, 0
        ]
    interferer = complex_noise(np.random.default_rng(3), (symbols, waveform.fft_len), 10 ** (INTERFERER_DB / 10))
    return dataclasses.replace(link, received=link.received + arrival * interferer)


def plot(snrs: FloatArray, curves: dict[str, dict[str, FloatArray]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.3), layout="constrained")
    for panel, (title, rates) in zip(figure.subplots(1, len(curves), sharey=True), curves.items(), strict=True):
        for name, curve in rates.items():
            style, label = ("k--", "perfect knowledge") if name == "perfect" else ("o-", name)
            panel.semilogy(snrs, curve, style, markersize=4, label=label)
        panel.set(title=f"2×4 16-QAM, {title}", xlabel="SNR of each stream (dB)", ylabel="Bit error rate")
        panel.label_outer()
        panel.grid(alpha=0.3)
    panel.legend()
    figure.savefig(path, dpi=90)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--ms", type=float, default=100, help="how long to score, after 40 ms of settling")
    parser.add_argument("--plot", type=Path, help="a PNG file to write")
    args = parser.parse_args(arguments)
    seconds, snrs, missed, curves = args.ms / 1e3, np.arange(12.0, 23, 2), 0, {}

    print("| 2×4 16-QAM | Perfect knowledge | `auto` | Loss | `linear` |\n|---|--:|--:|--:|--:|")
    for waveform in (lte_pilots(2, "16qam"), sparsechan.load_waveform("mimo-comb", constellation="16qam")):
        curves[waveform.name] = two_streams(waveform, snrs, seconds, ["auto", "linear"])
        perfect, ours, linear = (needed_snr(snrs, curve) for curve in curves[waveform.name].values())
        print(f"| {waveform.name} | {perfect:.2f} dB | {ours:.2f} dB | {ours - perfect:.2f} dB | {linear:.2f} dB |")
        missed += not ours - perfect <= MAX_LOSS_DB
    if args.plot:
        plot(snrs, curves, args.plot)

    print("\n| Waveform | Interferer | `mrc` | `irc` | `auto` |\n|---|---|--:|--:|--:|")
    for waveform in (lte_pilots(1, "qpsk"), sparsechan.load_waveform("mimo-comb", transmitters=1)):
        start = symbols_in(waveform, SETTLING_S)
        for name, profile in (("plane wave", None), ("EPA", "epa"), ("EVA", "eva")):
            link = interfered_link(waveform, start + symbols_in(waveform, seconds), 10, profile)
            estimate = sparsechan.estimate_grid(link.received, waveform)
            rates = [bit_error_rate(waveform, link, estimate, method, start) for method in ("mrc", "irc", "auto")]
            print(f"| {waveform.name} | {name} |" + "".join(f" {rate:.1e} |" for rate in rates), flush=True)
            missed += profile is None and max(rates[1:]) > MAX_DECODABLE_BER
    print(f"\n{missed} targets missed")
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
