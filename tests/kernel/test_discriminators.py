import numpy as np
import pytest

from sparsechan import load_waveform
from sparsechan.kernel import discriminators, reference_profile
from sparsechan.simulation.impairments import complex_noise
from sparsechan.sync.stretches import Stretches

RNG = np.random.default_rng(0)
STRETCHES = Stretches(load_waveform("lte", prb=6))
WEIGHTS = np.float32([0.5, 0.2, 0.3])


def assert_agree(module, name, *arguments):
    ours, twins = getattr(module, name)(*arguments), getattr(module, name + "_twin")(*arguments)
    for one, other in zip(ours, twins, strict=True):
        assert np.isfinite(one).all()
        np.testing.assert_allclose(one, other, rtol=1e-3, atol=1e-4)
    return ours


@pytest.mark.parametrize("mixing", [None, complex_noise(RNG, (3, 3))])
def test_pilots_are_measured_as_by_the_twin(mixing):
    values, earlier = complex_noise(RNG, (3, 70, 128)), complex_noise(RNG, (3, STRETCHES.reach))
    values[1], values[2, :, 70] = 0, 1e9
    assert_agree(discriminators, "measure_pilots", values, *STRETCHES.all[1].pilots, earlier, mixing)


@pytest.mark.parametrize("routine", [discriminators.measure_pilots, discriminators.measure_pilots_twin])
def test_pilots_beyond_the_symbols_are_refused(routine):
    with pytest.raises((ValueError, IndexError)):
        routine(np.zeros((1, 60, 128), np.complex64), *STRETCHES.all[0].pilots, np.zeros((1, STRETCHES.reach)))


@pytest.mark.parametrize(("width", "inside"), [(20, True), (5, False), (200, True)])
def test_prefixes_show_their_place_and_the_frequency_offset(width, inside):
    bodies = complex_noise(RNG, (3, 52, 64))
    samples = np.concatenate([bodies[..., -8:], bodies], axis=2).reshape(3, -1)
    samples = (samples * np.exp(0.01j * np.arange(samples.shape[1])) + 0.3).astype(np.complex64)
    samples[0, 500], samples[1, 900:1100] = np.nan, 0
    arguments = samples[:, :0], 72 * np.arange(1, 50) - 15, list(samples), 64, 8, width, WEIGHTS
    within, elsewhere = assert_agree(discriminators, "correlate_prefixes", *arguments)
    assert (abs(within) > 2 * elsewhere) if inside else (elsewhere > 2 * abs(within))
    assert not inside or np.angle(within) == pytest.approx(0.64, abs=0.1)


@pytest.mark.parametrize(("size", "start"), [(30, -15), (64, 70), (7, 0)])
def test_the_reference_profile_is_kept_as_by_the_twins(size, start):
    profiles, means = np.float32(RNG.exponential(size=(3, 64)) ** 2), np.float32(RNG.exponential(size=(2, size)))
    shapes = assert_agree(reference_profile, "shape_profile", means, 1.5)[0]
    assert_agree(reference_profile, "fit_profile", profiles, WEIGHTS, shapes, start, 9, 0.7, 0.4, 2, 6)
    for part in (0.2, 0.8):
        assert_agree(reference_profile, "blend_profile", profiles, WEIGHTS, shapes, means, start + part, 0.7, 0.1)
