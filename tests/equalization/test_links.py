"""Whole links, from bits to bits."""

import numpy as np
import pytest

from benchmarks.link import INTERFERER_DB, MAX_LOSS_DB, needed_snr, plane_wave, two_streams
from sparsechan import load_waveform
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.impairments import Impairments, complex_noise
from sparsechan.simulation.transmitter import build_grid, modulate
from sparsechan.waveform.constellation import BITS_PER_POINT, points

FRAMES = 24
CODE = 7, 2, [109, 79]  # The usual convolutional code of rate 1/2.


def test_2x4_16qam_is_within_half_a_decibel_of_perfect_knowledge():
    snrs = np.array([14.0, 18.0])
    rates = two_streams(load_waveform("mimo-comb", constellation="16qam"), snrs, 0.03, ["auto"])
    assert 0 < needed_snr(snrs, rates["auto"]) - needed_snr(snrs, rates["perfect"]) < MAX_LOSS_DB


def encoded(message):
    """Code each row of `message[word, bit]` with GNU Radio's encoder."""
    from gnuradio import blocks, fec, gr

    graph, sink = gr.top_block(), blocks.vector_sink_b()
    encoder = fec.extended_encoder(fec.cc_encoder_make(message.shape[1], *CODE, 0, fec.CC_TAILBITING), None, "11")
    graph.connect(blocks.vector_source_b(message.ravel().tolist()), encoder, sink)
    graph.run()
    return np.reshape(sink.data(), (len(message), -1))


def decoded(samples, waveform, bits):
    """Return the soft bits and the decoded bits of each code word that the receiver finds."""
    from gnuradio import blocks, fec, gr, sparsechan

    graph, soft, hard = gr.top_block(), blocks.vector_sink_f(), blocks.vector_sink_b()
    receiver, demapper = sparsechan.receiver(waveform, len(samples)), sparsechan.soft_demapper(waveform)
    decoder = fec.extended_decoder(fec.cc_decoder.make(bits, *CODE, 0, -1, fec.CC_TAILBITING), None, puncpat="11")
    for antenna, own in enumerate(samples):
        graph.connect(blocks.vector_source_c(own.tolist()), (receiver, antenna))
    for port in (0, 1):
        graph.connect((receiver, port), (demapper, port))
    # The stock decoder works on 8 bits, and clips beyond about ±2.7.
    graph.connect(demapper, blocks.multiply_const_ff(0.25), decoder, hard)
    graph.connect(demapper, soft)
    graph.run()
    words = len(hard.data()) // bits
    return np.reshape(soft.data()[: words * 2 * bits], (words, -1)), np.reshape(
        hard.data()[: words * bits], (words, -1)
    )


@pytest.mark.parametrize(
    ("constellation", "antennas", "snr_db", "interferer"),
    [("16qam", 2, 14, 0), ("qpsk", 4, 10, 10 ** (INTERFERER_DB / 10))],
)
def test_gnu_radios_viterbi_decoder_clears_the_soft_bits(constellation, antennas, snr_db, interferer):
    waveform = load_waveform("mimo-comb", transmitters=1, constellation=constellation)
    rng, width = np.random.default_rng(0), BITS_PER_POINT[constellation]
    # A code word to a symbol, so that the decoder is in step wherever in a frame the receiver locks.
    message = rng.integers(2, size=(FRAMES * (waveform.symbols - 1), waveform.data[1].sum() * width // 2))
    coded = encoded(message)
    cells = np.zeros((1, FRAMES * waveform.symbols, waveform.fft_len), complex)
    cells[0, np.tile(waveform.data, (FRAMES, 1))] = points(constellation)[
        coded.reshape(-1, width) @ (1 << np.arange(width)[::-1])
    ]
    sent = np.pad(modulate(build_grid(cells, waveform), waveform), ((0, 0), (500, 500)))
    samples = FadingChannel("eva", 1, antennas, waveform.sample_rate, 30).apply(sent)
    samples += plane_wave(antennas, 40)[:, 0] * complex_noise(rng, sent.shape, interferer)
    samples = Impairments(antennas, waveform.sample_rate, 10 ** (-snr_db / 10), carrier_offset_hz=800).apply(samples)

    soft, received = decoded(samples, waveform, message.shape[1])
    words = len(message) // 2
    assert interferer or np.mean((soft[-words:] > 0) != coded[-words:]) > 1e-3  # So the code has work to do.
    np.testing.assert_array_equal(received[-words:], message[-words:])
