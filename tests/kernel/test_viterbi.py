import numpy as np
import pytest

from sparsechan.kernel.viterbi import tail_biting_viterbi, tail_biting_viterbi_twin

GENERATORS = np.array([0o133, 0o171, 0o165])
SOFT = np.random.default_rng(0).standard_normal((6, 40, 3)).astype(np.float32)
SPOILED = np.where(SOFT > 1.5, np.nan, np.where(SOFT < -2, -np.inf, SOFT))


@pytest.mark.parametrize("soft", [SOFT, SOFT[::2, ::2], SOFT[:0], SOFT[:, :0], SOFT[:, :1], SPOILED])
def test_the_kernel_agrees_with_its_twin(soft):
    (bits, metrics), twins = tail_biting_viterbi(soft, GENERATORS), tail_biting_viterbi_twin(soft, GENERATORS)
    np.testing.assert_array_equal(bits, twins[0])
    np.testing.assert_allclose(metrics, twins[1], atol=1e-4)


@pytest.mark.parametrize("routine", [tail_biting_viterbi, tail_biting_viterbi_twin])
def test_it_finds_the_word_that_trying_all_of_them_does(routine):
    words = np.arange(1024)[:, None] >> np.arange(10) & 1
    registers = sum(np.roll(words, age, axis=1) << 6 - age for age in range(7))
    parities = np.array([bin(value).count("1") % 2 for value in range(128)])
    matches = np.einsum("wbo,sbo->sw", 2 * parities[registers[..., None] & GENERATORS] - 1, SOFT[:, :10])
    bits, metrics = routine(SOFT[:, :10], GENERATORS)
    np.testing.assert_array_equal(bits, words[matches.argmax(axis=1)])
    np.testing.assert_allclose(metrics, matches.max(axis=1), atol=1e-4)


@pytest.mark.parametrize("routine", [tail_biting_viterbi, tail_biting_viterbi_twin])
def test_a_wrong_shape_is_refused(routine):
    with pytest.raises(ValueError, match="shape"):
        routine(SOFT[..., :2], GENERATORS)
