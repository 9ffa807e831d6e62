import inspect
import time

import numpy as np
import pmt
import pytest

from benchmarks.stock.gr_ofdm import SCENARIOS, compare, random_packets, receive, transmit
from gnuradio import blocks, digital, gr, pdu, sparsechan
from sparsechan.simulation.impairments import Impairments
from sparsechan.simulation.transmitter import modulate
from sparsechan.standards.gr_ofdm.packets import packet_format

SIGNS = np.random.default_rng(0).choice([-1, 1], 64)
BAND = (abs(np.arange(64) - 32) <= 26) & (np.arange(64) != 32)
LINKS = {
    "default": {},
    "scrambled 8-PSK": {"bps_header": 2, "bps_payload": 3, "scramble_bits": True},
    "one sync word": {"sync_word2": (), "bps_payload": 2},
    "own sync words": {"sync_word1": list(SIGNS * BAND * np.tile([1.4j, 0], 32)), "sync_word2": list(SIGNS * BAND)},
    "wide, unsigned and out of order": {
        "fft_len": 256, "cp_len": 32, "bps_payload": 2, "occupied_carriers": ([*range(255, 160, -1), *range(1, 96)],),
        "pilot_carriers": ((96, 160),), "pilot_symbols": ((1j, -1), (1, 1)),
    },
    "moving pilots": {
        "occupied_carriers": [[k for k in range(-24, 25) if k and k % 8 != shift] for shift in (1, 5)],
        "pilot_carriers": [range(-23, 25, 8), range(-19, 25, 8)], "pilot_symbols": [[1] * 6], "bps_payload": 2,
    },
    "no pilots": {"occupied_carriers": (range(-20, 20),), "pilot_carriers": ((),), "pilot_symbols": ((),)},
    "short header": {
        "fft_len": 32, "cp_len": 8, "occupied_carriers": ([*range(-11, 0), *range(1, 12)],),
        "pilot_carriers": ((-12, 12),), "pilot_symbols": ((1, -1),),
    },
}  # fmt: skip
PACKETS = [random_packets(1, length, length)[0] for length in (1, 50, 96, 133)] + [bytes(120), b"\xff" * 120]


def heard(bursts, gap=400, offset=0.002):
    samples = np.concatenate([np.pad(burst, gap) for burst in bursts])[None]
    return Impairments(1, 1.0, np.mean(abs(bursts[0]) ** 2) / 500, offset).apply(samples)


def tags_of(delivery):
    return sorted((tag.offset, str(tag.key), pmt.to_python(tag.value)) for tag in delivery.tags)


def test_the_arguments_are_those_of_the_stock_receiver():
    stock, ours = (
        list(inspect.signature(block.__init__).parameters) for block in (digital.ofdm_rx, sparsechan.ofdm_rx)
    )
    assert ours == [*stock, "antennas", "method"]


@pytest.mark.parametrize("name", LINKS)
def test_every_packet_of_the_stock_transmitter_arrives(name):
    link = LINKS[name]
    bursts, receiver = transmit(PACKETS, **link), sparsechan.ofdm_rx(**link)
    assert receive(receiver, heard(bursts)).packets == PACKETS
    ours = modulate(packet_format(receiver.waveform).grid(PACKETS[3], 3), receiver.waveform)[0]
    np.testing.assert_allclose(ours / np.linalg.norm(ours), bursts[3] / np.linalg.norm(bursts[3]), atol=1e-5)


@pytest.mark.parametrize("carriers", [0.1, 2.3, -6.4])
def test_packets_and_tags_equal_those_of_the_stock_receiver(carriers):
    samples = heard(transmit(PACKETS[:4]), gap=1000, offset=carriers / 64)
    stock, ours = (receive(make(packet_num_tag_key="n"), samples) for make in (digital.ofdm_rx, sparsechan.ofdm_rx))
    assert ours.packets == stock.packets == PACKETS[:4]
    assert tags_of(ours) == tags_of(stock)


def test_windowed_packets_back_to_back_and_the_longest_packet_arrive():
    packets = random_packets(5, 200)
    assert receive(sparsechan.ofdm_rx(), heard(transmit(packets, rolloff=4), gap=0)).packets == packets
    longest, receiver = random_packets(1, 4091), sparsechan.ofdm_rx()
    samples = modulate(packet_format(receiver.waveform).grid(longest[0], 0), receiver.waveform)
    assert receive(receiver, samples).packets == longest


def test_no_packet_waits_for_the_next_and_the_senders_tags_come_with_it():
    graph, sink = gr.top_block(), blocks.vector_sink_b()
    source = pdu.pdu_to_tagged_stream(gr.types.byte_t, "packet_length")
    graph.connect(source, digital.ofdm_tx(), sparsechan.ofdm_rx(), sink)
    graph.start()
    try:
        for count in (1, 2, 3):
            message = pmt.cons(pmt.to_pmt({"mine": count}), pmt.init_u8vector(50, list(PACKETS[1])))
            source.to_basic_block()._post(pmt.intern("pdus"), message)
            deadline = time.monotonic() + 30
            while len(sink.data()) < 50 * count and time.monotonic() < deadline:
                time.sleep(0.01)
            assert bytes(sink.data()) == PACKETS[1] * count
    finally:
        graph.stop()
        graph.wait()
    assert [(tag.offset, pmt.to_long(tag.value)) for tag in sink.tags() if str(tag.key) == "mine"] == [
        (0, 1),
        (50, 2),
        (100, 3),
    ]


@pytest.mark.parametrize(
    ("scenario", "times_stock", "share"), list(zip(SCENARIOS, [1.15, 1.25, 1], [0, 0, 0.7], strict=True))
)
def test_more_packets_arrive_than_with_the_stock_receiver(scenario, times_stock, share):
    packets = random_packets(200)
    stock, ours = compare(scenario, packets)
    assert ours.share_of(packets) >= max(times_stock * stock.share_of(packets), share) > 0
    assert ours.wrong(packets) == 0
