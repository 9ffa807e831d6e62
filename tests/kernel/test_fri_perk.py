from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sparsechan.estimation.methods import fri_perk
from sparsechan.estimation.problem import Problem
from sparsechan.estimation.runs import one_by_one
from sparsechan.kernel import native, time_lines
from sparsechan.waveform import DelayWindow

pytestmark = pytest.mark.skipif(native is None, reason="needs the C++ kernel")
NARROW, FULL = DelayWindow(-0.5e-6, 4.7e-6), DelayWindow(-2e-6, 9e-6)


def run_of_symbols(count, links, paths, noise, window, step_at_dc, seed=0, symbols=4):
    rng, pilots = np.random.default_rng(seed), 6 * (np.arange(count) - count // 2)
    pilots += step_at_dc * (pilots >= 0)
    carriers = np.setdiff1d(np.arange(pilots[0] - 2, pilots[-1] + 3), [0])
    layout = Problem(np.ones((links, count), complex), pilots, carriers, 15e3, window)
    gains, added = (rng.normal(size=(symbols, links, size, 2)) @ [1, 1j] for size in (paths, count))
    return layout, 37 * (gains @ layout.steering(pilots, rng.uniform(0, 4.5e-6, paths)).T + noise * added)


@pytest.mark.parametrize("options", [{}, {"strict_per": True}, {"paths": 3}], ids=str)
@pytest.mark.parametrize(
    "case",
    [(50, 4, 3, 0.1, NARROW, True), (50, 4, 40, 0.1, NARROW, True), (12, 2, 2, 0.1, FULL, True),
     (5, 1, 1, 0.1, FULL, False), (50, 1, 0, 1, NARROW, False), (200, 3, 9, 0.3, FULL, True),
     (500, 2, 4, 1, NARROW, True)],
)  # fmt: skip
def test_a_run_in_the_kernel_is_the_method_on_each_symbol(case, options):
    layout, observed = run_of_symbols(*case)
    observed[2] = 0
    options = {"paths": 2} if "paths" in options and case[0] == 5 else options
    found = fri_perk.prepare(layout, **options)(observed)
    right = one_by_one(partial(fri_perk.estimate, **options), layout)(observed)
    np.testing.assert_allclose(found.response, right.response, atol=1e-4 * abs(right.response).max())
    np.testing.assert_allclose(found.error_variance, right.error_variance, rtol=1e-2)
    np.testing.assert_allclose(found.noise_variance, right.noise_variance, rtol=1e-3)
    np.testing.assert_array_equal(found.sparse, right.sparse)
    for name, tolerance in (("delays", {"atol": 1e-10}), ("powers", {"rtol": 1e-2})):
        for own, expected in zip(getattr(found, name), getattr(right, name), strict=True):
            np.testing.assert_allclose(own, expected, **tolerance)


def test_a_noiseless_channel_is_found_to_single_precision():
    layout, observed = run_of_symbols(50, 2, 3, 0, NARROW, False)
    found = fri_perk.prepare(layout)(observed)
    at_pilots = np.isin(layout.carriers, layout.pilots)
    np.testing.assert_allclose(found.response[..., at_pilots], observed[..., layout.pilots != 0], atol=1e-4)
    assert found.sparse.all()


@pytest.mark.parametrize("observed", [np.ones((1, 2, 11)), np.ones((2, 12)), np.full((1, 2, 12), np.nan)])
def test_refuses_what_does_not_fit_the_pilots(observed):
    with pytest.raises(ValueError, match="observed must be"):
        fri_perk.prepare(run_of_symbols(12, 2, 1, 0, NARROW, False)[0])(observed)


@given(st.integers(1, 40), st.sampled_from(["random", "graded", "repeated"]), st.integers(0, 999))
def test_tridiagonal_eigenpairs_are_lapacks(size, kind, seed):
    rng = np.random.default_rng(seed)
    main, side = rng.random(size), rng.random(size - 1)
    if kind == "graded":
        main, side = main * 0.3 ** np.arange(size), side * 0.3 ** np.arange(1, size)
    if kind == "repeated":
        main, side = main.round(), side.round()
    matrix = np.diag(main) + np.diag(side, 1) + np.diag(side, -1)
    values, vectors = native.tridiagonal_eigen(main, side)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrix)[::-1], atol=1e-13)
    np.testing.assert_allclose(vectors @ matrix @ vectors.T, np.diag(values), atol=1e-13)
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(size), atol=1e-13)


@given(st.integers(1, 30), st.sampled_from(["complex", "real", "cyclic", "zero"]), st.integers(0, 999))
def test_eigenvalues_are_lapacks(size, kind, seed):
    values = np.random.default_rng(seed).normal(size=(size, size, 2)) @ [1, 1j] / size**0.5
    matrix = {"complex": values, "real": values.real, "cyclic": np.roll(np.eye(size), 1, 0), "zero": 0 * values}[kind]
    distances = abs(np.subtract.outer(native.eigenvalues(matrix), np.linalg.eigvals(matrix)))
    assert max(distances.min(axis=0).max(), distances.min(axis=1).max()) < 1e-10


@settings(max_examples=30)
@given(st.floats(0, 1), st.integers(0, 999))
def test_lines_are_those_of_the_twin(heard, seed):
    rng = np.random.default_rng(seed)
    response = (rng.normal(size=(7, 2, 3, 5, 2)) @ [1, 1j]).astype(np.complex64)
    error, slopes = rng.random(response.shape, np.float32), rng.random((2, 3))
    times = np.where(rng.random((7, 2, 3)) < heard, np.sort(rng.choice(20, 7, replace=False))[:, None, None], -1)
    arguments = response, error, times, slopes, [5, 9, 10, 20], np.array([1, 2, 3, 5, 6]), 8
    (found, slope), (right, expected) = time_lines.draw_lines(*arguments), time_lines.draw_lines_twin(*arguments)
    np.testing.assert_allclose(slope, expected, rtol=1e-4)
    for batch, twin in zip(found, right, strict=True):
        for own, part in zip(batch, twin, strict=True):
            assert own.dtype == part.dtype
            np.testing.assert_allclose(own, part, rtol=1e-4)
