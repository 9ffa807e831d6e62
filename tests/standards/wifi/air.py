"""Still channels whose response is known in closed form, and a receiver behind them."""

import numpy as np

from sparsechan import Receiver, load_waveform

SPACING_HZ, GAP_S = 312.5e3, 16e-6


class Room:
    """Three paths on each link, each a Gaussian unless the paths' matrices are `unitary`, which parts streams well."""

    def __init__(self, rx, tx, seed=0, delays_s=(0, 62e-9, 137e-9), powers=(0.9, 0.07, 0.03), unitary=True):
        rng, size = np.random.default_rng(seed), max(rx, tx)
        gains = rng.normal(size=(len(powers), size, size, 2)) @ [1, 1j] / 2**0.5
        gains = np.linalg.qr(gains)[0] * size**0.5 if unitary else gains
        self.gains, self.delays_s = gains[:, :rx, :tx] * np.sqrt(powers)[:, None, None], np.array(delays_s)

    def response(self, frequencies):
        return np.einsum("prt,pf->rtf", self.gains, np.exp(-2j * np.pi * np.outer(self.delays_s, frequencies)))

    def __call__(self, sent, rate=20e6, late_s=0.0):
        padded = np.pad(sent, ((0, 0), (round(GAP_S * rate / 2),) * 2))
        frequencies = np.fft.fftfreq(padded.shape[1], 1 / rate)
        spectra = np.einsum("rtf,tf->rf", self.response(frequencies), np.fft.fft(padded))
        return np.fft.ifft(spectra * np.exp(-2j * np.pi * frequencies * late_s))


def noisy(bursts, snr_db, rate=20e6, offset_hz=70e3, seed=0):
    samples = np.hstack(bursts)
    noise = np.random.default_rng(seed).normal(size=(*samples.shape, 2)) @ [1, 1j] / 2**0.5
    turns = np.exp(2j * np.pi * offset_hz / rate * np.arange(samples.shape[1]))
    return (samples * turns + noise * 10 ** (-snr_db / 20)).astype(np.complex64)


def receive(samples, bandwidth=20e6, **options):
    receiver = Receiver(load_waveform("wifi", bandwidth=bandwidth), len(samples), **options)
    return receiver.push(samples) + receiver.flush()


def passed(bursts):
    return [frame.payload for burst in bursts for frame in burst.frames if frame.crc_ok]


def error_db(burst, truth, symbol=0):
    """Against `truth[rx, tx, subcarrier]`, after one gain and one delay for all links, which no receiver can know."""
    waveform = burst.symbols.waveform
    found = burst.channel.response()[:, :, symbol, waveform.columns].astype(complex)
    assert found.shape == truth.shape
    products, delay = (found * truth.conj()).sum(axis=(0, 1)), 0
    for step in (0.1, 0.001, 0.00001):
        delays = delay + step * np.arange(-150, 150)
        fits = abs(products @ np.exp(2j * np.pi * np.outer(waveform.carriers, delays) / 64))
        delay = delays[fits.argmax()]
    return 10 * np.log10(1 - fits.max() ** 2 / np.sum(abs(found) ** 2) / np.sum(abs(truth) ** 2))
