"""`mimo-link` signals, and ways to receive them."""

import numpy as np

from sparsechan import Receiver, load_waveform
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.impairments import Impairments
from sparsechan.simulation.transmitter import modulate
from sparsechan.standards.mimo_link.decoder import PacketDecoder
from sparsechan.standards.mimo_link.framer import Framer
from sparsechan.standards.mimo_link.header import Kind

LINK = load_waveform("mimo-link")


def data(payloads):
    return [(Kind.DATA, payload) for payload in payloads]


def samples_of(waveform, packets):
    return np.hstack([modulate(grid, waveform) for grid in Framer(waveform).transmission(packets)])


def over_eva(sent, antennas, snr_db, seed=1, rate=5e6):
    """At 100 Hz Doppler, with carrier and clock offsets, and noise before and after."""
    channel = FadingChannel("eva", len(sent), antennas, rate, 100, seed)
    faded = channel.apply_all(np.pad(sent, ((0, 0), (23_456, 30_000))))
    return Impairments(antennas, rate, 10 ** (-snr_db / 10), 23_400, -25, seed).apply(faded)


def receive(waveform, samples):
    """Return the frames and the summary."""
    receiver = Receiver(waveform, len(samples))
    return [frame for batch in receiver.push(samples) + receiver.flush() for frame in batch.frames], receiver.summary()


def cells_of(waveform, packets):
    """What a perfect equalizer would give, as [stream, symbol, fft_len], for a waveform without diversity."""
    return np.hstack([(grid - waveform.pilots) for grid in Framer(waveform).transmission(packets)])


def decode(waveform, cells, noise=0.01, step=20, skipped=()):
    """Push `step` symbols at a time, but for the pushes that start at the symbols `skipped`."""
    decoder, noise = PacketDecoder(waveform), np.broadcast_to(np.float32(noise), cells.shape)
    starts = [start for start in range(cells.shape[1]) if start % 20 % step == 0]
    chunks = [slice(*ends) for ends in zip(starts, [*starts[1:], None], strict=True) if ends[0] not in skipped]
    return [frame for own in chunks for frame in decoder.push(cells[:, own], noise[:, own], own.start % 20)]


def payloads(frames):
    return [frame.payload for frame in frames if frame.payload]
