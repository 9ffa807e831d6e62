"""Packet error rates of `mimo-link` against SNR, for each estimator and for perfect channel knowledge.

    python -m benchmarks.packets [--frames 500] [--seed 1] [--plot FILE]

The exit status is 1 if a target is missed.
"""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.fft

import sparsechan
from sparsechan import PilotLayout, Waveform
from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.channel import dense_batch
from sparsechan.equalization.equalizer import Equalizer
from sparsechan.estimation.grid import make_estimator
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.impairments import Impairments, complex_noise
from sparsechan.simulation.transmitter import modulate
from sparsechan.standards.interface import Frame
from sparsechan.standards.mimo_link.decoder import PacketDecoder
from sparsechan.standards.mimo_link.framer import PACKET_BYTES, Framer
from sparsechan.standards.mimo_link.header import Kind

DOPPLER_HZ, CARRIER_OFFSET_HZ = 100, 12_345
TARGET_PER, MAX_LOSS_DB = 0.1, 0.5
WINDOW_ADVANCE = 10  # Samples by which the given FFT window opens early, to centre EVA's paths in the prefix.
PERFECT, WHOLE = "perfect knowledge", "auto, own synchroniser"
# Transmitters and antennas, the constellation, and the SNRs in decibels.
CASES = {"2×2 QPSK": (2, "qpsk", np.arange(4.0, 12, 1.5)), "4×4 16-QAM": (4, "16qam", np.arange(9.0, 17, 1.5))}


class GivenTiming:
    """A receiver that is told where the symbols are. It counts the good packets."""

    def __init__(self, waveform: Waveform, antennas: int, method: str) -> None:
        self._estimator = None if method == PERFECT else make_estimator(waveform, antennas, method)
        self._equalizer = Equalizer(waveform, antennas, "mmse" if method == PERFECT else "auto")
        self._pilots, self._decoder = PilotLayout(waveform), PacketDecoder(waveform)

    def push(self, symbols: ComplexArray, response: ComplexArray, noise_power: float) -> list[Frame]:
        if self._estimator:
            channels = self._estimator.update(self._pilots.extract(symbols, 0), symbols, 0)
        else:
            noise = np.full(symbols.shape[::2], noise_power, np.float32)
            channels = [dense_batch(response, np.zeros(response.shape, np.float32), noise)]
        return self._decoder.push(*self._equalizer.equalize(symbols, channels), 0)


def faded_frames(waveform: Waveform, packets: int, seed: int) -> Iterator[tuple[ComplexArray, ComplexArray]]:
    """Give each frame's samples[rx, n] after EVA, without noise, and its true response."""
    antennas = waveform.transmitters
    channel = FadingChannel("eva", antennas, antennas, waveform.sample_rate, DOPPLER_HZ, seed)
    held = np.zeros((antennas, 0), np.complex64)
    for number, grid in enumerate(Framer(waveform).transmission([(Kind.DATA, bytes(PACKET_BYTES))] * packets)):
        faded = channel.apply(modulate(grid, waveform))
        if number:
            response = channel.grid_response(waveform, waveform.symbols, (number - 1) * waveform.symbols)
            yield np.hstack([held, faded[:, : channel.latency]]), response
        held = faded[:, channel.latency :]


def symbols_of(samples: ComplexArray, waveform: Waveform) -> ComplexArray:
    length = waveform.fft_len
    windows = samples.reshape(len(samples), waveform.symbols, -1)[..., -length - WINDOW_ADVANCE : -WINDOW_ADVANCE]
    return scipy.fft.fftshift(scipy.fft.fft(np.roll(windows, -WINDOW_ADVANCE, axis=2), norm="ortho"), axes=2)


def error_rates(
    waveform: Waveform, snrs: FloatArray, frames: int, seed: int, methods: tuple[str, ...]
) -> dict[str, FloatArray]:
    """All methods get the same samples, and all SNRs the same channel and noise. Every packet sent counts."""
    antennas, rng = waveform.transmitters, np.random.default_rng(seed)
    packets = frames * waveform.symbols // Framer(waveform).symbols_for(PACKET_BYTES)
    given = {name: [GivenTiming(waveform, antennas, name) for _ in snrs] for name in methods if name != WHOLE}
    whole = [sparsechan.Receiver(waveform, antennas) for _ in snrs if WHOLE in methods]
    oscillators = [Impairments(antennas, waveform.sample_rate, 0, CARRIER_OFFSET_HZ) for _ in snrs]
    good = {name: np.zeros(len(snrs)) for name in methods}
    for faded, response in faded_frames(waveform, packets, seed):
        noise = complex_noise(rng, faded.shape)
        for place, power in enumerate(10 ** (-snrs / 10)):
            samples = faded + np.float32(np.sqrt(power)) * noise
            symbols = symbols_of(samples, waveform)
            for name, receivers in given.items():
                good[name][place] += sum(bool(each.payload) for each in receivers[place].push(symbols, response, power))
            if whole:
                whole[place].push(oscillators[place].apply(samples))
    for place, receiver in enumerate(whole):
        receiver.flush()
        good[WHOLE][place] = receiver.summary()["packets"]["received"]
    return {name: 1 - counts / packets for name, counts in good.items()}


def needed_snr(snrs: FloatArray, rates: FloatArray) -> float:
    """Where a falling curve crosses TARGET_PER, or NaN if it does not."""
    return float(np.interp(-np.log(TARGET_PER), -np.log(np.maximum(rates, 1e-4)), snrs, left=np.nan, right=np.nan))


def plot(curves: dict[str, dict[str, FloatArray]], path: Path) -> None:
    from matplotlib.figure import Figure

    styles = {PERFECT: "k--", "auto": "C0o-", WHOLE: "C2x:", "linear": "C1s-"}
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    for panel, (title, rates) in zip(figure.subplots(1, len(curves), sharey=True), curves.items(), strict=True):
        for name, curve in rates.items():
            panel.semilogy(CASES[title][2], np.where(curve, curve, np.nan), styles[name], markersize=4, label=name)
        panel.set(title=f"{title}, rate 1/2", xlabel="SNR of each stream (dB)", ylabel="Packet error rate")
        panel.set_ylim(3e-3, 1.1)
        panel.label_outer()
        panel.grid(alpha=0.3)
    figure.get_layout_engine().set(rect=(0, 0.09, 1, 0.91))  # type: ignore[call-arg, union-attr]
    figure.legend(*panel.get_legend_handles_labels(), loc="lower center", ncol=len(styles), frameon=False)
    figure.savefig(path, dpi=90)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--frames", type=int, default=500, help="for each SNR; a frame takes 2.2 ms")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--plot", type=Path, help="a PNG file to write")
    args = parser.parse_args(arguments)
    methods, curves, missed = (PERFECT, "auto", WHOLE, "linear"), {}, 0

    print(f"| SNR for {TARGET_PER:.0%} packet errors | {' | '.join(methods)} |\n|---|--:|--:|--:|--:|")
    for title, (transmitters, constellation, snrs) in CASES.items():
        waveform = sparsechan.load_waveform("mimo-link", transmitters=transmitters, constellation=constellation)
        curves[title] = error_rates(waveform, snrs, args.frames, args.seed, methods)
        perfect, *others = (needed_snr(snrs, curve) for curve in curves[title].values())
        print(f"| {title} | {perfect:.2f} dB |", *(f"{snr - perfect:+.2f} dB |" for snr in others), flush=True)
        missed += sum(not snr - perfect <= MAX_LOSS_DB for snr in others[:2])
    if args.plot:
        plot(curves, args.plot)
    print(f"\n{missed} targets missed")
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
