"""What the decision-directed pass gains where pilots are too few.

    python -m benchmarks.decisions [--symbols 500]

Figures are normalised mean squared errors in dB, from the pilots alone and then with decisions.
"""

import argparse

import numpy as np

import sparsechan
from benchmarks.tracking import decibels
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.link import simulate_grid

SETTLING_SYMBOLS = 100
DOPPLER_HZ = 60
CHANNELS = 6  # Near the SNR at which decisions begin to pay, one differs from the next by many decibels.
PROFILE = 1.1e-6 * np.arange(8) + 0.3e-6, np.exp(-np.arange(8) / 3)
SNRS_DB = 0, 6, 12, 20, 30


def few_pilots(transmitters: int = 1, constellation: str = "qpsk", diversity: bool = False) -> sparsechan.Waveform:
    """Frames of 50 symbols and 52 carriers at 1 MS/s: a training symbol for each antenna, then four pilots a symbol."""
    columns = 32 + np.r_[-26:0, 1:27]
    pilots = np.zeros((transmitters, 50, 64))
    for tx in range(transmitters):
        pilots[tx, tx, columns] = np.random.default_rng(tx).choice([-1, 1], len(columns))
        pilots[tx, transmitters + tx :: transmitters, [11, 25, 39, 53]] = 1
    return sparsechan.Waveform(
        pilots=pilots, sample_rate=1e6, prefixes=16, carriers=columns - 32, training_symbols=transmitters,
        constellation=constellation, diversity=diversity, lookahead=9,
    )  # fmt: skip


def errors(
    waveform: sparsechan.Waveform, antennas: int, snr_db: float, symbols: int, channels: int = 1
) -> tuple[float, float]:
    """The error without decisions, and with them."""
    squares: tuple[list[float], list[float]] = [], []
    for seed in range(channels):
        channel = FadingChannel(PROFILE, waveform.transmitters, antennas, waveform.sample_rate, DOPPLER_HZ, seed=seed)
        link = simulate_grid(waveform, channel, SETTLING_SYMBOLS + symbols, snr_db)
        for own, decided in zip(squares, (False, True), strict=True):
            response = sparsechan.estimate_grid(link.received, waveform, decision_directed=decided).response
            own.append(np.mean(abs(response - link.response)[:, :, SETTLING_SYMBOLS:, waveform.columns] ** 2))
    return decibels(np.array(squares[0])), decibels(np.array(squares[1]))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--symbols", type=int, default=500, help="how many to score")
    symbols = parser.parse_args(arguments).symbols
    print("| Link |" + "".join(f" {snr} dB |" for snr in SNRS_DB) + "\n|---|" + "--:|" * len(SNRS_DB))
    for name, waveform, antennas in (
        ("1×1 QPSK", few_pilots(), 1),
        ("1×2 64-QAM", few_pilots(1, "64qam"), 2),
        ("2×1 Alamouti QPSK", few_pilots(2, diversity=True), 1),
        ("2×4 16-QAM", few_pilots(2, "16qam"), 4),
    ):
        pairs = (errors(waveform, antennas, snr, symbols, CHANNELS) for snr in SNRS_DB)
        print(f"| {name} |" + "".join(f" {before:.1f} → {after:.1f} |" for before, after in pairs), flush=True)


if __name__ == "__main__":
    main()
