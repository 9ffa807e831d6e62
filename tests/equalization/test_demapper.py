import numpy as np
import pytest
from scipy.special import erfc

from sparsechan.equalization.demapper import evm, nearest_points, soft_bits
from sparsechan.simulation.impairments import complex_noise
from sparsechan.waveform.constellation import BITS_PER_POINT, points


@pytest.mark.parametrize("name", BITS_PER_POINT)
def test_ratios_and_decisions_are_those_of_a_search_over_all_points(name):
    cells, bits = complex_noise(np.random.default_rng(0), (500,)), BITS_PER_POINT[name]
    distances = abs(cells[:, None] - points(name)) ** 2
    labels = np.arange(1 << bits)[:, None] >> np.arange(bits)[::-1] & 1
    expected = [distances[:, label == 0].min(axis=1) - distances[:, label == 1].min(axis=1) for label in labels.T]
    np.testing.assert_allclose(soft_bits(cells, 0.5, name), np.ravel(expected, "F") / 0.5, atol=1e-4)
    np.testing.assert_allclose(nearest_points(cells, name), points(name)[distances.argmin(axis=1)], atol=1e-6)


def test_qpsk_errs_as_theory_says_and_knows_how_often():
    ratios = soft_bits(points("qpsk")[3] + complex_noise(np.random.default_rng(0), (100_000,), 0.25), 0.25, "qpsk")
    assert np.mean(ratios < 0) == pytest.approx(erfc(np.sqrt(2)) / 2, rel=0.05)
    assert np.mean(1 / (1 + np.exp(abs(ratios)))) == pytest.approx(erfc(np.sqrt(2)) / 2, rel=0.05)


def test_leading_axes_are_kept_and_unusable_cells_say_nothing():
    ratios = soft_bits(np.ones((2, 3)), [1, np.inf, 0], "16qam")
    assert ratios.shape == (2, 12)
    assert np.isfinite(ratios).all()
    assert not ratios[:, 4:8].any()


def test_evm_measures_only_the_usable_data_cells():
    cells = np.r_[points("16qam").repeat(500) + complex_noise(np.random.default_rng(0), (8000,), 0.05**2), 0, 0]
    assert evm(cells, np.r_[np.ones(8000), 0, np.inf], "16qam") == pytest.approx(0.05, rel=0.02)
    assert evm([1, 1, 1, 1000], np.ones(4), "bpsk") == 0.5
    assert np.isnan(evm([0], [0], "qpsk"))


def test_bad_arguments_are_explained():
    with pytest.raises(ValueError, match="16qam"):
        soft_bits([1], 1, "16-qam")
    with pytest.raises(ValueError, match="does not fit"):
        soft_bits([1, 1, 1], [1, 1], "qpsk")
