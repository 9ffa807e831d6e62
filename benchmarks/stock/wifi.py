"""Wi-Fi: real recordings, the SNR that each rate needs, and tracking beside an estimate from the preamble alone."""

import argparse
import os
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sparsechan import Receiver, load_waveform
from sparsechan.arrays import ComplexArray
from sparsechan.coding.crc import CRC32_BYTES, with_crc32
from sparsechan.link.receiver import Reception
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.impairments import Impairments
from sparsechan.simulation.transmitter import modulate
from sparsechan.standards.wifi.coding import RATES
from sparsechan.standards.wifi.transmit import SIMULATED_HEADER, encode

WAVEFORM = load_waveform("wifi")
RECORDINGS = Path(os.environ.get("SPARSECHAN_SHARED", Path(__file__).parents[3] / "shared")) / "data" / "wifi"
GAP, CARRIER_OFFSET_HZ, CLOCK_PPM = 320, 100e3, 20
# Long 16-QAM frames in fast fading, and the method that estimates from the preamble alone.
FADING_MBPS, FADING_BYTES, FADING_SNR_DB, PROFILE, PREAMBLE_METHOD = 24, 1500, 25, "epa", "ml-taps"
DOPPLERS_HZ = (0, 250, 500, 1000, 2000, 4000)
SENSITIVITY_BYTES, SENSITIVITY_SHARE, SNR_STEP_DB = 1000, 0.9, 0.5


def random_frames(count: int, length: int, seed: int = 0) -> list[bytes]:
    rng = np.random.default_rng(seed)
    return [with_crc32((SIMULATED_HEADER + rng.bytes(length))[: length - CRC32_BYTES]) for _ in range(count)]


def transmit(frames: Sequence[bytes], mbps: int, gap: int = GAP) -> list[ComplexArray]:
    """Each frame's samples[1, time], in the middle of `gap` zeros."""
    grids = (encode(WAVEFORM, frame, mbps, phase) for phase, frame in enumerate(frames))
    return [np.pad(modulate(grid, WAVEFORM), ((0, 0), (gap // 2, gap // 2))) for grid in grids]


def faded(bursts: Sequence[ComplexArray], doppler_hz: float, antennas: int = 1) -> list[ComplexArray]:
    """Each burst through a channel of its own."""
    return [
        FadingChannel(PROFILE, len(burst), antennas, WAVEFORM.sample_rate, doppler_hz, seed).apply_all(burst)
        for seed, burst in enumerate(bursts)
    ]


def at_receiver(
    bursts: Sequence[ComplexArray], snr_db: float, offset_hz: float = CARRIER_OFFSET_HZ, clock_ppm: float = CLOCK_PPM
) -> ComplexArray:
    """Join the bursts, and add the radio's errors. The SNR is that of a cell."""
    radio = Impairments(len(bursts[0]), WAVEFORM.sample_rate, 10 ** (-snr_db / 10), offset_hz, clock_ppm)
    return radio.apply(np.hstack(bursts))


def receive(samples: ComplexArray, method: str = "auto") -> list[Reception]:
    receiver = Receiver(WAVEFORM, len(samples), method)
    return receiver.push(samples) + receiver.flush()


def delivered(samples: ComplexArray, frames: Sequence[bytes], method: str = "auto") -> float:
    """The share of `frames` that comes out."""
    return len({burst.frames[0].payload for burst in receive(samples, method)} & set(frames)) / len(frames)


def read_recording(path: Path) -> ComplexArray:
    return np.fromfile(path, "<i2").astype(np.float32).view(np.complex64)[None]


def _recordings() -> None:
    print("| Recording | Frames | FCS passed |\n|---|---|---|")
    for path in sorted(RECORDINGS.glob("*.ci16")):
        bursts = receive(read_recording(path))
        print(f"| {path.name} | {len(bursts)} | {sum(burst.frames[0].crc_ok for burst in bursts)} |")


def _fading(count: int) -> None:
    frames = random_frames(count, FADING_BYTES)
    bursts = transmit(frames, FADING_MBPS)
    print(f"\n{count} frames of {FADING_BYTES} bytes at {FADING_MBPS} Mbit/s, {PROFILE}, {FADING_SNR_DB} dB\n")
    print("| Doppler | Preamble only | sparsechan | Two antennas |\n|---|---|---|---|")
    for doppler in DOPPLERS_HZ:
        samples = at_receiver(faded(bursts, doppler, antennas=2), FADING_SNR_DB, clock_ppm=0)
        shares = (
            delivered(samples[:1], frames, PREAMBLE_METHOD),
            delivered(samples[:1], frames),
            delivered(samples, frames),
        )
        print(f"| {doppler} Hz | " + " | ".join(f"{share:.0%}" for share in shares) + " |")


def _sensitivity(count: int) -> None:
    frames, snr_db = random_frames(count, SENSITIVITY_BYTES), -2.0
    print(f"\nThe SNR at which {SENSITIVITY_SHARE:.0%} of {count} frames of {SENSITIVITY_BYTES} bytes pass\n")
    print("| Mbit/s | SNR | Speed at 30 dB |\n|---|---|---|")
    for mbps in RATES:
        clean = [at_receiver(transmit(frames, mbps), np.inf)]
        snr_db -= 2 * SNR_STEP_DB
        while delivered(at_receiver(clean, snr_db, 0, 0), frames) < SENSITIVITY_SHARE:
            snr_db += SNR_STEP_DB
        samples, started = at_receiver(clean, 30, 0, 0), time.process_time()
        receive(samples)
        print(f"| {mbps} | {snr_db:g} dB | {samples.shape[1] / (time.process_time() - started) / 1e6:.0f} MS/s |")


def main(arguments: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=100, help="for each figure")
    count = parser.parse_args(arguments).frames
    if RECORDINGS.is_dir():
        _recordings()
    else:
        print(f"The real recordings are not in {RECORDINGS}; set SPARSECHAN_SHARED.")
    _fading(count)
    _sensitivity(count)


if __name__ == "__main__":
    main(sys.argv[1:])
