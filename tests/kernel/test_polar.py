from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsechan.kernel.polar import polar_list, polar_list_twin


def code(seed, size, count):
    """Whole numbers add up alike in any order."""
    rng = np.random.default_rng(seed)
    return rng.integers(-999, 1000, size).astype(np.float32), rng.permutation(size) < count


@given(st.integers(0, 2**32), st.integers(2, 8))
def test_the_kernel_lists_the_same_words_as_its_twin(seed, stages):
    ratios, free = code(seed, 2**stages, 3 + seed % 2**stages)
    np.testing.assert_array_equal(polar_list(ratios, free), polar_list_twin(ratios, free))


@pytest.mark.parametrize("decode", [polar_list, polar_list_twin])
@given(seed=st.integers(0, 2**32))
def test_a_list_with_room_for_every_word_ranks_them_by_likelihood(decode, seed):
    (ratios, free), outputs = code(seed, 32, 3), np.arange(32)
    generator, words = np.flatnonzero(free)[:, None] & outputs == outputs, decode(ratios, free).astype(int)
    assert sorted(map(tuple, words)) == list(product((0, 1), repeat=3))
    assert np.all(np.diff(words @ generator % 2 @ ratios) >= 0)


@pytest.mark.parametrize("decode", [polar_list, polar_list_twin])
@pytest.mark.parametrize(("size", "flags"), [(12, 12), (16, 8), (0, 0)])
def test_other_lengths_are_refused(decode, size, flags):
    with pytest.raises(ValueError, match="a power of two"):
        decode(np.ones(size, np.float32), np.ones(flags, bool))
