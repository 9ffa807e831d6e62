import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import kstest

from sparsechan.simulation.impairments import Impairments, complex_noise, quick_noise


@pytest.mark.parametrize("ppm", [0, 80, -3000])
def test_a_tone_moves_by_the_carrier_offset_and_the_clock_error(ppm):
    received = Impairments(1, 1e6, 0, 1500, ppm).apply(np.exp(2j * np.pi * 0.4 * np.arange(20000))[None])[0]
    expected = np.exp(2j * np.pi * (0.4 / (1 + ppm * 1e-6) + 1.5e-3) * np.arange(len(received)))
    assert len(received) == pytest.approx(20000 * (1 + ppm * 1e-6), abs=17)
    assert abs(received - expected)[20:].max() < 1e-3


def test_noise_has_its_power_and_differs_between_antennas():
    noise = Impairments(2, 1e6, 0.25).apply(np.zeros((2, 50000)))
    np.testing.assert_allclose(noise @ noise.conj().T / 50000, 0.25 * np.eye(2), atol=0.005)


@given(st.lists(st.integers(0, 3000), max_size=5), st.sampled_from([0, 900, -900]))
def test_output_does_not_depend_on_how_the_stream_is_cut(cuts, ppm):
    sent = complex_noise(np.random.default_rng(0), (2, 3000))
    whole, pieces = Impairments(2, 1e6, 0.1, 777, ppm), Impairments(2, 1e6, 0.1, 777, ppm)
    received = np.hstack([pieces.apply(piece) for piece in np.split(sent, sorted(cuts), axis=1)])
    np.testing.assert_allclose(received, whole.apply(sent), atol=1e-5)


@pytest.mark.parametrize("change", [{"noise_power": -10}, {"clock_ppm": np.nan}, {"carrier_offset_hz": np.inf}])
def test_bad_arguments_are_named(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        Impairments(1, 1e6, **change)


def test_quick_noise_is_white_and_gaussian():
    parts = quick_noise(np.random.default_rng(0), (50000, 2), 2.0).view(np.float32)
    np.testing.assert_allclose(np.cov(np.hstack([parts[1:], parts[:-1]]).T), np.eye(8), atol=0.025)
    assert kstest(parts.ravel(), "norm").pvalue > 0.01
