import numpy as np
import pytest

from sparsechan.kernel.demodulate import demodulate, demodulate_twin

RNG = np.random.default_rng(0)
SAMPLES = (RNG.standard_normal((4, 900)) + 1j * RNG.standard_normal((4, 900))).astype(np.complex64)
SPOILED = SAMPLES.copy()
SPOILED[:, [7, 30, 120, 121]] = np.nan, np.inf, complex(1, -np.inf), 3e38


@pytest.mark.parametrize("samples", [SAMPLES, SAMPLES[::2, ::2], SAMPLES[:0], SPOILED])
@pytest.mark.parametrize(("fft_len", "starts"), [(64, [0, 80, 386]), (45, [3, 100]), (1, [449]), (256, [5]), (8, [])])
def test_the_kernel_agrees_with_its_twin(samples, fft_len, starts):
    starts, dc = np.array(starts, np.int64), SAMPLES[: len(samples), 0] / 4
    arguments = samples, fft_len, starts, np.cos(starts) * 9, starts * 1234.567, -0.0123, dc
    for ours, twins in zip(demodulate(*arguments), demodulate_twin(*arguments), strict=True):
        assert ours.dtype == twins.dtype
        assert np.isfinite(ours).all()
        np.testing.assert_allclose(ours, twins, atol=2e-5)


@pytest.mark.parametrize("routine", [demodulate, demodulate_twin])
@pytest.mark.parametrize("fft_len", [64, 45])
def test_tones_come_back_on_their_subcarriers_whatever_the_timing_and_offset(routine, fft_len):
    cells, start, frequency, phase, dc = SAMPLES[0, :fft_len], 20.3, 0.071, 0.4, 2 - 1j
    times, carriers = np.arange(100), np.arange(fft_len) - fft_len // 2
    signal = np.exp(2j * np.pi * np.outer(times - start, carriers) / fft_len) @ cells / np.sqrt(fft_len)
    samples = (signal * np.exp(2j * np.pi * (phase + frequency * times)) + dc)[None].astype(np.complex64)
    starts = np.array([11, 25])
    values = routine(samples, fft_len, starts, starts - start, phase + frequency * starts, frequency, np.array([dc]))[0]
    np.testing.assert_allclose(values[0], [cells, cells], atol=1e-4)


@pytest.mark.parametrize("routine", [demodulate, demodulate_twin])
@pytest.mark.parametrize("start", [-1, 837, 2**62])
def test_a_window_outside_the_samples_is_refused(routine, start):
    with pytest.raises(ValueError, match="within the samples"):
        routine(SAMPLES, 64, np.array([start]), np.zeros(1), np.zeros(1), 0.0, SAMPLES[:, 0])


@pytest.mark.parametrize("routine", [demodulate, demodulate_twin])
@pytest.mark.parametrize("cut", [0, 64, 400, 836])
def test_later_samples_give_what_one_array_does(routine, cut):
    starts = np.array([0, 200, 400, 836])
    arguments = 64, starts, np.cos(starts), starts * 0.1, 0.01, SAMPLES[:, 0]
    parted = routine(SPOILED[:, :cut], *arguments, later=list(SPOILED[:, cut:]))
    for ours, whole in zip(parted, routine(SPOILED, *arguments), strict=True):
        np.testing.assert_array_equal(ours, whole)


@pytest.mark.parametrize("routine", [demodulate, demodulate_twin])
@pytest.mark.parametrize(
    ("start", "later", "cause"),
    [
        (837, list(SAMPLES), "within the samples"),
        (1737, list(SAMPLES), "within the samples"),
        (900, list(SAMPLES[:3]), "later must have"),
        (900, [*SAMPLES[:3], SAMPLES[3, :10]], "later must have"),
    ],
)
def test_later_samples_that_do_not_hold_the_window_are_refused(routine, start, later, cause):
    with pytest.raises(ValueError, match=cause):
        routine(SAMPLES, 64, np.array([start]), np.zeros(1), np.zeros(1), 0.0, SAMPLES[:, 0], later=later)
