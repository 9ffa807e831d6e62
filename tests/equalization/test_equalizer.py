import dataclasses

import numpy as np
import pytest

from sparsechan import Waveform, estimate_grid, load_waveform
from sparsechan.equalization.demapper import nearest_points
from sparsechan.equalization.equalizer import Equalizer
from sparsechan.estimation.results import ChannelBatch
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.impairments import complex_noise
from sparsechan.simulation.link import simulate_grid
from sparsechan.simulation.transmitter import build_grid


def comb(transmitters, diversity=False):
    base = load_waveform("mimo-comb", transmitters=transmitters)
    return Waveform(
        pilots=base.pilots,
        sample_rate=5e6,
        prefixes=32,
        carriers=base.carriers,
        training_symbols=1,
        diversity=diversity,
    )


def known_link(waveform, antennas, snr_db, error=0.0):
    """A link, and a channel estimate that misses the truth by an error of that variance."""
    channel = FadingChannel("etu", waveform.transmitters, antennas, waveform.sample_rate, 500)
    link = simulate_grid(waveform, channel, 20, snr_db)
    shape = link.response.shape
    missed = complex_noise(np.random.default_rng(9), shape, error)
    link.received[:] += (missed * build_grid(link.cells, waveform)).sum(axis=1)
    batch = ChannelBatch(
        link.response,
        np.tile(np.eye(20, dtype=np.complex64), (*shape[:2], 1, 1)),
        np.full((*shape[:2], shape[3]), error, np.float32),
        np.ones(shape[:3], np.float32),
        np.full((antennas, shape[3]), link.noise_variance, np.float32),
    )
    return link, batch


@pytest.mark.parametrize("method", ["mrc", "zf", "mmse", "auto"])
@pytest.mark.parametrize(
    ("transmitters", "antennas", "diversity"),
    [(1, 1, False), (1, 4, False), (2, 2, False), (4, 6, False), (2, 1, True), (4, 2, True)],
)
def test_cells_are_unbiased_and_as_noisy_as_stated_with_an_imperfect_estimate(
    method, transmitters, antennas, diversity
):
    waveform = comb(transmitters, diversity)
    link, channel = known_link(waveform, antennas, 15, error=0.05)
    cells, noise = Equalizer(waveform, antennas, method).equalize(link.received, channel, 0)
    assert not cells[:, ~waveform.data].any()
    assert not noise[:, ~waveform.data].any()
    sent, cells, noise = (values[:, waveform.data] for values in (link.cells, cells, noise))
    assert np.mean(abs(cells - sent) ** 2 / noise) == pytest.approx(1, abs=0.1)
    assert np.average(cells / sent, weights=1 / noise) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(("method", "loading"), [("zf", 0), ("mmse", 1)])
def test_detectors_match_the_textbook_formulas(method, loading):
    waveform = comb(3)
    link, channel = known_link(waveform, 4, 10)
    cells, noise = Equalizer(waveform, 4, method).equalize(link.received, channel, 0)
    h = link.response[:, :, waveform.data].transpose(2, 0, 1).astype(complex)
    weights = np.linalg.solve(h.conj().swapaxes(1, 2) @ h + loading * 0.1 * np.eye(3), h.conj().swapaxes(1, 2))
    weights /= np.einsum("cii->ci", weights @ h)[..., None]
    expected = np.einsum("cir,rc->ic", weights, link.received[:, waveform.data])
    variance = (abs(weights @ h - np.eye(3)) ** 2).sum(axis=2) + 0.1 * (abs(weights) ** 2).sum(axis=2)
    np.testing.assert_allclose(cells[:, waveform.data], expected, rtol=1e-2, atol=1e-3)
    np.testing.assert_allclose(noise[:, waveform.data], variance.T, rtol=1e-2)


@pytest.mark.parametrize("ports", [2, 4])
def test_noiseless_lte_diversity_is_exact_though_a_pairs_channels_differ(ports):
    waveform = load_waveform("lte", cell_id=4, prb=6, ports=ports)
    link, channel = known_link(waveform, 1, 200)
    cells, _ = Equalizer(waveform, 1, "alamouti").equalize(link.received, channel, 0)
    np.testing.assert_allclose(cells, link.cells, atol=1e-3)


def test_a_noisy_and_a_dead_antenna_cost_nothing():
    waveform = comb(1)
    link, channel = known_link(waveform, 4, 20)
    link.received[2] += complex_noise(np.random.default_rng(5), (20, 512), 1e4)
    channel.noise_variance[2] = 1e4
    link.received[3], channel.rows[3], channel.noise_variance[3] = 0, 0, 0
    two = ChannelBatch(*(field[:2] for field in dataclasses.astuple(channel)[:5]))
    for method in ("mrc", "auto"):
        expected, _ = Equalizer(waveform, 2, method).equalize(link.received[:2], two, 0)
        np.testing.assert_allclose(
            Equalizer(waveform, 4, method).equalize(link.received, channel, 0)[0], expected, atol=0.05
        )


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_signals_scale_does_not_matter(scale):
    waveform = comb(2)
    link, channel = known_link(waveform, 2, 20)
    scaled = dataclasses.replace(channel, rows=channel.rows * scale, noise_variance=channel.noise_variance * scale**2)
    for method in ("mmse", "irc"):
        expected = Equalizer(waveform, 2, method).equalize(link.received, channel, 0)
        np.testing.assert_allclose(
            Equalizer(waveform, 2, method).equalize(link.received * scale, scaled, 0), expected, 0.01, 1e-3
        )


def test_more_streams_than_antennas_stop_zero_forcing_but_not_auto():
    waveform = comb(2)
    with pytest.raises(ValueError, match="at least 2 receive antennas, not 1"):
        Equalizer(waveform, 1, "zf")
    link, channel = known_link(waveform, 1, 20)
    cells, noise = Equalizer(waveform, 1).equalize(link.received, channel, 0)
    assert np.mean((abs(cells - link.cells) ** 2)[:, waveform.data] / noise[:, waveform.data]) == pytest.approx(
        1, abs=0.1
    )


def test_lists_of_arrays_are_filled_in_place():
    waveform = comb(2)
    link, channel = known_link(waveform, 2, 20)
    out = [np.ones((20, 512), np.complex64) for _ in range(2)], [np.ones((20, 512), np.float32) for _ in range(2)]
    Equalizer(waveform, 2).equalize([own.copy() for own in link.received], channel, 0, out)
    np.testing.assert_array_equal(out, Equalizer(waveform, 2).equalize(link.received, channel, 0))


def test_a_grid_of_several_frames_decodes_with_its_estimate():
    waveform = load_waveform("mimo-comb", constellation="16qam")
    link = simulate_grid(waveform, FadingChannel("eva", 2, 4, 5e6, 50), 47, 30)
    cells, noise = Equalizer(waveform, 4).equalize_grid(link.received, estimate_grid(link.received, waveform))
    np.testing.assert_array_equal(noise > 0, link.cells != 0)
    np.testing.assert_allclose(nearest_points(cells[noise > 0], "16qam"), link.cells[noise > 0], atol=1e-6)


def test_mistakes_are_explained():
    waveform = comb(2)
    link, channel = known_link(waveform, 2, 20)
    with pytest.raises(ValueError, match="did you mean 'mmse'"):
        Equalizer(waveform, 2, "MMSE")
    with pytest.raises(ValueError, match="not Alamouti-coded"):
        Equalizer(waveform, 2, "alamouti")
    with pytest.raises(ValueError, match="same waveform and antennas"):
        Equalizer(waveform, 3).equalize(link.received, channel, 0)
    with pytest.raises(ValueError, match=r"\[2\]\[20, 512\]"):
        Equalizer(waveform, 2).equalize(link.received[:, :5], channel, 0)
