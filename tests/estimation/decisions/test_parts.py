import numpy as np
import pytest
import scipy.linalg

from sparsechan import load_waveform
from sparsechan.estimation.decisions.basis import TapBasis
from sparsechan.estimation.decisions.kalman import BANDWIDTHS, BUTTERWORTH, TapFilter
from sparsechan.estimation.decisions.soft_symbols import efficiency, soft_symbols
from sparsechan.simulation.impairments import complex_noise


@pytest.mark.parametrize("fft_len", [64, 1024])
def test_taps_hold_any_path_in_the_window(fft_len):
    waveform = load_waveform("mimo-comb", fft_len=fft_len)
    basis, delays = TapBasis(waveform), np.linspace(*waveform.delay_window, 30)[1:-1]
    paths = np.exp(-2j * np.pi * waveform.carrier_spacing * np.outer(delays, waveform.carriers))
    assert np.mean(abs(basis.response(basis.taps(paths)) - paths) ** 2, axis=1).max() < 1e-5


def test_smoothing_finds_the_bandwidth_and_equals_the_wiener_filter_for_it():
    rng, steady = np.random.default_rng(0), scipy.linalg.solve_continuous_lyapunov(BUTTERWORTH, -np.diag([0, 0, 1]))
    lags = [(scipy.linalg.expm(BUTTERWORTH * BANDWIDTHS[5] * lag) @ steady)[0, 0] for lag in range(40)]
    covariance = scipy.linalg.toeplitz(lags) / steady[0, 0]
    observed = np.linalg.cholesky(covariance + 0.01 * np.eye(40)) @ complex_noise(rng, (40, 50))
    tracker = TapFilter()
    tracker.start(np.ones(50))
    for symbol in observed:
        tracker.advance(np.ones(50))
        tracker.observe(symbol, np.full(50, 0.01))
    taps, variances = tracker.smooth()
    wiener = covariance @ np.linalg.inv(covariance + 0.01 * np.eye(40))
    np.testing.assert_allclose(taps, wiener @ observed, atol=1e-6)
    np.testing.assert_allclose(variances[:, 0], 0.01 * np.diag(wiener), rtol=1e-5)


def test_soft_bpsk_is_the_hyperbolic_tangent():
    cells = np.linspace(-2, 2, 9) + 1j
    mean, variance = soft_symbols(cells, np.full(9, 0.5), "bpsk")
    np.testing.assert_allclose(mean, np.tanh(4 * cells.real), atol=1e-12)
    np.testing.assert_allclose(variance, 1 - abs(mean) ** 2, atol=1e-12)


def test_denser_constellations_need_less_noise_to_teach_as_much():
    noise = np.array([1e-4, 0.1, np.inf])
    np.testing.assert_allclose(efficiency(noise, "qpsk"), [1, 1, 0], atol=0.05)
    np.testing.assert_allclose(efficiency(noise, "64qam"), [1, 0.1, 0], atol=0.05)
