import dataclasses

import numpy as np
import pytest

from benchmarks.link import bit_error_rate, interfered_link, lte_pilots, perfect_knowledge, plane_wave
from sparsechan import estimate_grid, load_waveform
from sparsechan.channel import dense_batch
from sparsechan.equalization.equalizer import Equalizer
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.impairments import complex_noise
from sparsechan.simulation.link import simulate_grid

pytestmark = pytest.mark.filterwarnings("error")


def quiet_link(waveform, symbols):
    link = simulate_grid(
        waveform, FadingChannel("eva", waveform.transmitters, 4, waveform.sample_rate, 70), symbols, 10
    )
    return link, perfect_knowledge(link, estimate_grid(link.received[:, :14], waveform, method="linear"))


def interference(link, power):
    return plane_wave(4, 40) * complex_noise(np.random.default_rng(3), link.received.shape[1:], power)


@pytest.mark.parametrize("profile", [None, "epa"])
def test_qpsk_on_four_antennas_survives_an_interferer_10_db_above_it(profile):
    waveform = load_waveform("mimo-comb", transmitters=1)
    link = interfered_link(waveform, 400, 10, profile)
    estimate = estimate_grid(link.received, waveform)
    mrc, irc, auto = (bit_error_rate(waveform, link, estimate, name, 200) for name in ("mrc", "irc", "auto"))
    assert max(irc, auto) < 0.01
    assert mrc > 0.1


@pytest.mark.parametrize(
    "waveform",
    [lte_pilots(1, "qpsk", 6), lte_pilots(2, "qpsk", 6), *(load_waveform("lte", prb=6, ports=n) for n in (2, 4))],
)
def test_rejection_costs_about_one_antenna_and_states_its_noise(waveform):
    link, known = quiet_link(waveform, 280)
    _, undisturbed = Equalizer(waveform, 4, "mmse").equalize_grid(link.received, known)
    cells, noise = Equalizer(waveform, 4, "irc").equalize_grid(link.received + interference(link, 1000), known)
    scored = (noise > 0) & (np.arange(280) >= 70)[:, None]
    squared_errors = abs(cells - link.cells)[scored] ** 2
    assert np.mean(squared_errors) < 2.5 * np.mean(undisturbed[scored])
    assert np.mean(squared_errors / noise[scored]) == pytest.approx(1, abs=0.2)


def test_without_interference_auto_is_mmse_and_irc_loses_little():
    waveform = lte_pilots(2, "qpsk", 6)
    link, known = quiet_link(waveform, 560)
    mmse, auto, irc = (
        Equalizer(waveform, 4, name).equalize_grid(link.received, known)[0] for name in ("mmse", "auto", "irc")
    )
    np.testing.assert_array_equal(auto, mmse)
    assert np.mean(abs(irc - link.cells) ** 2) < 1.05 * np.mean(abs(mmse - link.cells) ** 2)


def test_auto_notices_a_narrow_interferer_that_comes_later():
    waveform = load_waveform("mimo-comb", transmitters=1)
    link, known = quiet_link(waveform, 400)
    link.received[:, 100:, 300:340] += interference(link, 100)[:, 100:, 300:340]
    assert (
        bit_error_rate(waveform, link, known, "auto", 200) < 1e-3 < bit_error_rate(waveform, link, known, "mmse", 200)
    )


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e12])
def test_a_bad_symbol_is_soon_forgotten(bad):
    waveform = load_waveform("mimo-comb", transmitters=1)
    link, known = quiet_link(waveform, 200)
    link = dataclasses.replace(link, received=link.received + interference(link, 10))
    link.received[1, 105] = bad
    assert bit_error_rate(waveform, link, known, "irc", 110) < 2e-3


def test_a_spur_between_the_pilots_keeps_the_noise_that_the_estimator_gave_it():
    waveform = load_waveform("mimo-comb", transmitters=1)
    link, known = quiet_link(waveform, 20)
    noise_variance = np.full((4, 512), link.noise_variance, np.float32)
    noise_variance[:, 300] = 50
    channel = dense_batch(known.response[:, :, 10:], known.error_variance[:, :, 10:], noise_variance)
    _, noise = Equalizer(waveform, 4, "irc").equalize(link.received[:, 10:], channel, 10)
    assert noise[0, :, 300].min() > 100 * noise[0, :, 301].min() > 0


def test_an_estimate_that_runs_through_its_pilots_leaves_irc_as_mmse():
    waveform = load_waveform("mimo-comb", transmitters=1)
    link, _ = quiet_link(waveform, 20)
    estimate = estimate_grid(link.received, waveform, method="linear")
    np.testing.assert_array_equal(
        *(Equalizer(waveform, 4, name).equalize_grid(link.received, estimate) for name in ("irc", "mmse"))
    )
