"""Cover codes and precoding blocks, from the symbols to the estimate."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.precoding import SLOT, errors, two_layers
from sparsechan import PilotLayout, Waveform, estimate_grid
from sparsechan.estimation.grid import make_estimator
from sparsechan.estimation.methods import GRID_METHODS
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.link import simulate_grid
from sparsechan.waveform.sequences import pilot_sequence

PRECODED, UNPRECODED = (two_layers(blocks=2, fft_len=128, precoded=own) for own in (True, False))


def covered(senders, depth, width, step):
    """DFT codes over `depth` symbols and `width` pilots, on a band with a hole at DC."""
    carriers = np.r_[-48:0, 1:49]
    columns, pilots = carriers[::step] + 64, np.zeros((senders, 8, 128), complex)
    codes = np.fft.fft(np.eye(depth * width))[:senders].reshape(senders, depth, width)
    values = 2 * pilot_sequence(0, depth * len(columns)).reshape(depth, -1)
    pilots[:, 1 : 1 + depth, columns] = np.tile(codes, len(columns) // width) * values
    return Waveform(pilots=pilots, sample_rate=1.92e6, prefixes=9, carriers=carriers)


def simulate(waveform, slots, profile="EVA", doppler=20, snr_db=20, seed=0):
    channel = FadingChannel(profile, waveform.transmitters, 2, waveform.sample_rate, doppler, seed=seed)
    return simulate_grid(waveform, channel, slots * SLOT, snr_db, seed)


def error_db(found, link, symbols=slice(None)):
    """The true and the reported error."""
    squares = abs(found.response - link.response) ** 2, found.error_variance
    return [10 * np.log10(own[:, :, symbols].sum() / np.sum(abs(link.response[:, :, symbols]) ** 2)) for own in squares]


@given(st.sampled_from([(2, 1, 2), (2, 2, 1), (3, 4, 1), (4, 2, 2), (4, 1, 4)]), st.integers(1, 2), st.integers(1, 7))
def test_despreading_is_exact_on_a_flat_channel_however_the_symbols_are_cut(code, step, cut):
    waveform = covered(*code, step)
    layout, gains = PilotLayout(waveform), np.arange(1, code[0] + 1) * (1 + 2j)
    received = np.tensordot(gains, waveform.pilots, 1)
    observed = np.concatenate([layout.extract(received[:cut], 0), layout.extract(received[cut:], cut)])
    assert layout.counts.sum() == code[0] * 96 // step // code[2]
    for tx, gain in enumerate(gains):
        np.testing.assert_allclose(observed[code[1], layout.span(tx, code[1])], gain, rtol=1e-5)


def test_a_code_whose_start_never_came_gives_no_observation():
    waveform = covered(2, 2, 1, 2)
    received = waveform.pilots.sum(axis=0) + 1
    assert not PilotLayout(waveform).extract(received[2:], 2).any()
    received[1] = 0
    assert not PilotLayout(waveform).extract(received, 0).any()


@pytest.mark.parametrize("step", [1, 2])
def test_a_sloping_channel_hardly_leaks_and_the_noise_is_as_stated(step):
    waveform = covered(2, 1, 2, step)
    layout, turn = PilotLayout(waveform), 0.2 / step  # Plain correlation would leak a tenth of the amplitude.
    response = np.exp(1j * turn * np.arange(-64, 64))
    observed = layout.extract(waveform.pilots[0] * response, 0)[1]
    assert np.mean(abs(observed[layout.span(0, 1)] - response[layout.carriers(0, 1) + 64]) ** 2) < 1e-4
    assert np.mean(abs(observed[layout.span(1, 1)]) ** 2) < 1e-4
    noise = np.random.default_rng(0).normal(size=(2000, 2, 128, 2)) @ [1, 1j] / np.sqrt(2)
    np.testing.assert_allclose(np.var(layout.extract(noise, 0)[:, 1], axis=0), layout.variances[1], rtol=0.15)


@pytest.mark.parametrize("method", GRID_METHODS)
@pytest.mark.parametrize("waveform", [UNPRECODED, PRECODED], ids=["codes", "precoded"])
def test_every_method_separates_the_layers_or_refuses(method, waveform):
    link = simulate(waveform, 4, "EPA")
    if method == "irregular-cg" and waveform.precoding_block:
        with pytest.raises(ValueError, match="cannot take precoding blocks"):
            estimate_grid(link.received, waveform, method=method)
        return
    found = estimate_grid(link.received, waveform, method=method)
    assert error_db(found, link, slice(SLOT, None))[0] < -14
    np.testing.assert_allclose(10 * np.log10(found.noise_variance), -20, atol=3)


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("case", [("EPA", 5, 30), ("EVA", 70, 0), ("ETU", 300, 20)], ids=str)
def test_auto_is_near_a_wiener_filter_that_is_told_everything(shared, case):
    found = errors(two_layers(shared, blocks=4, fft_len=256), *case, slots=12)
    assert found["auto"] < min(found["wiener"] + 2, found["linear"] - 3)
    assert abs(found["reported"] - found["auto"]) < 3


def test_a_cover_code_in_time_is_not_taken_for_a_doppler_shift():
    pilots = np.zeros((2, SLOT, 128), complex)
    pilots[:, 2:4, 16:112:2] = np.array([[1, 1], [1, -1]])[..., None] * pilot_sequence(0, 48)
    waveform = Waveform(
        pilots=pilots, sample_rate=1.92e6, prefixes=9, carriers=range(-48, 48), precoding_block=(SLOT, 48)
    )
    found = errors(waveform, "EPA", 5, 28, slots=12)
    assert found["auto"] < found["wiener"] + 2


def test_a_block_as_wide_as_the_band_with_pilots_in_every_symbol():
    pilots = np.zeros((1, 14, 256))
    pilots[:, :, 8:248:4] = 1
    waveform = Waveform(
        pilots=pilots, sample_rate=3.84e6, prefixes=18, carriers=range(-120, 120), precoding_block=(10, 240)
    )
    link = simulate(waveform, 2)
    error, reported = error_db(estimate_grid(link.received, waveform), link)
    assert error < -28 and abs(reported - error) < 3


def test_the_prior_outlives_a_gap_and_follows_a_new_channel():
    near, far = (simulate(PRECODED, 20, ([delay], [1]), seed=seed) for seed, delay in enumerate((0, 4e-6)))
    estimator = make_estimator(PRECODED, 2)
    estimator.update(*[near.received[:, :140]] * 2, 0)
    estimator.interrupt()
    (channel,) = estimator.update(*[near.received[:, 140:154]] * 2, 0)
    assert channel.statistics.delay_spread < 0.2e-6
    found = estimate_grid(np.concatenate([near.received, far.received], axis=1), PRECODED)
    assert np.mean(abs(found.response[:, :, 280:] - far.response) ** 2) < 1e-3
    assert found.delays[found.statistics.powers.argmax()] == pytest.approx(4e-6, abs=0.1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("fault", [np.nan, 0, 1e30])
def test_a_bad_antenna_or_symbol_spoils_nothing_else(fault):
    link = simulate(PRECODED, 6)
    link.received[1, :28] = link.received[:, 44] = fault
    found = estimate_grid(link.received, PRECODED)
    assert not found.response[1, :, :28].any() and found.error_variance[1, :, :28][..., PRECODED.columns].min() > 0.5
    assert error_db(found, link, slice(28, None))[0] < -22
    assert np.mean(abs(found.response[0] - link.response[0]) ** 2) < 0.005


def test_without_lookahead_the_symbols_before_a_blocks_pilots_are_unknown():
    link = simulate(PRECODED, 3)
    found = estimate_grid(link.received, PRECODED, lookahead=0)
    error, reported = error_db(found, link, slice(28, 30))
    assert error == pytest.approx(0, abs=0.01) and abs(reported) < 3 and error_db(found, link, slice(30, None))[0] < -20
