"""Still channels whose response is known in closed form, and a receiver behind them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsechan import Receiver, load_waveform
from sparsechan.arrays import ComplexArray, FloatArray
from sparsechan.coding.crc import with_crc32
from sparsechan.link.receiver import Reception
from sparsechan.simulation.transmitter import modulate
from sparsechan.standards.wifi.transmit import SIMULATED_HEADER, encode

SPACING_HZ, GAP_S = 312.5e3, 16e-6


class Room:
    """Three paths on each link, each a Gaussian unless the paths' matrices are `unitary`, which parts streams well."""

    def __init__(
        self, rx: int, tx: int, seed: int = 0, delays_s: ArrayLike = (0, 62e-9, 137e-9),
        powers: Sequence[float] = (0.9, 0.07, 0.03), unitary: bool = True,
    ) -> None:  # fmt: skip
        rng, size = np.random.default_rng(seed), max(rx, tx)
        gains = rng.normal(size=(len(powers), size, size, 2)) @ [1, 1j] / 2**0.5
        gains = np.linalg.qr(gains)[0] * size**0.5 if unitary else gains
        self.gains, self.delays_s = gains[:, :rx, :tx] * np.sqrt(powers)[:, None, None], np.array(delays_s)

    def response(self, frequencies: FloatArray) -> ComplexArray:
        return np.einsum("prt,pf->rtf", self.gains, np.exp(-2j * np.pi * np.outer(self.delays_s, frequencies)))

    def __call__(self, sent: ComplexArray, rate: float = 20e6, late_s: float = 0.0) -> ComplexArray:
        padded = np.pad(sent, ((0, 0), (round(GAP_S * rate / 2),) * 2))
        frequencies = np.fft.fftfreq(padded.shape[1], 1 / rate)
        spectra = np.einsum("rtf,tf->rf", self.response(frequencies), np.fft.fft(padded))
        return np.fft.ifft(spectra * np.exp(-2j * np.pi * frequencies * late_s))


def noisy(bursts: Sequence[ComplexArray], snr_db: float, rate: float = 20e6, offset_hz: float = 70e3) -> ComplexArray:
    samples = np.hstack(bursts)
    noise = np.random.default_rng(0).normal(size=(*samples.shape, 2)) @ [1, 1j] / 2**0.5
    turns = np.exp(2j * np.pi * offset_hz / rate * np.arange(samples.shape[1]))
    return (samples * turns + noise * 10 ** (-snr_db / 20)).astype(np.complex64)


def receive(samples: ComplexArray, bandwidth: float = 20e6, **options: Any) -> list[Reception]:
    receiver = Receiver(load_waveform("wifi", bandwidth=bandwidth), len(samples), **options)
    return receiver.push(samples) + receiver.flush()


def passed(bursts: Sequence[Reception]) -> list[bytes]:
    return [frame.payload for burst in bursts for frame in burst.frames if frame.crc_ok]


def error_db(burst: Reception, truth: ComplexArray, symbol: int = 0) -> float:
    """Against `truth[rx, tx, subcarrier]`, after one gain and one delay for all links, which no receiver can know."""
    waveform = burst.symbols.waveform
    found = burst.channel.response()[:, :, symbol, waveform.columns].astype(complex)
    assert found.shape == truth.shape
    products, delay = (found * truth.conj()).sum(axis=(0, 1)), 0.0
    for step in (0.1, 0.001, 0.00001):
        delays = delay + step * np.arange(-150, 150)
        fits = abs(products @ np.exp(2j * np.pi * np.outer(waveform.carriers, delays) / 64))
        delay = delays[fits.argmax()]
    return 10 * np.log10(1 - fits.max() ** 2 / np.sum(abs(found) ** 2) / np.sum(abs(truth) ** 2))


def two_senders(
    count: int, snr_db: float, swapped_from: int | None = None, named: bool = True
) -> tuple[ComplexArray, Callable[[Sequence[Reception]], FloatArray]]:
    """Short HT frames in turn from a near sender with two paths and a far one with ten, each at any timing.

    Unless they are `named`, each frame has another address.
    Returns the samples, and what gives the squared error of each of their bursts.
    """
    waveform, rng = load_waveform("wifi", format="ht"), np.random.default_rng(0)
    frequencies = waveform.carriers * SPACING_HZ
    both = [Room(1, 1, 0, (0, 40e-9), (0.7, 0.3), False), Room(1, 1, 1, np.arange(10) * 55e-9, [0.1] * 10, False)]
    for room in both:
        room.gains /= np.sqrt(np.mean(abs(room.response(frequencies)) ** 2))
    rooms, sent = [both[(at + (at >= (swapped_from or count))) % 2] for at in range(count)], []
    for at, room in enumerate(rooms):
        frame = with_crc32(
            SIMULATED_HEADER[:15] + bytes([at % (2 if named else 256)]) + SIMULATED_HEADER[16:] + rng.bytes(40)
        )
        sent.append(room(modulate(encode(waveform, frame, 0), waveform), late_s=rng.uniform(0, 50e-9)))

    def errors(bursts: Sequence[Reception]) -> FloatArray:
        pairs = zip(bursts, rooms, strict=True)
        return 10 ** (np.array([error_db(b, r.response(frequencies), b.channel.symbols // 2) for b, r in pairs]) / 10)

    return noisy(sent, snr_db), errors
