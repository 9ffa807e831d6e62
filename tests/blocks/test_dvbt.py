import numpy as np
import pytest

pytest.importorskip("gnuradio.dtv")

from benchmarks.stock import dvbt_chains as chains
from benchmarks.stock.dvbt import Link, Scenario, through
from sparsechan import load_waveform
from sparsechan.blocks.dvbt import dvbt_decoder, dvbt_payload
from sparsechan.simulation.impairments import Impairments

SIGNALS = [
    ("2k", "1/32", "qpsk", "7/8"),
    ("2k", "1/16", "16qam", "3/4"),
    ("2k", "1/8", "64qam", "5/6"),
    ("2k", "1/4", "16qam", "1/2"),
    ("8k", "1/8", "64qam", "2/3"),
]


def waveform_of(mode, guard=None, constellation=None, code_rate=None):
    return load_waveform("dvbt", mode=mode, guard=guard, constellation=constellation, code_rate=code_rate)


@pytest.mark.parametrize("signal", SIGNALS)
def test_the_stock_transmitters_stream_comes_back_bit_for_bit_from_the_first_packet(signal):
    waveform, frames = waveform_of(*signal), 5 if signal[0] == "2k" else 2
    packets, sent = chains.transmit(waveform, frames)
    samples = Impairments(1, waveform.sample_rate, 1e-3, carrier_offset_hz=12_300).apply(sent)
    for chosen, decisions in ((waveform_of(signal[0]), "soft"), (waveform, "hard")):
        stream = chains.run(samples, [chains.OurReceiver(chosen, 1, decisions)]).output
        assert len(stream) > (frames * chains.packets_per_frame(waveform) - 250) * chains.PACKET
        np.testing.assert_array_equal(stream, packets.ravel()[: len(stream)])


@pytest.mark.parametrize("decisions", ["soft", "hard"])
def test_packets_come_again_after_a_gap(decisions):
    waveform = waveform_of("2k", "1/8", "64qam", "3/4")
    packets, sent = chains.transmit(waveform, 10)
    cut = np.delete(sent, np.s_[3 * waveform.frame_len + 7000 : 3 * waveform.frame_len + 99_999], axis=1)
    numbers = chains.packet_numbers(packets, chains.run(cut, [chains.OurReceiver(waveform, 1, decisions)]).output)
    per_frame = int(chains.packets_per_frame(waveform))
    assert {*range(2 * per_frame), *range(6 * per_frame + 30, 9 * per_frame)} <= set(numbers)


@pytest.mark.parametrize("channel", ["echo", "tu6"])
def test_we_lose_no_packet_2_and_5_db_below_where_the_stock_receiver_does(channel):
    link = Link(Scenario(channel, "1/32", "qpsk", "1/2"), frames=2)
    assert link.delivered("stock", 17) < 1
    assert link.delivered("soft, 1 antenna", 15) == link.delivered("hard, 2 antennas", 12) == 1


def test_what_the_blocks_cannot_decode_is_refused():
    with pytest.raises(ValueError, match="takes the preset dvbt"):
        dvbt_payload(load_waveform("mimo-comb"))
    with pytest.raises(ValueError, match="set constellation, code_rate"):
        dvbt_decoder(waveform_of("2k"), "hard")
    with pytest.raises(ValueError, match="soft, hard"):
        dvbt_decoder(waveform_of("2k"), "firm")


def test_a_spur_a_fast_clock_and_nan_cost_nothing_and_a_spike_only_its_own_symbol():
    waveform = waveform_of("2k", "1/8", "16qam", "1/2")
    packets, sent = chains.transmit(waveform, 7)
    samples = Impairments(2, waveform.sample_rate, 0.01, -7000, clock_ppm=40).apply(through("echo", waveform, sent, 0))
    samples += 0.3
    samples[0, [100_000, 400_000, 4 * waveform.frame_len + 999]] = np.nan, np.inf, 1e6
    numbers = chains.packet_numbers(packets, chains.run(samples, [chains.OurReceiver(waveform, 2, "soft")]).output)
    # A frame holds 126 packets, and the outer interleaver spreads one symbol over the 12 before it too.
    assert set(range(5 * 126)) - set(numbers) <= set(range(4 * 126 - 12, 4 * 126 + 2))


def test_a_signal_of_another_coding_ends_the_stock_chain_with_the_reason():
    decoder = chains.OurReceiver(waveform_of("2k", "1/8", "64qam", "1/2"), 1, "hard")
    assert not len(chains.run(chains.transmit(waveform_of("2k", "1/8", "qpsk", "1/2"), 3)[1], [decoder]).output)
    assert "constellation is qpsk, not 64qam" in str(decoder.error)
