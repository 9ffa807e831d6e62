import numpy as np
import pytest

from sparsechan.kernel import native
from sparsechan.kernel.resample import resample, resample_twin

RNG = np.random.default_rng(0)
TABLE = np.repeat(RNG.standard_normal((8, 16, 1)), 2, axis=2).astype(np.float32)
SAMPLES = (RNG.standard_normal((4, 400)) + 1j * RNG.standard_normal((4, 400))).astype(np.complex64)
SPOILED = np.where(np.arange(400) % 50 == 7, np.nan, np.where(np.arange(400) == 90, np.inf, SAMPLES))


@pytest.mark.parametrize("samples", [SAMPLES, SAMPLES[::2, ::2], SAMPLES[:0], SPOILED])
@pytest.mark.parametrize("instants", [(0, 5, 7, 200), (3, 1013, 397, 70), (0, 1, 1, 1), (0, 1, 1, 0)])
def test_the_kernel_agrees_with_its_twin(samples, instants):
    np.testing.assert_allclose(resample(samples, TABLE, *instants), resample_twin(samples, TABLE, *instants), atol=1e-4)


@pytest.mark.parametrize("routine", [resample, resample_twin])
def test_an_instant_beyond_the_samples_is_refused(routine):
    assert routine(SAMPLES, TABLE, 0, 1, 1, 385).shape == (4, 385)
    with pytest.raises(ValueError, match="beyond"):
        routine(SAMPLES, TABLE, 0, 1, 1, 386)


@pytest.mark.skipif(native is None, reason="the C++ kernel is not in use")
@pytest.mark.parametrize(
    "arguments",
    [
        (TABLE[:, :5], 0, 1, 1, 1),
        (TABLE[:1], 0, 1, 1, 1),
        (TABLE, -1, 1, 1, 1),
        (TABLE, 0, 1, 0, 1),
        (TABLE, 0, 2**62, 1, 9),
    ],
)
def test_the_kernel_refuses_what_would_read_out_of_bounds(arguments):
    with pytest.raises(ValueError):
        resample(SAMPLES, *arguments)
