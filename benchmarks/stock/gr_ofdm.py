"""`sparsechan.ofdm_rx` beside `digital.ofdm_rx`, on the same samples from the unmodified `digital.ofdm_tx`."""

import argparse
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pmt

from gnuradio import blocks, digital, gr
from sparsechan.arrays import ComplexArray
from sparsechan.blocks.ofdm_rx import ofdm_rx
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.impairments import Impairments

LENGTH_KEY = "packet_length"
PACKET_BYTES, GAP = 500, 1000
PATHS = ((0.3, 2.6, 6.4), (0.6, 0.3, 0.1))  # Delays in samples, and powers.
CARRIER_OFFSET = 0.002  # In cycles per sample, as is the Doppler shift.
SPEED_RUNS = 3


@dataclass(frozen=True)
class Scenario:
    antennas: int
    snr_db: float
    doppler: float = 0.0


SCENARIOS = (Scenario(1, 20), Scenario(1, 20, 1e-4), Scenario(2, 15))


@dataclass(frozen=True)
class Delivery:
    """What a receiver put out, and how long its flowgraph ran."""

    packets: list[bytes]
    tags: list[Any]
    seconds: float

    def share_of(self, sent: Sequence[bytes]) -> float:
        return len(set(self.packets) & set(sent)) / len(sent)

    def wrong(self, sent: Sequence[bytes]) -> int:
        return len(self.packets) - len(set(self.packets) & set(sent))


def random_packets(count: int, length: int = PACKET_BYTES, seed: int = 0) -> list[bytes]:
    rng = np.random.default_rng(seed)
    return [rng.bytes(length) for _ in range(count)]


def transmit(packets: Sequence[bytes], **link: Any) -> list[ComplexArray]:
    """Each packet's burst from the stock transmitter."""
    starts = np.cumsum([0, *map(len, packets)]).tolist()
    tags = [
        gr.python_to_tag((start, pmt.intern(LENGTH_KEY), pmt.from_long(len(packet)), pmt.PMT_NIL))
        for start, packet in zip(starts, packets, strict=False)
    ]
    graph, sink = gr.top_block(), blocks.vector_sink_c()
    graph.connect(blocks.vector_source_b(list(b"".join(packets)), tags=tags), digital.ofdm_tx(**link), sink)
    graph.run()
    return np.split(np.array(sink.data(), np.complex64), _starts(sink.tags())[1:])


def through_channel(bursts: Sequence[ComplexArray], scenario: Scenario, seed: int = 0) -> ComplexArray:
    """Return samples[rx, time], with a new channel for each burst. The SNR is that of a burst's mean sample."""
    faded = [
        FadingChannel(PATHS, 1, scenario.antennas, 1.0, scenario.doppler, seed=seed * len(bursts) + number).apply_all(
            np.pad(burst, GAP // 2)[None]
        )
        for number, burst in enumerate(bursts)
    ]
    noise = np.mean(abs(np.concatenate(bursts)) ** 2) / 10 ** (scenario.snr_db / 10)
    return Impairments(scenario.antennas, 1.0, noise, CARRIER_OFFSET, seed=seed).apply(np.hstack(faded))


def receive(receiver: Any, samples: ComplexArray) -> Delivery:
    """Run either receiver over `samples[rx, time]`."""
    graph, sink = gr.top_block(), blocks.vector_sink_b()
    with tempfile.TemporaryDirectory() as folder:
        for port, own in enumerate(samples):
            own.astype(np.complex64).tofile(path := Path(folder, str(port)))
            graph.connect(blocks.file_source(gr.sizeof_gr_complex, str(path)), (receiver, port))
        graph.connect(receiver, sink)
        started = time.perf_counter()
        graph.run()
        seconds = time.perf_counter() - started
    data, starts = bytes(sink.data()), _starts(sink.tags())
    return Delivery([data[a:b] for a, b in zip(starts, [*starts[1:], None], strict=False)], sink.tags(), seconds)


def compare(scenario: Scenario, packets: Sequence[bytes], seed: int = 0) -> tuple[Delivery, Delivery]:
    """What the stock receiver delivers from the first antenna, and ours from all."""
    samples = through_channel(transmit(packets, bps_payload=2), scenario, seed)
    stock = receive(digital.ofdm_rx(bps_payload=2), samples[:1])
    return stock, receive(ofdm_rx(bps_payload=2, antennas=scenario.antennas), samples)


def speeds(packets: Sequence[bytes]) -> tuple[float, float]:
    """Samples per second of the stock receiver and of ours, in the first scenario: each one's best of a few runs."""
    samples = through_channel(transmit(packets, bps_payload=2), SCENARIOS[0])
    runs = [
        [receive(make(bps_payload=2), samples).seconds for make in (digital.ofdm_rx, ofdm_rx)]
        for _ in range(SPEED_RUNS)
    ]
    stock, ours = samples.shape[1] / np.min(runs, axis=0)
    return stock, ours


def _starts(tags: Sequence[Any]) -> list[int]:
    return sorted(tag.offset for tag in tags if str(tag.key) == LENGTH_KEY)


def main(arguments: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--packets", type=int, default=2000, help="in each scenario")
    parser.add_argument("--speed-only", action="store_true")
    chosen = parser.parse_args(arguments)
    gr.logging().set_default_level(gr.log_levels.warn)  # The stock receiver logs every bad header.
    packets = random_packets(chosen.packets)
    if not chosen.speed_only:
        print(f"gr-ofdm: {len(packets)} QPSK packets of {PACKET_BYTES} bytes, three Rayleigh paths\n")
        print("| Antennas | SNR | Doppler | Stock | sparsechan | Ratio | Wrong packets |\n" + "|---" * 7 + "|")
        for scenario in SCENARIOS:
            stock, ours = compare(scenario, packets)
            before, after = stock.share_of(packets), ours.share_of(packets)
            print(
                f"| {scenario.antennas} | {scenario.snr_db:g} dB | {scenario.doppler:g} | {before:.1%} | {after:.1%} "
                f"| {after / max(before, 1 / len(packets)):.2f} | {ours.wrong(packets)} |"
            )
    before, after = speeds(packets[:500])
    print(
        f"\nOne antenna: stock {before / 1e6:.1f} MS/s, sparsechan {after / 1e6:.1f} MS/s, {after / before:.2f} times"
    )


if __name__ == "__main__":
    main(sys.argv[1:])
