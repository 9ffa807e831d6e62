"""How weak a block may be: to be found by a search of the whole band, and to be decoded once its cell is followed."""

import numpy as np

from benchmarks.nr.air import Cell, with_noise
from sparsechan import Receiver, load_waveform

RATE, SEARCH_S = 15.36e6, 0.02
TRACKED_RATE, TRACKED_S = 7.68e6, 0.4
SNRS_DB = (0, -2, -4, -6, -8, -10)
TRIALS = 10


def decoded(samples: np.ndarray, rate: float) -> int:
    receiver = Receiver(load_waveform("nr"), len(samples), input_rate=rate)
    return sum(frame.crc_ok for batch in receiver.push(samples) + receiver.flush() for frame in batch.frames)


def found_share(antennas: int, snr_db: float) -> float:
    """Of single blocks in 20 ms, with any identity, spacing, index and frequency."""
    rng, found = np.random.default_rng(0), 0
    for seed in range(TRIALS):
        cell_id, case, index = int(rng.integers(1008)), "ABC"[seed % 3], int(rng.integers(8))
        cell = Cell(cell_id, case, {index: 1.0}, rng.uniform(-4e6, 4e6), loaded=True)
        found += decoded(with_noise(cell.samples(RATE, SEARCH_S, antennas), snr_db, seed), RATE)
    return found / TRIALS


def tracked_share(antennas: int, snr_db: float) -> float:
    """Of the blocks of four beams, after a first burst of them at 10 dB."""
    cell = Cell(gains=dict.fromkeys(range(4), 1.0), offset=31e3)
    samples = cell.samples(TRACKED_RATE, TRACKED_S, antennas)
    samples[:, : round(SEARCH_S * TRACKED_RATE)] *= 10 ** ((10 - snr_db) / 20)
    return (decoded(with_noise(samples, snr_db), TRACKED_RATE) - 4) / (len(cell.blocks(TRACKED_S)) - 4)


def main() -> None:
    print(f"| SNR, dB | {' | '.join(map(str, SNRS_DB))} |\n|---|{'--:|' * len(SNRS_DB)}")
    for label, share in (("Found", found_share), ("Followed", tracked_share)):
        for antennas, name in ((1, "one antenna"), (2, "two")):
            print(f"| {label}, {name} | {' | '.join(f'{share(antennas, snr):.0%}' for snr in SNRS_DB)} |", flush=True)


if __name__ == "__main__":
    main()
