import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsechan.kernel import native
from sparsechan.kernel.tracking import Projector, ProjectorTwin, Synthesiser, SynthesiserTwin, smooth, smooth_twin

needs_kernel = pytest.mark.skipif(native is None, reason="the C++ kernel is not in use")


def noise(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(np.complex64)


def projector_arguments(rng, pilots, modes):
    patterns = []
    for count in (pilots, pilots + 3):
        shapes = noise(rng, modes, count)
        analysis = np.linalg.pinv(shapes) / 2  # Halved, so that something is always left.
        patterns.append(
            (rng.uniform(1, 2, count).astype(np.float32), analysis, shapes, np.arange(count, dtype=np.int32))
        )
    return patterns, np.array([[0, 1], [1, 0]], np.int32), np.array([[0, 0], [pilots, pilots + 3]], np.int32), 64


def project(make, arguments, vectors, picks, modes):
    gains, spectra = np.empty((len(picks), 2, modes), np.complex64), np.empty((len(picks), 64), np.float32)
    return make(*arguments).project(vectors, picks, picks % 2, gains, spectra), gains, spectra


@given(pilots=st.integers(1, 40), modes=st.integers(1, 19), slots=st.integers(0, 11), seed=st.integers(0, 99))
def test_the_projector_agrees_with_its_twin_on_strided_and_faulty_pilots(pilots, modes, slots, seed):
    rng = np.random.default_rng(seed)
    arguments, vectors = projector_arguments(rng, pilots, modes), noise(rng, 12, 4 * pilots + 6)[:, ::2]
    vectors[0, 0], vectors[1, 1], vectors[2, 2] = np.nan, np.inf, 1e30
    picks = np.arange(slots, dtype=np.int32)
    results = (project(make, arguments, vectors, picks, modes) for make in (Projector, ProjectorTwin))
    for ours, twin in zip(*results, strict=True):
        assert np.isfinite(ours).all()
        np.testing.assert_allclose(ours, twin, rtol=2e-3, atol=2e-3)


@given(slots=st.integers(0, 20), modes=st.integers(1, 19), shapes=st.integers(1, 5), seed=st.integers(0, 99))
def test_smoothing_agrees_with_its_definition(slots, modes, shapes, seed):
    rng = np.random.default_rng(seed)
    series, last = noise(rng, slots, 2, modes), slots // 2
    sizes = (slots, shapes), (shapes, 2, modes), (shapes,), (3, shapes)
    basis, shrink, strengths, outputs = (rng.normal(size=size).astype(np.float32) for size in sizes)
    coordinates = np.einsum("sj,stm->jtm", basis, series) * shrink
    misfit = (abs(series - np.einsum("sj,j,jtm->stm", basis, strengths, coordinates)) ** 2).sum(axis=(1, 2))
    for routine in (smooth, smooth_twin):
        gains, left = routine(series, basis, shrink, strengths, outputs, last)
        np.testing.assert_allclose(gains, np.einsum("rj,jtm->trm", outputs, coordinates), atol=1e-3)
        np.testing.assert_allclose(left, misfit[slots - last :], rtol=1e-3)


@pytest.mark.parametrize("make", [Synthesiser, SynthesiserTwin])
@given(modes=st.integers(0, 9), columns=st.integers(1, 30), rows=st.integers(0, 5))
def test_synthesis_fills_its_own_antennas_and_no_others(make, modes, columns, rows):
    rng = np.random.default_rng(0)
    shapes, gains = noise(rng, columns, modes).T, noise(rng, 2, rows, modes)
    out, expected = np.full((3, 5, 33), 7, np.complex64), np.zeros((3, 5, 33), np.complex64)
    expected[1], expected[[2, 0], :rows, 3 : 3 + columns] = 7, gains @ shapes
    make(shapes, 3).synthesise(gains, np.array([2, 0], np.int32), out)
    np.testing.assert_allclose(out, expected, atol=1e-4)


@needs_kernel
def test_the_kernel_refuses_arrays_that_do_not_fit():
    rng = np.random.default_rng(0)
    arguments, one = projector_arguments(rng, 5, 2), np.zeros(1, np.int32)
    with pytest.raises(ValueError, match="too short"):
        project(Projector, arguments, noise(rng, 1, 12), one, 2)
    with pytest.raises(ValueError, match="out of range"):
        project(Projector, arguments, noise(rng, 1, 13), one + 1, 2)
    with pytest.raises(ValueError, match="outside the bins"):
        Projector(*arguments[:3], 4)
    with pytest.raises(ValueError, match="room for"):
        Synthesiser(noise(rng, 2, 8), 1).synthesise(noise(rng, 1, 1, 2), one, noise(rng, 1, 1, 8))
    with pytest.raises(ValueError, match="must agree"):
        smooth(noise(rng, 3, 1, 2), np.ones((2, 1)), np.ones((1, 1, 2)), np.ones(1), np.ones((1, 1)), 0)
