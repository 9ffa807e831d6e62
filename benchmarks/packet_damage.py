"""Whether a damaged packet ever comes out of `mimo-link`'s decoder, at noise levels where about half are damaged.

    python -m benchmarks.packet_damage [--packets 100000]

The exit status is 1 if one does.
"""

import argparse
import itertools
import sys
from collections import Counter

import numpy as np

from sparsechan import load_waveform
from sparsechan.simulation.impairments import quick_noise
from sparsechan.standards.mimo_link.decoder import PacketDecoder
from sparsechan.standards.mimo_link.framer import Framer
from sparsechan.standards.mimo_link.header import Kind

# Each constellation and code rate, and the SNR in decibels after the equalizer. In the first, headers fail too.
CASES = [
    ("bpsk", "1/2", -2.0),
    ("qpsk", "1/2", 1.8),
    ("16qam", "2/3", 9.5),
    ("64qam", "3/4", 15.7),
    ("256qam", "3/4", 20.3),
]
LENGTHS = (1, 17, 64, 150, 333, 800)
DROPPED_FRAMES = 0.01  # These vanish without a sign, so that halves of two packets meet.


def tried(constellation: str, code_rate: str, snr_db: float, packets: int) -> Counter[str]:
    waveform = load_waveform("mimo-link", constellation=constellation, code_rate=code_rate)
    rng, decoder, counts = np.random.default_rng(0), PacketDecoder(waveform), Counter[str]()
    sent = [rng.bytes(length) for length in rng.choice(LENGTHS, packets).tolist()]
    power = 10 ** (-snr_db / 10)
    noise = np.full(waveform.pilots.shape, power, np.float32)
    for grid in Framer(waveform).transmission(zip(itertools.repeat(Kind.DATA), sent)):
        if rng.random() >= DROPPED_FRAMES:
            for frame in decoder.push(grid + quick_noise(rng, grid.shape, power), noise, 0):
                if frame.payload:
                    number = frame.fields["sequence"]
                    counts["right" if sent[number : number + 1] == [frame.payload] else "wrong"] += 1
                counts["refused"] += not frame.crc_ok
    return counts


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--packets", type=int, default=100_000)
    each, total = parser.parse_args().packets // len(CASES), Counter[str]()
    print(
        "| | Sent | Came out right | Refused by the CRC | Header lost | Came out damaged |\n|---|--:|--:|--:|--:|--:|"
    )
    for case in CASES:
        counts = tried(*case, each)
        row = each, counts["right"], counts["refused"], each - counts.total(), counts["wrong"]
        print(f"| {case[0]} {case[1]} at {case[2]} dB |", *(f"{count} |" for count in row), flush=True)
        total += counts
    print(f"\n{total['right']} came out right, and {total['wrong']} damaged; {total['refused']} failed their CRC")
    return int(total["wrong"] > 0)


if __name__ == "__main__":
    sys.exit(main())
