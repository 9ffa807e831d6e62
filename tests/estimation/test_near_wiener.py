"""A short form of benchmarks/tracking.py."""

import pytest

from benchmarks.tracking import decibels, score
from benchmarks.tracking_wiener import wiener_estimate
from sparsechan import load_waveform
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.link import simulate_grid


def test_the_yardstick_errs_as_much_as_its_own_equations_say():
    waveform = load_waveform("lte", cell_id=301, prb=6, ports=2)
    channel = FadingChannel("etu", 2, 8, waveform.sample_rate, 300)
    link = simulate_grid(waveform, channel, 700, 10)
    response, theory = wiener_estimate(link.received, waveform, channel, link.noise_variance, 140, 14)
    error = decibels(abs(response - link.response[:, :, 140:, waveform.columns]) ** 2)
    assert error == pytest.approx(decibels(theory), abs=0.3)


@pytest.mark.parametrize(("profile", "doppler", "snr"), [("eva", 70, 0), ("eva", 300, 30), ("tdl-c", 70, 10)])
def test_20_mhz_lte_is_within_2_db_of_the_wiener_filter_and_reports_its_error(profile, doppler, snr):
    waveform = load_waveform("lte", cell_id=301, prb=100, ports=2)
    assert not score(waveform, FadingChannel(profile, 2, 2, waveform.sample_rate, doppler), snr, 0.02).misses
