"""The burst routines beside their NumPy twins."""

import numpy as np
import pytest

from sparsechan.kernel import burst_demodulate, burst_match, burst_track, native, repeats
from sparsechan.waveform.constellation import points, split_axes

needs_native = pytest.mark.skipif(native is None, reason="the C++ kernel is not built")
PSK8 = np.exp(2j * np.pi * np.arange(8) / 8).astype(np.complex64)


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(np.complex64)


def tracking(rng, antennas, width):
    """Three bursts of different constellations, on a band with an empty edge. Three antennas get two streams."""
    used, edges, streams = np.arange(width) > 0, np.array([0, 20, 24, 40]), max(antennas - 1, 1)
    constellations = [points("16qam"), PSK8, points("bpsk")]
    modes, bursts = min(width - 1, 11), np.repeat(np.arange(3), np.diff(edges))
    shapes = np.pad(np.linalg.qr(gaussian(rng, width - 1, modes))[0].T, ((0, 0), (1, 0)))
    shifts = np.exp(0.3j * np.outer(1 + np.arange(streams), np.arange(width))).astype(np.complex64)
    gains = 6 * gaussian(rng, 3, antennas, streams, modes)
    sent = np.array([rng.choice(constellations[b], (streams, width)) for b in bursts]).swapaxes(0, 1)
    places = np.arange(40) - edges[bursts]
    data = (places > 2)[:, None] & (np.arange(width) % 5 != 1) & used
    received = np.einsum("srak,ask->rsk", gains[bursts] @ shapes * shifts, sent) * np.exp(0.03j * places)[:, None]
    received = (received + 0.2 * gaussian(rng, *received.shape)).astype(np.complex64)
    held = edges, sent * ~data * used, data, [split_axes(each) for each in constellations]
    prior = used, shapes, shifts, np.full(modes, 1 / modes), gains, np.full((3, antennas), 0.08), 1, 3
    return received, *held, *prior, np.array([0.05, 0.01, 0.05]), np.arange(3) != 1, 0.025, np.array([0.001, 0.02, 0.2])


def matching(rng, antennas, width):
    trials = np.array([[-5, 0, 7], [0, 120, 1]]), np.tile([0.9, 1, 0.9], (2, 1))
    stretches = np.array([0, 3]), width + 9, np.array([0.01, -0.2])
    return gaussian(rng, antennas, width + 12), *stretches, gaussian(rng, 2, 99), *trials, 9, 3


def demodulating(rng, antennas, width):
    places = np.array([0, width]), np.array([4, 2]), np.arange(4) * width + width // 4, width, np.array([3, 0])
    return gaussian(rng, antennas, 5 * width) + 9, *places, np.array([0.3 / width, -0.2]), gaussian(rng, 2, antennas)


ROUTINES = {
    "repeat_strength": (repeats, lambda rng, rx, n: (gaussian(rng, rx, 9 * n), 4, 11, np.array([[0, 4], [6, 9]]))),
    "match_training": (burst_match, matching),
    "demodulate_bursts": (burst_demodulate, demodulating),
    "track_bursts": (burst_track, tracking),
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
@pytest.mark.parametrize("name", sorted(set(ROUTINES) - {"repeat_strength"}))
def test_empty_input_is_refused(name):
    first, *rest = ROUTINES[name][1](np.random.default_rng(0), 2, 16)
    with pytest.raises(ValueError, match=r"shape|outside"):
        getattr(native, name)(first[..., :0], *rest)


def test_too_few_samples_give_no_places():
    assert repeats.repeat_strength(np.ones((1, 0), np.complex64), 4, 2, np.array([[0, 3]]))[0].shape == (0,)
