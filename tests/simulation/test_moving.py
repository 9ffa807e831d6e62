import numpy as np
import pytest

from sparsechan.simulation.moving import MovingPaths

CHANNEL = MovingPaths(2, 3, speed=30, frequency=2e9, period=0.32)
FREQUENCIES = np.linspace(-9e6, 9e6, 50)


def test_paths_slide_no_faster_than_the_receiver_and_are_all_replaced():
    (early, was), (late, now) = CHANNEL.paths(0.1), CHANNEL.paths(0.11)
    speeds = abs(late - early)[(was > 0) & (now > 0)] * 3e8 / 0.01
    assert 20 < speeds.max() <= 30.1
    there = np.array([CHANNEL.paths(time)[1] > 0 for time in np.arange(0.001, 0.32, 0.01)])
    assert there.any(axis=0).all() and not there.all(axis=0).any()


def test_it_has_unit_power_and_moves_smoothly_through_the_end_of_its_period():
    response = CHANNEL.response(np.arange(-0.16, 0.16, 2e-4), FREQUENCIES)
    assert np.mean(abs(response) ** 2) == pytest.approx(1, abs=0.3)
    steps = np.sqrt(np.mean(abs(np.diff(response, axis=2)) ** 2, axis=(0, 1, 3)))
    assert steps.min() > 0.02 and steps.max() < 2 * (2 * np.pi * 200 * 2e-4)
    np.testing.assert_allclose(*(CHANNEL.response([time], FREQUENCIES) for time in (0.0504, 0.3704)), atol=1e-3)
