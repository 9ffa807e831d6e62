import numpy as np
import pytest

from sparsechan.estimation.tracking.delay_profile import DelayProfile, Snapshots, improve
from sparsechan.estimation.tracking.linear_algebra import steering
from sparsechan.estimation.tracking.schedule import Schedule
from tests.estimation.tracking.scene import LTE


@pytest.mark.parametrize("snr_db", [0, 20])
def test_snapshots_with_exactly_the_profiles_covariance_leave_its_delays_in_place(snr_db):
    schedule = Schedule(LTE, 13)
    profile = DelayProfile(np.array([0, 0.5, 1.1, 7]) * schedule.cell, np.array([0.5, 0.3, 0.02, 0.18]))
    paths, noise = steering(schedule.pilot_subcarriers, profile.delays) * profile.powers**0.5, 10 ** (-snr_db / 10)
    values = np.linalg.cholesky(paths @ paths.conj().T + noise * np.eye(len(paths))).T
    seen = Snapshots(values[None], np.full(len(paths), 1 / noise), np.ones(1), count=100)
    step = improve(profile, seen, schedule, share=1, deviations=4)
    np.testing.assert_allclose(step.profile.delays, profile.delays, atol=1e-6 * schedule.cell)
