"""The listed paths and the delay spread are the channel's, and not the receiver's."""

import numpy as np
import pytest

import sparsechan
from sparsechan.estimation.delay_statistics import listed_paths
from sparsechan.simulation.impairments import complex_noise
from sparsechan.simulation.transmitter import Transmitter
from sparsechan.waveform import DelayWindow

CARRIERS = np.r_[-120:0, 1:121]
SETTINGS = {"carrier_spacing": 312.5e3, "delay_window": (-0.25e-6, 0.45e-6)}


def summary(waveform, frames, taps, noise, method):
    sent = np.convolve(Transmitter(waveform).samples(frames, 500 * waveform.burst).sum(axis=0), taps)[None]
    receiver = sparsechan.Receiver(waveform, 1, method)
    receiver.push(sent + complex_noise(np.random.default_rng(0), sent.shape, noise))
    receiver.flush()
    return receiver.summary()


def test_a_path_is_listed_if_it_is_in_the_window_and_near_the_strongest_in_power():
    delays, levels = np.array([-9, 1, 2, 3, 4, 5, 10.4, 11]), np.array([0, -27, -23, 0, -28, -32, -10, -10])
    listed, powers = listed_paths(delays, 10 ** (levels / 10), DelayWindow(0, 10), cell=1)
    assert listed.tolist() == [2, 3, 4, 10]
    assert 10 * np.log10(powers) == pytest.approx([-23, 0, -28, -10])


def test_the_first_path_of_a_measured_indoor_channel_is_near_its_strongest(shared):
    data = np.load(shared / "data/measured_channels.npz")
    carriers = data["wifi-80mhz-4rx/carriers"]
    for response in data["wifi-80mhz-4rx/before"][::2]:
        found = sparsechan.estimate(response, carriers, carriers, **SETTINGS)
        assert found.delays[found.powers.argmax()] - found.delays[0] < 30e-9
        assert found.delays[-1] <= 0.45e-6


@pytest.mark.parametrize("seed", range(3))
def test_a_ripple_in_the_radios_gain_is_no_earlier_path(seed):
    rng = np.random.default_rng(seed)
    truth = complex_noise(rng, (4, 2)) @ np.exp(-2j * np.pi * 312.5e3 * np.outer([50e-9, 200e-9], CARRIERS))
    observed = truth * (1 + 0.03 * np.cos(CARRIERS / 2)) + complex_noise(rng, truth.shape, 1e-4)
    found = sparsechan.estimate(observed, CARRIERS, CARRIERS, **SETTINGS)
    assert found.delays == pytest.approx([50e-9, 200e-9], abs=2e-9)


def test_noise_seldom_lists_a_path():
    noises = complex_noise(np.random.default_rng(0), (60, 2, 60))
    found = [sparsechan.estimate(noise, CARRIERS[::4], CARRIERS, **SETTINGS) for noise in noises]
    assert sum(len(each.delays) for each in found) <= 1


def test_the_first_symbols_of_a_stream_of_noise_seldom_list_a_path():
    waveform = sparsechan.load_waveform("lte", cell_id=1, prb=6, ports=1)
    noises = complex_noise(np.random.default_rng(0), (60, 1, 14, 128))
    assert sum(len(sparsechan.estimate_grid(noise, waveform).delays) for noise in noises) <= 1


@pytest.mark.parametrize(("prb", "ports", "frames"), [(6, 1, 1), (6, 2, 4), (25, 4, 1), (100, 2, 1)])
def test_a_noiseless_flat_lte_signal_has_one_path(prb, ports, frames):
    found = summary(sparsechan.load_waveform("lte", cell_id=1, prb=prb, ports=ports), frames, [1], 0, "auto")
    assert [path["delay_s"] for path in found["paths"]] == pytest.approx([0], abs=1e-8)
    assert found["delay_spread_s"] == 0


@pytest.mark.parametrize("method", ["auto", "linear", "fri-perk"])
@pytest.mark.parametrize("taps", [[1], [0.7, 0, 0, 0, 0.7j]], ids=["flat", "echo"])
def test_the_delay_spread_leaves_out_the_receivers_own_window(method, taps):
    waveform = sparsechan.load_waveform("lte", cell_id=1, prb=6, ports=2)
    spread = summary(waveform, 2, taps, 0.01, method)["delay_spread_s"] * waveform.sample_rate
    assert spread == pytest.approx((len(taps) - 1) / 2, abs=0.25)
