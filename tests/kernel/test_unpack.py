import numpy as np
import pytest

from sparsechan.kernel import native
from sparsechan.kernel.unpack import unpack, unpack_numpy

VALUES = np.random.default_rng(0).integers(1, 120, (300, 4, 2))
LAYOUTS = {
    "one antenna": lambda stored: stored[:, :1].copy().transpose(1, 0, 2),
    "two interleaved": lambda stored: stored[:, :2].copy().transpose(1, 0, 2),
    "four interleaved": lambda stored: stored.transpose(1, 0, 2),
    "swapped": lambda stored: stored.transpose(1, 0, 2)[..., ::-1],
    "one sample": lambda stored: stored[:1].transpose(1, 0, 2),
    "empty": lambda stored: stored[:0].transpose(1, 0, 2),
}


@pytest.mark.parametrize("routine", [unpack, unpack_numpy])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_type_and_layout_gives_the_scaled_values(routine, layout):
    for component in ("i1", "u1", "<i2", ">i2", "<u2", "<i4", ">u4", "<i8", "<f4", ">f4", "<f8"):
        stored = LAYOUTS[layout](VALUES.astype(component))
        outputs = np.full((len(stored), stored.shape[1] + 1), 9, np.complex64)
        assert not routine(stored, list(outputs), 128.0, 0.25).any()
        np.testing.assert_array_equal(outputs[:, :-1], (stored - 128.0) / 4 @ [1, 1j])
        assert np.all(outputs[:, -1] == 9)


@pytest.mark.parametrize("routine", [unpack, unpack_numpy])
def test_blocks_of_zeros_and_values_that_are_not_finite_are_suspect(routine):
    stored = np.ones((6, 300, 2))
    stored[0, 10:100] = 0
    stored[1, 64:128] = -0.0
    stored[2, 299, 1], stored[3, 0, 0], stored[4, 7, 0] = np.nan, -np.inf, 1e300
    stored[5, 256:] = 0
    assert routine(stored, list(np.empty((6, 300), np.complex64)), 0.0, 1.0).tolist() == [False] + [True] * 5


@pytest.mark.skipif(native is None, reason="the C++ kernel is not in use")
@pytest.mark.parametrize(
    ("shape", "outputs"),
    [
        ((8, 2), [np.empty(8, np.complex64)]),
        ((1, 8, 3), [np.empty(8, np.complex64)]),
        ((2, 8, 2), [np.empty(8, np.complex64)]),
        ((1, 8, 2), [np.empty(7, np.complex64)]),
        ((1, 8, 2), [np.empty(8, np.float32)]),
        ((1, 8, 2), [np.empty(16, np.complex64)[::2]]),
        ((1, 8, 2), [np.frombuffer(bytes(64), np.complex64)]),
    ],
)
def test_the_kernel_refuses_outputs_that_do_not_fit(shape, outputs):
    with pytest.raises(ValueError):
        unpack(np.zeros(shape, np.int16), outputs, 0.0, 1.0)
