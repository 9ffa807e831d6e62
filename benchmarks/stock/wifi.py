"""Wi-Fi: real recordings, the SNR that each rate needs, and tracking beside an estimate from the preamble alone."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.shared import SHARED
from benchmarks.stock.wifi_air import two_senders
from sparsechan import Receiver, Waveform, load_waveform
from sparsechan.arrays import ComplexArray
from sparsechan.coding.crc import CRC32_BYTES, with_crc32
from sparsechan.link.receiver import Reception
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.impairments import Impairments
from sparsechan.simulation.transmitter import modulate
from sparsechan.standards.wifi.coding import RATES, SCHEMES
from sparsechan.standards.wifi.transmit import SIMULATED_HEADER, encode

WAVEFORM = load_waveform("wifi")
ONE_STREAM, TWO_STREAMS = (load_waveform("wifi", format="ht", streams=streams) for streams in (1, 2))
RECORDINGS = SHARED / "data" / "wifi"
GAP, CARRIER_OFFSET_HZ, CLOCK_PPM = 320, 100e3, 20
# Long 16-QAM frames in fast fading, and the method that estimates from the preamble alone.
FADING_MBPS, FADING_BYTES, FADING_SNR_DB, PROFILE, PREAMBLE_METHOD = 24, 1500, 25, "epa", "ml-taps"
FADING_SCHEME = 3  # On two streams, this is MCS 11.
DOPPLERS_HZ = (0, 250, 500, 1000, 2000, 4000)
SENSITIVITY_BYTES, SENSITIVITY_SHARE, SNR_STEP_DB, LOWEST_SNR_DB = 1000, 0.9, 0.5, 0.0
SENDER_FRAMES, SENDER_SNR_DB = 256, 15


def random_frames(count: int, length: int, seed: int = 0) -> list[bytes]:
    rng = np.random.default_rng(seed)
    return [with_crc32((SIMULATED_HEADER + rng.bytes(length))[: length - CRC32_BYTES]) for _ in range(count)]


def transmit(frames: Sequence[bytes], scheme: int, gap: int = GAP, waveform: Waveform = WAVEFORM) -> list[ComplexArray]:
    """Each frame's samples[tx, time], in the middle of `gap` zeros. `scheme` is the Mbit/s, or one stream's MCS."""
    grids = (encode(waveform, frame, scheme, phase) for phase, frame in enumerate(frames))
    return [np.pad(modulate(grid, waveform), ((0, 0), (gap // 2, gap // 2))) for grid in grids]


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
    print("| Recording | Frames | HT among them | FCS passed | Not decoded |\n|---|--:|--:|--:|--:|")
    for path in sorted(RECORDINGS.parent.glob("wifi*/*.ci16"), key=lambda path: path.name):
        frames = [frame for burst in receive(read_recording(path)) for frame in burst.frames]
        kinds = ([f.fields["format"] == "ht", f.crc_ok, "not_decoded" in f.fields] for f in frames)
        print(f"| {path.name} | {len(frames)} | {' | '.join(map(str, np.sum(list(kinds), axis=0)))} |")


def _fading(count: int) -> None:
    frames = random_frames(count, FADING_BYTES)
    legacy, two_streams = transmit(frames, FADING_MBPS), transmit(frames, FADING_SCHEME, waveform=TWO_STREAMS)
    print(
        f"\n{count} frames of {FADING_BYTES} bytes at {FADING_MBPS} Mbit/s and MCS 11, {PROFILE}, {FADING_SNR_DB} dB\n"
    )
    print("| Doppler | Preamble only | sparsechan | Two antennas | 2x2, preamble only | 2x2 |\n|---|" + "--:|" * 5)
    for doppler in DOPPLERS_HZ:
        one, two = (at_receiver(faded(own, doppler, 2), FADING_SNR_DB, clock_ppm=0) for own in (legacy, two_streams))
        trials = (one[:1], PREAMBLE_METHOD), (one[:1], "auto"), (one, "auto"), (two, PREAMBLE_METHOD), (two, "auto")
        shares = (f"{delivered(samples, frames, method):.0%}" for samples, method in trials)
        print(f"| {doppler} Hz | {' | '.join(shares)} |", flush=True)


def _sensitivity(count: int) -> None:
    frames = random_frames(count, SENSITIVITY_BYTES)
    print(f"\nThe SNR at which {SENSITIVITY_SHARE:.0%} of {count} frames of {SENSITIVITY_BYTES} bytes pass\n")
    for name, waveform, schemes in (("Mbit/s", WAVEFORM, list(RATES)), ("MCS", ONE_STREAM, list(range(len(SCHEMES))))):
        needed = [LOWEST_SNR_DB]
        for scheme in schemes:
            clean, snr_db = [at_receiver(transmit(frames, scheme, waveform=waveform), np.inf)], needed[-1]
            while delivered(at_receiver(clean, snr_db, 0, 0), frames) < SENSITIVITY_SHARE:
                snr_db += SNR_STEP_DB
            needed.append(snr_db)
        print(f"| {name} | {' | '.join(map(str, schemes))} |\n|---|{'--:|' * len(schemes)}")
        print(f"| SNR, dB | {' | '.join(f'{snr_db:g}' for snr_db in needed[1:])} |\n", flush=True)


def _senders() -> None:
    print(f"The error of two senders' last {SENDER_FRAMES // 4} frames each, at {SENDER_SNR_DB} dB\n")
    print("| Prior | Two paths | Ten paths |\n|---|--:|--:|")
    for name, named in (("Common", False), ("The sender's", True)):
        samples, errors = two_senders(SENDER_FRAMES, SENDER_SNR_DB, named=named)
        late = errors(receive(samples))[SENDER_FRAMES // 2 :].reshape(-1, 2).mean(axis=0)
        print(f"| {name} | {' | '.join(f'{error:.1f} dB' for error in 10 * np.log10(late))} |")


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
    _senders()


if __name__ == "__main__":
    main(sys.argv[1:])
