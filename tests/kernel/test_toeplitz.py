import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import toeplitz

from sparsechan.kernel.toeplitz import ToeplitzInverse, ToeplitzInverseTwin

both = pytest.mark.parametrize("make", [ToeplitzInverse, ToeplitzInverseTwin], ids=["default", "twin"])


def covariance(size, rng):
    column = np.exp(-2j * np.pi * np.outer(np.arange(size), rng.random(3))) @ [1e3, 5, 0.1]
    column[0] += 1
    return column


@both
@given(size=st.integers(1, 90), vectors=st.integers(0, 4), seed=st.integers(0, 99))
def test_it_agrees_with_the_dense_inverse(make, size, vectors, seed):
    rng = np.random.default_rng(seed)
    column, values = covariance(size, rng), rng.normal(size=(vectors, size)) + 1j * rng.normal(size=(vectors, size))
    inverse, dense = make(column), np.linalg.inv(toeplitz(column))
    np.testing.assert_allclose(inverse.solve(values), values @ dense.T, atol=1e-8)
    np.testing.assert_allclose(inverse.lag_sums(), [np.trace(dense, -lag) for lag in range(size)], atol=1e-7)
    assert inverse.log_det == pytest.approx(-np.linalg.slogdet(dense)[1], abs=1e-6)


@both
def test_strided_input_gives_the_same(make):
    column = covariance(12, np.random.default_rng(0))
    values = np.arange(48, dtype=complex).reshape(2, 24)[:, ::2]
    np.testing.assert_array_equal(make(np.repeat(column, 2)[::2]).solve(values), make(column).solve(values.copy()))


@both
@pytest.mark.parametrize("column", [[], [0], [1, 1, 1], [1, 2], [np.nan, 0], [1, np.inf], [np.inf]])
def test_a_matrix_without_an_inverse_is_refused(make, column):
    with pytest.raises(ValueError, match=r"positive definite|must be a vector"):
        make(np.array(column, complex))


@both
def test_vectors_of_the_wrong_length_are_refused(make):
    with pytest.raises(ValueError, match="vector, size"):
        make(np.array([2, 1], complex)).solve(np.ones((1, 3), complex))
