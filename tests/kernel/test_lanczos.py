import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsechan.kernel import lanczos

both = pytest.mark.parametrize("solve", [lanczos.leading_subspace, lanczos._leading_subspace], ids=["kernel", "twin"])


def comb(links, pilots, paths, noise, seed=0):
    rng = np.random.default_rng(seed)
    gains, hiss = (rng.normal(size=(links, count, 2)) @ [1, 1j] / np.sqrt(2) for count in (paths, pilots))
    turns = (np.arange(paths) + rng.uniform(0, 0.5, paths)) / (2 * paths + 1)
    return gains @ np.exp(-2j * np.pi * np.outer(turns, np.arange(pilots))) + noise * hiss


def dense(values, rows):
    places = np.add.outer(np.arange(rows), np.arange(values.shape[1] - rows + 1))
    return np.linalg.svd(np.hstack([link[places[:, ::-1]] for link in values]), full_matrices=False)[:2]


def distance(basis, other):
    return np.linalg.norm(basis - other @ (other.conj().T @ basis), 2)


@both
@pytest.mark.parametrize(("links", "pilots", "rows"), [(1, 64, 20), (8, 201, 101), (64, 50, 40), (3, 331, 300)])
@pytest.mark.parametrize("noise", [1e-5, 0.05])
def test_keeps_what_a_dense_svd_has_above_the_edge(solve, links, pilots, rows, noise):
    values = comb(links, pilots, 5, noise)
    edge = 2 * noise * (np.sqrt(rows) + np.sqrt(links * (pilots - rows + 1)))
    found, basis = solve(values, rows, noise_edge=edge, max_order=20)
    vectors, expected = dense(values, rows)
    np.testing.assert_allclose(found, expected[expected > edge], rtol=1e-4)
    np.testing.assert_allclose(basis.conj().T @ basis, np.eye(5), atol=1e-9)
    assert distance(basis, vectors[:, :5]) < 2e-3


@both
@given(st.integers(1, 5), st.integers(1, 40), st.floats(0, 1), st.integers(0, 999))
def test_finds_the_whole_spectrum_of_any_small_matrix(solve, links, pilots, share, seed):
    values, rows = comb(links, pilots, 2, 1.0, seed), 1 + round(share * (pilots - 1))
    np.testing.assert_allclose(solve(values, rows, max_order=rows)[0], dense(values, rows)[1], rtol=1e-5)


@both
@pytest.mark.parametrize("noise", [0, 0.03, 0.5])
def test_per_chooses_the_order_that_it_does_on_all_values(solve, noise):
    values = comb(8, 201, 4, noise)
    vectors, expected = dense(values, 101)
    found, basis = solve(values, 101, max_order=30, per_slack=0.02)
    assert len(found) == lanczos.per_order(expected, 30, 0.02) == 4
    assert distance(basis, vectors[:, :4]) < 2e-3
    assert len(solve(values, 101, max_order=30, per_slack=0.02, per_after=4)[0]) > 4


def test_partial_effective_rank_counts_equal_values_and_not_zeros():
    np.testing.assert_allclose(lanczos.partial_effective_rank(np.array([3.0, 3, 3, 0, 0])), [1, 2, 3, 3, 3])


@both
def test_finds_every_copy_of_a_repeated_value(solve):
    values = np.exp(2j * np.pi * np.outer([1, 5, 9], np.arange(63)) / 32).sum(axis=0, keepdims=True)
    np.testing.assert_allclose(solve(values, 32, noise_edge=1e-3, max_order=10)[0], [32, 32, 32], rtol=1e-6)


@both
def test_stops_at_the_largest_order(solve):
    values = comb(4, 301, 12, 0.01)
    np.testing.assert_allclose(solve(values, 150, max_order=3)[0], dense(values, 150)[1][:3], rtol=1e-4)


@both
def test_a_warm_start_is_used_and_still_finds_a_new_path(solve):
    before = comb(4, 201, 3, 0.1)
    start = solve(before, 101, noise_edge=6, max_order=20)[1]
    after = before + 0.5 * np.exp(2j * np.pi * 0.2 * np.arange(201))
    np.testing.assert_allclose(
        solve(after, 101, noise_edge=6, max_order=20, start=start)[0], dense(after, 101)[1][:4], rtol=1e-4
    )

    hiss = comb(2, 401, 1, 100.0)
    vectors = dense(hiss, 200)[0][:, :1]
    cold, warm = (solve(hiss, 200, max_order=1, tolerance=1.0, start=own)[1] for own in (None, vectors))
    assert distance(warm, vectors) < distance(cold, vectors) / 10


@both
@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_scale_and_memory_layout_do_not_matter(solve, scale):
    values = comb(3, 120, 3, 0.1)
    expected = solve(values[:, ::2].copy(), 30, noise_edge=4, max_order=9)[0]
    found = solve(np.asfortranarray(values * scale)[:, ::2], 30, noise_edge=4 * scale, max_order=9)[0]
    assert len(expected) == 3
    np.testing.assert_allclose(found / scale, expected, rtol=1e-5)


@both
def test_silence_has_no_subspace(solve):
    for values, order in ((np.zeros((2, 9)), 3), (np.ones((2, 9)), 0)):
        found, basis = solve(values, 4, max_order=order)
        assert found.shape == (0,) and basis.shape == (4, 0)


@both
@pytest.mark.parametrize(
    ("values", "rows", "extra"),
    [
        (np.ones((0, 5)), 2, {}), (np.ones((2, 0)), 1, {}), (np.ones(5), 2, {}), (np.ones((1, 5)), 6, {}),
        (np.ones((1, 5)), 0, {}), (np.full((1, 5), np.nan), 2, {}), (np.full((1, 5), np.inf), 2, {}),
        (np.ones((1, 5)), 2, {"start": np.ones((3, 1))}), (np.ones((1, 5)), 2, {"start": np.full((2, 1), np.nan)}),
        (np.ones((1, 5)), 2, {"noise_edge": np.nan}),
    ],
)  # fmt: skip
def test_refuses_bad_input(solve, values, rows, extra):
    with pytest.raises(ValueError, match="must be"):
        solve(values, rows, max_order=2, **extra)


def test_threads_get_the_same_answer():
    values, results = comb(4, 500, 6, 0.1), []

    def work():
        results.append(lanczos.leading_subspace(values, 250, noise_edge=10, max_order=20)[1])

    threads = [threading.Thread(target=work) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(results) == 4 and all(np.array_equal(result, results[0]) for result in results)
