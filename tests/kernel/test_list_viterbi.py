import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsechan.coding.convolutional import ConvolutionalCode
from sparsechan.kernel.list_viterbi import list_viterbi, list_viterbi_numpy


@pytest.mark.parametrize("routine", [list_viterbi, list_viterbi_numpy])
@given(seed=st.integers(0, 999), steps=st.integers(6, 11), outputs=st.integers(2, 3), count=st.integers(0, 64))
def test_the_list_is_the_top_of_an_exhaustive_search(routine, seed, steps, outputs, count):
    code, soft = ConvolutionalCode(outputs), np.random.default_rng(seed).uniform(-1, 1, (3, steps * outputs))
    every = np.arange(1 << steps)[:, None] >> np.arange(steps) & 1
    metrics = soft @ (2 * code.encode(every, tail_biting=True) - 1).T
    words, bits = routine(soft.reshape(3, steps, outputs), count)
    listed = metrics[words, bits @ (1 << np.arange(steps))]
    np.testing.assert_allclose(listed, np.sort(metrics.ravel())[::-1][:count], atol=1e-4)


@pytest.mark.parametrize("routine", [list_viterbi, list_viterbi_numpy])
@pytest.mark.parametrize(("shape", "count"), [((1, 5, 3), 1), ((1, 65, 3), 1), ((0, 40, 3), 1), ((1, 40, 3), 65)])
def test_what_does_not_fit_is_refused(routine, shape, count):
    with pytest.raises(ValueError, match="soft must be"):
        routine(np.zeros(shape, np.float32), count)
