import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import j0

from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.impairments import complex_noise

RATE = 5e6


def tones(frequencies, count):
    return np.exp(2j * np.pi * np.outer(frequencies, np.arange(count)) / RATE)


@pytest.mark.parametrize("doppler", [0, 70, 5000])
def test_tones_come_out_with_the_stated_response(doppler):
    frequencies, count = np.array([0.41, -0.13]) * RATE, 12000
    channel, sent = FadingChannel("etu", 2, 3, RATE, doppler), tones(frequencies, count)
    received = channel.apply_all(sent)
    response = channel.response(np.arange(count) / RATE, frequencies)
    expected = response[:, 0, :, 0] * sent[0] + response[:, 1, :, 1] * sent[1]
    assert abs(received - expected)[:, 100:-100].max() < 2e-3


def test_gains_are_rayleigh_with_jakes_correlation_and_independent_links():
    channel = FadingChannel("sfn", 4, 4, RATE, 100)
    gains = channel.gains(np.arange(2000) * 1e-3) / np.sqrt(channel.powers)
    lags = np.arange(1, 15)
    correlation = [np.mean(gains[:, :, lag:] * gains[:, :, :-lag].conj()) for lag in lags]
    np.testing.assert_allclose(correlation, j0(2 * np.pi * 100 * lags * 1e-3), atol=0.03)
    assert np.mean(abs(gains) ** 2 < 0.1) == pytest.approx(1 - np.exp(-0.1), rel=0.1)
    assert abs(np.mean(gains[0] * gains[1].conj())) < 0.05


def test_a_direct_ray_steadies_the_gain():
    power = abs(FadingChannel("flat", 4, 4, RATE, 100, k_factor=10).gains(np.arange(2000) * 1e-3)) ** 2
    assert power.mean() == pytest.approx(1, rel=0.05)
    assert power.var() == pytest.approx(21 / 121, rel=0.15)  # (1 + 2K) / (1 + K)²


@given(st.lists(st.integers(0, 9000), max_size=5), st.sampled_from([0, 300, 20000]))
def test_output_does_not_depend_on_how_the_stream_is_cut(cuts, doppler):
    sent = complex_noise(np.random.default_rng(0), (2, 9000))
    whole, pieces = FadingChannel("eva", 2, 2, RATE, doppler), FadingChannel("eva", 2, 2, RATE, doppler)
    received = np.hstack([pieces.apply(piece) for piece in np.split(sent, sorted(cuts), axis=1)])
    np.testing.assert_allclose(received, whole.apply(sent), atol=2e-5)


def test_doppler_changes_without_a_jump_and_the_response_stays_true():
    channel, pieces = FadingChannel("flat", 1, 1, RATE, 200), []
    for doppler in (3000, 0, 50):
        pieces.append(channel.apply(np.ones((1, 5001))))
        channel.doppler_hz = doppler
    received = np.hstack(pieces)[0, channel.latency :]
    np.testing.assert_allclose(received, channel.response(np.arange(len(received)) / RATE, [0])[0, 0, :, 0], atol=2e-3)
    assert abs(np.diff(received)).max() < 0.02
    assert abs(np.diff(received[10100:])).max() < 1e-5 < abs(np.diff(received[5100:9900])).mean()


def test_a_sample_that_is_not_finite_spoils_no_others():
    sent = np.ones((1, 500), complex)
    sent[0, 100] = np.nan
    assert np.isfinite(FadingChannel("eva", 1, 1, RATE).apply(sent)).all()


@pytest.mark.parametrize(
    ("change", "hint"),
    [
        ({"profile": ([0, 1e-6], [0, -3])}, "not in decibels"),
        ({"profile": ([0, 300], [1, 1])}, "seconds"),
        ({"profile": ([0, 1e-6], [1])}, "equal length"),
        ({"doppler_hz": -1}, "from 0"),
        ({"sample_rate": 0}, "above zero"),
        ({"k_factor": -3}, "ratio"),
    ],
)
def test_bad_arguments_are_explained(change, hint):
    with pytest.raises(ValueError, match=hint):
        FadingChannel(**{"profile": "eva", "transmitters": 1, "antennas": 1, "sample_rate": RATE} | change)
