"""DVB-T beside gr-dtv's receiver: the SNR that error-free packets need, and the speed of 8K on two antennas."""

import argparse
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from benchmarks.stock import dvbt_chains as chains
from gnuradio import gr
from sparsechan import Waveform, load_waveform
from sparsechan.arrays import ComplexArray, FloatArray, IntArray
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.impairments import complex_noise

ECHO_SHARE = 0.8  # Of the guard interval.
DOPPLER_HZ = 50
SNRS_DB = np.arange(0, 31.1, 0.5)  # Six steps of bisection.
SHARES = {"echo": (1.0,), "tu6": (1.0, 0.9)}  # In fading, the stock receiver loses some packets at any SNR.
SUPERFRAME = 4  # Frames. The stock receiver gives nothing of the first, so packets count from the second.
SPEED_FRAMES, SPEED_SNR_DB = 50, 30


class Scenario(NamedTuple):
    channel: str
    guard: str
    constellation: str
    code_rate: str

    def waveform(self, mode: str = "8k") -> Waveform:
        return load_waveform(
            "dvbt", mode=mode, guard=self.guard, constellation=self.constellation, code_rate=self.code_rate
        )


SCENARIOS = (
    Scenario("echo", "1/32", "qpsk", "1/2"),
    Scenario("echo", "1/4", "16qam", "1/2"),
    Scenario("tu6", "1/32", "qpsk", "1/2"),
    Scenario("tu6", "1/4", "16qam", "1/2"),
)
SPEED_SCENARIO = Scenario("tu6", "1/4", "64qam", "2/3")

# Each receiver's number of antennas, and its blocks.
RECEIVERS: dict[str, tuple[int, Callable[[Waveform], list[Any]]]] = {
    "stock": (1, chains.stock_receiver),
    "stock, told timing": (1, lambda waveform: chains.stock_receiver(waveform, told_timing=True)),
    "hard, 1 antenna": (1, lambda waveform: [chains.OurReceiver(waveform, 1, "hard")]),
    "hard, 2 antennas": (2, lambda waveform: [chains.OurReceiver(waveform, 2, "hard")]),
    "soft, 1 antenna": (1, lambda waveform: [chains.OurReceiver(waveform, 1, "soft")]),
    "soft, 2 antennas": (2, lambda waveform: [chains.OurReceiver(waveform, 2, "soft")]),
}


def through(channel: str, waveform: Waveform, sent: ComplexArray, seed: int) -> ComplexArray:
    """Return samples[2, n] of unit mean power. The echo has a phase of its own at each antenna."""
    if channel == "tu6":
        return FadingChannel("tu6", 1, 2, waveform.sample_rate, DOPPLER_HZ, seed).apply_all(sent)
    late = np.pad(sent, ((0, 0), (round(ECHO_SHARE * waveform.prefixes[0]), 0)))[:, : sent.shape[1]]
    phases = np.exp(2j * np.pi * np.random.default_rng(seed).random((2, 1)))
    return ((sent + phases * late) / np.sqrt(2)).astype(np.complex64)


class Link:
    """One transmission, which every receiver gets with the same fading and the same noise."""

    def __init__(self, scenario: Scenario, frames: int, seed: int = 0, mode: str = "8k") -> None:
        self.waveform = waveform = scenario.waveform(mode)
        # The stock decoders keep the last 300 packets or so to themselves.
        per_frame = chains.packets_per_frame(waveform)
        self._packets, sent = chains.transmit(waveform, SUPERFRAME + frames + int(np.ceil(300 / per_frame)), seed)
        self.scored = np.arange(int(SUPERFRAME * per_frame) + 16, int((SUPERFRAME + frames) * per_frame))
        self._clean = through(scenario.channel, waveform, sent, seed)
        self._noise = complex_noise(np.random.default_rng(seed), self._clean.shape)
        self._tried: dict[tuple[str, float], float] = {}

    def samples(self, snr_db: float) -> ComplexArray:
        """The SNR is that at each antenna, within the band of the carriers."""
        power = 10 ** (-snr_db / 10) * self.waveform.fft_len / len(self.waveform.carriers)
        return self._clean + np.float32(np.sqrt(power)) * self._noise

    def receive(self, name: str, snr_db: float) -> tuple[IntArray, FloatArray]:
        """Return the number of each packet that comes out, or -1 for a wrong one, and the run's progress."""
        antennas, make = RECEIVERS[name]
        run = chains.run(self.samples(snr_db)[:antennas], make(self.waveform))
        return chains.packet_numbers(self._packets, run.output), run.progress

    def delivered(self, name: str, snr_db: float) -> float:
        """The share of the scored packets that come out of that receiver with every bit right."""
        if (name, snr_db) not in self._tried:
            self._tried[name, snr_db] = float(np.isin(self.scored, self.receive(name, snr_db)[0]).mean())
        return self._tried[name, snr_db]

    def needed_snr(self, name: str, share: float) -> float:
        """The least SNR at which that share is delivered, by bisection; infinite if not even the highest will do."""
        low, high = -1, len(SNRS_DB)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if self.delivered(name, SNRS_DB[middle]) >= share else (middle, high)
        return float(SNRS_DB[high]) if high < len(SNRS_DB) else np.inf


def compare_snr(frames: int, seed: int, names: Sequence[str], scenarios: Sequence[Scenario]) -> None:
    print(f"DVB-T 8K: the SNR in dB at which packets are right, over {frames} frames")
    print(f"| Channel | Signal | Packets right | {' | '.join(names)} |\n|{'---|' * (3 + len(names))}")
    for scenario in scenarios:
        link = Link(scenario, frames, seed)
        for share in SHARES[scenario.channel]:
            cells = []
            for name in names:
                snr_db = link.needed_snr(name, share)
                cells.append(f"{snr_db:.1f}" if snr_db < np.inf else f"never ({link.delivered(name, SNRS_DB[-1]):.1%})")
            print(f"| {scenario.channel} | {', '.join(scenario[1:])} | {share:.0%} | {' | '.join(cells)} |", flush=True)


def compare_speed() -> None:
    link = Link(SPEED_SCENARIO, SPEED_FRAMES)
    waveform = link.waveform
    packet_rate = chains.packets_per_frame(waveform) * waveform.sample_rate / waveform.frame_len
    print(f"DVB-T 8K, {', '.join(SPEED_SCENARIO)}, {SPEED_SNR_DB} dB")
    print("| Receiver | First packet after (s) | Then, seconds per second | Processor seconds per second | Delivered |")
    print("|---|---|---|---|---|")
    for name in ("stock", "hard, 2 antennas", "soft, 2 antennas"):
        numbers, progress = link.receive(name, SPEED_SNR_DB)
        first = progress[np.argmax(progress[:, 0] > 0)]
        later = numbers[int(first[0]) // chains.PACKET :]
        _, elapsed, processor = (progress[-1] - first) * packet_rate / np.ptp(later[later >= 0])
        delivered = np.isin(link.scored, numbers).mean()
        print(f"| {name} | {first[1]:.2f} | {elapsed:.2f} | {processor:.2f} | {delivered:.1%} |", flush=True)


def main(arguments: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("snr", "speed"), help="run one of the two comparisons")
    parser.add_argument("--frames", type=int, default=4, help="how many frames must be free of errors")
    parser.add_argument("--channel", choices=SHARES, help="compare SNRs on this one only")
    parser.add_argument("--receivers", nargs="+", choices=RECEIVERS, default=list(RECEIVERS))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    gr.logging().set_default_level(gr.log_levels.err)  # gr-dtv's item sizes draw warnings from every flowgraph.
    if options.only != "speed":
        scenarios = [each for each in SCENARIOS if options.channel in (None, each.channel)]
        compare_snr(options.frames, options.seed, options.receivers, scenarios)
    if options.only != "snr":
        compare_speed()


if __name__ == "__main__":
    main(sys.argv[1:])
