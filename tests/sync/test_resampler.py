import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsechan.sync.resampler import Resampler

RATES = [(19.2e6, 30.72e6), (10e6, 64e6 / 7), (2.048e6, 1.92e6), (20e6, 1.92e6), (1e6, 1.0000123e6), (np.pi, 1), (1, 9)]


def tones(frequencies, rate, count):
    return np.exp(2j * np.pi * np.outer(frequencies, np.arange(count) / rate))


def run(resampler, samples, cuts=()):
    return np.hstack([*map(resampler.push, np.split(samples, sorted(cuts), axis=1)), resampler.flush()])


@pytest.mark.parametrize(("before", "after"), RATES)
@pytest.mark.parametrize("share", [None, 0.6, 0.96])
def test_every_tone_in_the_band_comes_out_on_time_and_clean(before, after, share):
    lower = min(before, after)
    frequencies = np.linspace(-0.5, 0.5, 21) * (share or 0.86) * lower
    resampler = Resampler(before, after, 21, share and share * lower)
    resampled = run(resampler, tones(frequencies, before, int(600 * before / lower)))
    error = (resampled - tones(frequencies, after, resampled.shape[1]))[
        :, int(80 * after / lower) : -int(80 * after / lower)
    ]
    assert np.mean(abs(error) ** 2, axis=1).max() < 1e-6


def test_what_would_alias_into_the_band_is_removed():
    resampled = run(Resampler(20e6, 3e6, 30), tones(np.linspace(0.57 * 3e6, 10e6, 30), 20e6, 4000))
    assert abs(resampled[:, 40:-40]).max() < 1e-3


@given(st.sampled_from(RATES), st.lists(st.integers(0, 900), max_size=8), st.integers(0, 900))
def test_cutting_the_stream_changes_nothing(rates, cuts, count):
    samples = tones([0.1, -0.23], 1, count)
    resampler = Resampler(*rates, 2)
    whole = run(resampler, samples)
    assert whole.shape[1] == np.ceil(round(count * rates[1] / rates[0], 9))
    np.testing.assert_array_equal(run(resampler, samples, cuts), whole)


@pytest.mark.parametrize("bad", [np.nan, np.inf, complex(1, -np.inf), 1e300])
def test_a_bad_sample_counts_as_zero(bad):
    samples, zeroed = tones([0.1], 1, 300), tones([0.1], 1, 300)
    samples[0, 100], zeroed[0, 100] = bad, 0
    np.testing.assert_allclose(run(Resampler(5, 8, 1), samples), run(Resampler(5, 8, 1), zeroed), atol=1e-5)


@pytest.mark.parametrize("arguments", [(0, 1, 1), (-1, -1, 1), (1, 1e9, 1), (np.nan, 1, 1), (1, 2, 0), (1, 2, 1, 0)])
def test_impossible_settings_are_refused(arguments):
    with pytest.raises(ValueError, match="must be"):
        Resampler(*arguments)


def test_samples_of_the_wrong_shape_are_refused():
    with pytest.raises(ValueError, match=r"shape \[2, time\]"):
        Resampler(1, 2, 2).push(np.zeros(10))
