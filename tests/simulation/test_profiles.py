import pytest

from sparsechan.simulation.profiles import PROFILES, delay_profile, rms_spread


@pytest.mark.parametrize(
    ("name", "published_ns"),
    [("EPA", 43), ("EVA", 357), ("ETU", 991), ("tdl-a", 100), ("tdl-c", 300), ("vehicular-b", 4000)],
)
def test_delay_spreads_are_the_published_ones(name, published_ns):
    assert rms_spread(*delay_profile(name)) * 1e9 == pytest.approx(published_ns, rel=0.005)


@pytest.mark.parametrize("name", PROFILES)
def test_powers_sum_to_one(name):
    delays, powers = delay_profile(name)
    assert delays.shape == powers.shape
    assert powers.sum() == pytest.approx(1)


def test_a_profile_stretches_to_a_given_spread():
    assert rms_spread(*delay_profile("tdl-a", "30 ns")) == pytest.approx(30e-9)


@pytest.mark.parametrize(
    ("arguments", "hint"), [(["tdla"], "tdl-a"), (["flat", 1e-6], "several"), (["eva", 0], "above")]
)
def test_bad_choices_are_explained(arguments, hint):
    with pytest.raises(ValueError, match=hint):
        delay_profile(*arguments)
