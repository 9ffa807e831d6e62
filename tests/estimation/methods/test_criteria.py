import pytest

from sparsechan.estimation import criteria


@pytest.mark.parametrize(
    ("check", "holding", "failing"),
    [
        (criteria.sparsity, (7, 1e-6, 120e6), (7, "1us", "20 MHz")),
        (criteria.narrow_clusters, (2e-9, 120e6), (20e-9, 120e6)),
        (criteria.common_support, (0.6, 120e6), (1.25, 120e6)),
        (criteria.pilot_spacing, (20, 10e6 / 4096, 20e-6), (64, 10e6 / 4096, 20e-6)),
        (criteria.pilot_interval, (0.5e-3, 1000), (0.5e-3, 1001)),
        (criteria.pilot_count, (12, 6), (11, 6)),
    ],
)
def test_tells_the_papers_cases_from_impossible_ones(check, holding, failing):
    assert check(*holding) and "holds" in str(check(*holding))
    assert not check(*failing) and "fails" in str(check(*failing))


def test_refuses_a_spread_of_zero():
    with pytest.raises(ValueError, match="delay_spread must be above zero"):
        criteria.sparsity(3, 0, 1e6)
