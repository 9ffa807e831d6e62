import numpy as np
import pytest

from sparsechan import load_waveform
from sparsechan.estimation.bursts.prior import ModePrior
from sparsechan.kernel.kalman import filter_gains, likeliest_doppler, smooth_gains
from sparsechan.kernel.observe import decide
from sparsechan.simulation.impairments import complex_noise
from sparsechan.waveform.constellation import points, split_axes


def paths_at(delays, waveform):
    return np.exp(-2j * np.pi * waveform.carrier_spacing * np.outer(delays, waveform.carriers))


@pytest.mark.parametrize("fft_len", [64, 512])
def test_the_modes_hold_any_path_in_the_window(fft_len):
    waveform = load_waveform("mimo-comb", fft_len=fft_len)
    shapes = ModePrior(waveform).shapes
    paths = paths_at(np.linspace(*waveform.delay_window, 30)[1:-1], waveform)
    assert np.mean(abs(paths @ shapes.conj().T @ shapes - paths) ** 2, axis=1).max() < 1e-5


def test_two_paths_become_two_modes():
    waveform = load_waveform("mimo-comb", fft_len=64)
    prior = ModePrior(waveform)
    paths = paths_at(np.array([0.1, 0.6]) * waveform.delay_window.stop, waveform)
    gains = complex_noise(np.random.default_rng(0), (500, 2)) @ paths @ prior.shapes.conj().T
    prior.learn(gains, np.zeros(500), 500)
    assert prior.shares[:2].sum() > 0.93  # The flat share stays spread.
    assert np.mean(abs(paths @ prior.shapes[:2].conj().T @ prior.shapes[:2] - paths) ** 2) < 1e-3


def test_smoothing_finds_the_doppler_and_is_the_gaussian_posterior():
    rng, count, doppler = np.random.default_rng(0), 30, 0.1
    early, late = np.minimum.outer(*[np.arange(count)] * 2), np.maximum.outer(*[np.arange(count)] * 2)
    prior = 1 + doppler**2 * early * late + doppler**3 * early**2 * (3 * late - early) / 6
    precisions = 100 * rng.random((count, 1))
    observed = np.linalg.cholesky(prior + np.diag(1 / precisions[:, 0])) @ complex_noise(rng, (count, 50))
    assert likeliest_doppler(observed, precisions, np.ones(50), np.array([0.02, 0.05, 0.1, 0.2])) == doppler
    gains, variances = smooth_gains(observed, precisions, filter_gains(observed, precisions, np.ones(50), doppler)[0])
    posterior = np.linalg.inv(np.linalg.inv(prior) + np.diag(precisions[:, 0]))
    np.testing.assert_allclose(gains, posterior @ (precisions * observed), atol=1e-6)
    np.testing.assert_allclose(variances[:, 0], posterior.diagonal(), rtol=1e-5)


def decided(values, snr, axes):
    return decide(values * snr, np.full(values.shape, snr), axes, np.zeros(1), np.ones(values.shape, bool))


def test_soft_bpsk_is_the_hyperbolic_tangent():
    values = np.linspace(-2, 2, 9) + 1j
    sent = decided(values, 2.0, split_axes(points("bpsk")))
    np.testing.assert_allclose(sent.mean, np.tanh(4 * values.real), atol=1e-12)
    np.testing.assert_allclose(sent.variance, 1 - abs(sent.mean) ** 2, atol=1e-12)


def test_deciding_each_axis_alone_changes_nothing():
    values, constellation = complex_noise(np.random.default_rng(0), (99,)), points("64qam")
    assert split_axes(constellation).shape == (2, 8)
    np.testing.assert_allclose(
        *(decided(values, 30.0, a) for a in (split_axes(constellation), constellation[None])), atol=1e-4
    )


@pytest.mark.parametrize(
    ("name", "snr", "worth"), [("qpsk", 10, 1), ("64qam", 10, 0.1), ("64qam", 1e4, 1), ("qpsk", 0.1, 0)]
)
def test_denser_constellations_need_less_noise_to_teach_as_much(name, snr, worth):
    rng = np.random.default_rng(0)
    values = rng.choice(points(name), 9999) + complex_noise(rng, (9999,)) / snr**0.5
    assert decided(values, snr, split_axes(points(name))).worth.mean() == pytest.approx(worth, abs=0.06)
