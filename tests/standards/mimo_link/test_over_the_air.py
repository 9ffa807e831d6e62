"""The whole receiver on simulated channels."""

import numpy as np
import pytest

from benchmarks.packets import PERFECT, error_rates
from sparsechan import load_waveform
from sparsechan.simulation.transmitter import MAX_AMPLITUDE, PEAK, Transmitter, modulate, radio_samples
from sparsechan.standards.mimo_link.framer import Framer
from tests.standards.mimo_link.signals import LINK, data, over_eva, payloads, receive, samples_of

SENT = [np.random.default_rng(size).bytes(size) for size in (1, 1500, 333, 4001)]


@pytest.mark.parametrize(
    ("shape", "coding", "antennas", "snr_db"),
    [
        ({"transmitters": 1}, {"constellation": "bpsk"}, 2, 8),
        ({"transmitters": 2, "diversity": True}, {"constellation": "16qam", "code_rate": "2/3"}, 1, 25),
        ({"transmitters": 4, "diversity": True}, {"code_rate": "3/4"}, 2, 14),
        ({"transmitters": 3}, {"constellation": "64qam", "code_rate": "2/3"}, 4, 26),
        ({"transmitters": 4}, {"constellation": "256qam", "code_rate": "3/4"}, 6, 32),
        ({"fft_len": 128, "sample_rate": 1e6}, {}, 3, 15),
    ],
)
def test_the_receiver_needs_only_the_waveform(shape, coding, antennas, snr_db):
    waveform = load_waveform("mimo-link", **shape)
    sent = samples_of(load_waveform("mimo-link", **shape, **coding), data(SENT))
    frames, summary = receive(waveform, over_eva(sent, antennas, snr_db, rate=waveform.sample_rate))
    assert payloads(frames) == SENT and summary["payloads"][0]["whole"]


def test_bursts_may_follow_each_other_at_any_distance():
    gaps = [0, 7, 544, 3000, LINK.frame_len, 15_001, 90_000]
    sent = np.hstack([np.pad(samples_of(LINK, data([SENT[1]])), ((0, 0), (0, gap))) for gap in gaps])
    assert payloads(receive(LINK, over_eva(sent, 3, 15))[0]) == [SENT[1]] * len(gaps)


def test_the_test_transmitter_sends_the_pattern_at_the_links_rate():
    packets = receive(LINK, over_eva(Transmitter(LINK).samples(10), 3, 15))[1]["packets"]
    assert (packets["received"], packets["lost"], packets["bit_error_rate_after"]) == (10, 0, 0)
    assert packets["throughput_bps"] == pytest.approx((14_000 - 306 - 38) / 2.176e-3, rel=0.002)


def test_the_tracker_is_within_half_a_decibel_of_perfect_knowledge():
    rates = error_rates(LINK, np.array([4.5, 5.0]), 60, 1, (PERFECT, "auto"))
    assert 0.05 < rates["auto"][1] <= rates[PERFECT][0] < 0.9


def test_peaks_stay_within_range_even_for_a_file_of_zeros():
    grid = list(Framer(LINK).transmission(data([bytes(5000)])))[4]
    clean = modulate(grid, LINK)
    np.testing.assert_array_equal(radio_samples(grid, LINK, 0.2), clean * np.float32(0.2))
    loud = radio_samples(grid, LINK, MAX_AMPLITUDE)
    assert abs(clean).max() * MAX_AMPLITUDE > 1 and abs(loud).max() == pytest.approx(PEAK)
    assert np.mean(abs(loud / MAX_AMPLITUDE - clean) ** 2) / np.mean(abs(clean) ** 2) < 10 ** (-28 / 10)
