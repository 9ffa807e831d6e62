"""Whether the Wi-Fi receiver keeps up with a channel that is never idle.

    python -m benchmarks.busy_wifi [--seconds 1] [--traffic NAME...] [--paths NAME...] [--antennas 1] [--share 1]

Frames are 16 µs apart, at 20 MS/s and 30 dB (40 dB for HT), each through an EPA channel of its own. A figure is the
wall-clock seconds for each second of signal, from a file, so under 1 is real time. In brackets is its ratio to stock
blocks that only take the FFTs, in the same run.
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.stock.wifi import GAP, RECORDINGS, WAVEFORM, at_receiver, faded, random_frames, read_recording, transmit
from gnuradio import blocks, gr, sparsechan
from sparsechan.arrays import ComplexArray
from sparsechan.blocks.flowgraphs.replay import Replay
from sparsechan.blocks.flowgraphs.timing import time_stock
from sparsechan.recording import Recording, open_recording
from sparsechan.simulation.transmitter import modulate
from sparsechan.standards.wifi.transmit import encode

SNR_DB, DOPPLER_HZ, DISTINCT_FRAMES = 30, 10, 24
HT_SNR_DB, DISTINCT_AGGREGATES = 40, 8
FULL_SCALE = 2**11  # The files' amplitude of one.
# The bytes and the Mbit/s of the legacy frames that take turns.
TRAFFIC = {
    "long-6": [(1500, 6)],
    "long-24": [(1500, 24)],
    "long-54": [(1500, 54)],
    "data-ack": [(1500, 54), (14, 24)],
    "short": [(100, 12)],
    "acks": [(14, 24)],
}
# HT aggregates of frames of 1500 bytes, each with a block acknowledgement: their MCS, their frames and their guard.
AGGREGATES = {"ht-7": (7, 8, "short"), "ht-15": (15, 16, "long")}
REAL = RECORDINGS / "dot11a_24mbps.ci16"


def busy_channel(traffic: str, antennas: int) -> tuple[ComplexArray, int]:
    """Return samples[rx, time] that may be looped, and how many frames they hold."""
    if traffic == "real":
        samples = read_recording(REAL)
        return samples.repeat(antennas, axis=0) / samples.std(), 19
    if traffic in AGGREGATES:
        mcs, count, guard = AGGREGATES[traffic]
        waveform = sparsechan.load_waveform("wifi", streams=mcs // 8 + 1, guard=guard)
        data = modulate(encode(waveform, random_frames(count, 1500), mcs % 8), waveform)
        bursts = [
            np.pad(data, ((0, 0), (GAP // 2, GAP // 2))),
            *transmit(random_frames(1, 32), 24),
        ] * DISTINCT_AGGREGATES
        return at_receiver(faded(bursts, DOPPLER_HZ, antennas), HT_SNR_DB), (count + 1) * DISTINCT_AGGREGATES
    kinds = [transmit(random_frames(DISTINCT_FRAMES, length), mbps) for length, mbps in TRAFFIC[traffic]]
    bursts = [burst for turn in zip(*kinds, strict=True) for burst in turn]
    return at_receiver(faded(bursts, DOPPLER_HZ, antennas), SNR_DB), len(bursts)


def _through(recording: Recording, receiver: Any, wire: Callable[[Any], object] = lambda graph: None) -> Any:
    graph, source = gr.top_block(), sparsechan.recording_source(recording)
    for port in range(recording.antennas):
        graph.connect((source, port), (receiver, port))
    wire(graph)
    graph.run()
    return receiver.summary()


def _replay(recording: Recording, folder: Path) -> Any:
    return Replay(recording, WAVEFORM).run()


def _pcap(recording: Recording, folder: Path) -> Any:
    return _through(recording, sparsechan.wifi_rx(recording.antennas, folder / "frames.pcap", force=True))


def _pdus(recording: Recording, folder: Path) -> Any:
    receiver, store = sparsechan.receiver(WAVEFORM, recording.antennas), blocks.message_debug()
    return _through(recording, receiver, lambda graph: graph.msg_connect(receiver, "frames", store, "store"))


def _tags(recording: Recording, folder: Path) -> Any:
    receiver, sink = sparsechan.wifi_rx(recording.antennas), blocks.null_sink(WAVEFORM.fft_len * gr.sizeof_gr_complex)
    return _through(recording, receiver, lambda graph: graph.connect(receiver, sink))


# `replay`; `wifi_rx` into a pcap file; `receiver` with a PDU for each frame; `wifi_rx` with its symbols and `cfr` tags.
PATHS = {"replay": _replay, "pcap": _pcap, "pdus": _pdus, "tags": _tags}


def measure(traffic: str, paths: Sequence[str], antennas: int, seconds: float, share: float, folder: Path) -> str:
    samples, count = busy_channel(traffic, antennas)
    idle = np.zeros((antennas, round(samples.shape[1] * (1 / share - 1))))
    samples = np.hstack([samples, at_receiver([idle], SNR_DB, 0, 0)]) if idle.size else samples
    loops = max(round(seconds * WAVEFORM.sample_rate / samples.shape[1]), 1)
    seconds, files = loops * samples.shape[1] / WAVEFORM.sample_rate, [folder / f"{n}.ci16" for n in range(antennas)]
    for own, path in zip(samples.astype(np.complex64), files, strict=True):
        np.tile(np.rint(own.view(np.float32) * FULL_SCALE).astype("<i2"), loops).tofile(path)
    stock, figures, passed = time_stock(files, WAVEFORM, seconds), [], []
    for name in paths:
        start = time.perf_counter()
        passed.append(PATHS[name](open_recording(files, WAVEFORM.sample_rate), folder)["frames"]["crc_ok"])
        elapsed = (time.perf_counter() - start) / seconds
        figures.append(f"{elapsed:.2f} ({elapsed / stock:.1f})")
    frames = count * loops
    return f"| {traffic} | {frames / seconds:.0f} | {min(passed) / frames:.1%} | {' | '.join(figures)} |"


def main(arguments: Sequence[str] | None = None) -> None:
    kinds = [*TRAFFIC, *AGGREGATES, *(["real"] if REAL.exists() else [])]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=float, default=1.0, help="of signal for each figure")
    parser.add_argument("--traffic", nargs="+", choices=kinds, default=kinds)
    parser.add_argument("--paths", nargs="+", choices=PATHS, default=list(PATHS))
    parser.add_argument("--antennas", type=int, default=1)
    parser.add_argument("--share", type=float, default=1.0, help="of the time for which the channel is that busy")
    given = parser.parse_args(arguments)
    if not 0 < given.share <= 1:
        parser.error(f"--share must be above 0 and at most 1, not {given.share:g}")
    print(f"| Traffic | Frames/s | FCS passed | {' | '.join(given.paths)} |\n|---|{'--:|' * (2 + len(given.paths))}")
    with tempfile.TemporaryDirectory() as folder:
        for traffic in given.traffic:
            if traffic in AGGREGATES and AGGREGATES[traffic][0] // 8 >= given.antennas:
                continue
            print(measure(traffic, given.paths, given.antennas, given.seconds, given.share, Path(folder)), flush=True)


if __name__ == "__main__":
    main()
