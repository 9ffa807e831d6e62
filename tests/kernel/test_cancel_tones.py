import numpy as np
import pytest

from sparsechan.kernel.cancel_tones import cancel_tones, cancel_tones_twin
from sparsechan.simulation.impairments import complex_noise

SAMPLES = complex_noise(np.random.default_rng(0), (6400,), 0.01) + 0.3 + np.exp(0.7001j * np.arange(6400))
SAMPLES[3000], SAMPLES[4000:4200] = np.nan, 0
TONES = np.array([[0.9, 0.1, 0.7, 0], [0.2, 0, 0, 0]])


@pytest.mark.parametrize("tones", [TONES, TONES[:0]])
@pytest.mark.parametrize("block_len", [64, 256])
def test_the_kernel_agrees_with_its_twin(tones, block_len):
    arguments = SAMPLES.astype(np.complex64), block_len, tones, 100.0, 8.0, 0.02 - 0.05j
    for ours, twins in zip(cancel_tones(*arguments), cancel_tones_twin(*arguments), strict=True):
        np.testing.assert_allclose(ours, twins, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("routine", [cancel_tones, cancel_tones_twin])
def test_the_loops_find_amplitude_and_frequency(routine):
    left, tones, _ = routine(SAMPLES.astype(np.complex64), 64, TONES, 100.0, 8.0, 0j)
    assert np.mean(abs(left[-1000:]) ** 2) < 0.011
    assert tones[:, 3] / 64 == pytest.approx([1e-4, 0], abs=3e-5)
    with pytest.raises(ValueError, match="whole blocks"):
        routine(SAMPLES[:100], 64, TONES, 100.0, 8.0, 0j)
