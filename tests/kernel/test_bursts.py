"""The burst routines beside their NumPy twins."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsechan.kernel import burst_demodulate, burst_match, burst_track, burst_training, convolutional, native, repeats
from sparsechan.kernel.burst_smooth import smooth_burst

needs_native = pytest.mark.skipif(native is None, reason="the C++ kernel is not built")
QPSK = np.exp(1j * np.pi * np.array([1, 3, 5, 7]) / 4).astype(np.complex64)


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(np.complex64)


def tracking(rng, antennas, width):
    modes, symbols = min(width, 5), 20
    shapes = np.linalg.qr(gaussian(rng, width, modes))[0].T
    gains, sent = 6 * gaussian(rng, antennas, 1, modes), rng.choice(QPSK, (symbols, width))
    data = (np.arange(symbols) > 1)[:, None] & (np.arange(width) % 5 > 0)
    received = gains @ shapes * sent * np.exp(0.03j * np.arange(symbols))[:, None]
    received = (received + 0.2 * gaussian(rng, *received.shape)).astype(np.complex64)
    prior = np.ones(width, bool), shapes, np.full(modes, 1 / modes), np.full(antennas, 0.08), gains.repeat(2, axis=1)
    return received, sent * ~data, data, QPSK, *prior, 0.05, 0.025, True, np.array([0.001, 0.02, 0.2])


def fitting(rng, antennas, width):
    analysis = np.linalg.qr(gaussian(rng, 2 * width, 1).astype(complex))[0]
    rest = np.ones(1), gaussian(rng, 1, 3).astype(complex), gaussian(rng, 3, width)
    return gaussian(rng, antennas, 3, width), np.arange(width, 3 * width), analysis, *rest


def demodulating(rng, antennas, width):
    return gaussian(rng, antennas, 5 * width) + 9, np.arange(4) * width + width // 4, width, 3, 0.3 / width


ROUTINES = {
    "repeat_strength": (repeats, lambda rng, rx, n: (gaussian(rng, rx, 3 * n), 4, 3, np.array([[0, 4], [6, 9]]))),
    "match_training": (
        burst_match,
        lambda rng, rx, n: (gaussian(rng, rx, n + 9), 0.01, gaussian(rng, 2, 3, 99), np.array([0.9, 1, 0.9]), 9, 3),
    ),
    "demodulate_burst": (burst_demodulate, lambda rng, rx, n: (*demodulating(rng, rx, n), gaussian(rng, rx))),
    "demodulate_head": (
        burst_demodulate,
        lambda rng, rx, n: (*demodulating(rng, rx, n), True, np.array([[0, 1], [1, 3]]), gaussian(rng, 2, n)),
    ),
    "fit_training": (burst_training, fitting),
    "combine_early": (
        burst_training,
        lambda rng, rx, n: (gaussian(rng, rx, n), gaussian(rng, n), gaussian(rng, rx, n), 1 + rng.random(rx)),
    ),
    "track_burst": (burst_track, tracking),
    "decode_convolutional": (convolutional, lambda rng, rx, n: (rng.normal(size=8 * n).astype(np.float32),)),
}


def flattened(result):
    return [part for each in result for part in flattened(each)] if isinstance(result, tuple) else [np.asarray(result)]


@needs_native
@pytest.mark.parametrize("name", ROUTINES)
@pytest.mark.parametrize(("antennas", "width"), [(1, 64), (3, 37), (2, 2)])
def test_the_kernel_agrees_with_its_twin_on_strided_input(name, antennas, width):
    module, make = ROUTINES[name]
    first, *rest = make(np.random.default_rng(width), antennas, width)
    strided = first.repeat(2, axis=-1)[..., ::2]
    found, expected = getattr(native, name)(strided, *rest), getattr(module, f"{name}_numpy")(first, *rest)
    for ours, twins in zip(flattened(found), flattened(expected), strict=True):
        assert (ours.shape, ours.dtype) == (twins.shape, twins.dtype)
        np.testing.assert_allclose(ours, twins, rtol=2e-3, atol=1e-3 * abs(twins).max(initial=0))


@needs_native
@pytest.mark.parametrize("name", ROUTINES)
@pytest.mark.parametrize("bad", [np.nan, np.inf, 3e38, 0])
def test_bad_values_change_no_shape(name, bad):
    first, *rest = ROUTINES[name][1](np.random.default_rng(0), 2, 16)
    shapes = [part.shape for part in flattened(getattr(native, name)(first, *rest))]
    first[..., :: 7 if bad else 1] = bad
    assert [part.shape for part in flattened(getattr(native, name)(first, *rest))] == shapes


@needs_native
@pytest.mark.parametrize("name", sorted(set(ROUTINES) - {"repeat_strength", "decode_convolutional"}))
def test_empty_input_is_refused(name):
    first, *rest = ROUTINES[name][1](np.random.default_rng(0), 2, 16)
    with pytest.raises(ValueError, match=r"shape|outside"):
        getattr(native, name)(first[..., :0], *rest)


def test_too_few_samples_give_no_places_and_no_ratios_no_bits():
    assert repeats.repeat_strength(np.ones((1, 0), np.complex64), 4, 2, np.array([[0, 3]]))[0].shape == (0,)
    assert convolutional.decode_convolutional(np.zeros(0, np.float32)).shape == (0,)


@given(st.lists(st.integers(0, 1), min_size=1, max_size=60), st.lists(st.integers(0, 999), max_size=4))
def test_any_four_wrong_bits_are_corrected(bits, wrong):
    sent = np.array(bits + [0] * 6, np.uint8)
    ratios = convolutional.encode_convolutional(sent).astype(np.float32) - 0.5
    ratios[np.array(wrong, int) % len(ratios)] *= -1
    assert np.array_equal(convolutional.decode_convolutional(ratios), sent)


def test_the_smoother_is_the_gaussian_posterior():
    rng, count, power, agility = np.random.default_rng(0), 12, 5.0, 0.2
    looks, precisions = gaussian(rng, 1, count, 1), rng.random((1, count))
    early, late = np.minimum.outer(*[np.arange(count)] * 2), np.maximum.outer(*[np.arange(count)] * 2)
    prior = power * (1 + agility**2 * early * late + agility**3 * early**2 * (3 * late - early) / 6)
    posterior = np.linalg.inv(np.linalg.inv(prior) + np.diag(precisions[0]))
    levels, variances, _ = smooth_burst(looks, precisions, np.array([[power]]), np.array([agility]))
    np.testing.assert_allclose(levels.ravel(), posterior @ (precisions[0] * looks.ravel()), atol=1e-5)
    np.testing.assert_allclose(variances.ravel(), posterior.diagonal(), rtol=1e-5)
