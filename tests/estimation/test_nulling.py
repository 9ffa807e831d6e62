import dataclasses

import numpy as np
import pytest

from benchmarks.link import bit_error_rate, interfered_link, lte_pilots, perfect_knowledge
from benchmarks.tracking import decibels
from sparsechan import estimate_grid
from sparsechan.estimation.grid import make_estimator
from sparsechan.estimation.interface import BatchByBatch
from sparsechan.estimation.pilots import PilotLayout
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.link import simulate_grid

pytestmark = pytest.mark.filterwarnings("error")

WAVEFORM, SYMBOLS, SETTLED = lte_pilots(1, "qpsk", 15), 840, 560


def error_db(estimate, link, symbols):
    return decibels(abs(estimate.response - link.response)[:, :, symbols, WAVEFORM.columns] ** 2)


def test_a_steady_interferer_costs_little_more_than_with_the_true_channel():
    link = interfered_link(WAVEFORM, SYMBOLS, 10, None)
    estimate = estimate_grid(link.received, WAVEFORM)
    ours, best = (
        bit_error_rate(WAVEFORM, link, own, "auto", SETTLED) for own in (estimate, perfect_knowledge(link, estimate))
    )
    assert ours < 1.5 * best
    reported = decibels(estimate.error_variance[:, :, SETTLED:, WAVEFORM.columns])
    assert reported == pytest.approx(error_db(estimate, link, slice(SETTLED, None)), abs=3)
    np.testing.assert_allclose(estimate.noise_variance, 10.1, rtol=0.15)


def test_the_estimate_recovers_when_the_interferer_stops_and_an_antenna_dies():
    quiet = simulate_grid(WAVEFORM, FadingChannel("eva", 1, 4, WAVEFORM.sample_rate, 70), 2 * SYMBOLS, 10, seed=1)
    received = interfered_link(WAVEFORM, 2 * SYMBOLS, 10, None).received
    received[:, SETTLED:], gains = quiet.received[:, SETTLED:], np.array([1, 1, 0, 1])[:, None, None]
    received[2, SETTLED:] = 0
    truth, late = dataclasses.replace(quiet, response=quiet.response * gains[..., None]), slice(-SETTLED, None)
    undisturbed = error_db(estimate_grid(quiet.received * gains, WAVEFORM), truth, late)
    assert error_db(estimate_grid(received, WAVEFORM), truth, late) < undisturbed + 1


def test_the_result_does_not_depend_on_how_many_batches_come_at_once():
    received, layout = interfered_link(WAVEFORM, SETTLED, 10, None).received, PilotLayout(WAVEFORM)
    frames, results = np.split(received, SETTLED // WAVEFORM.symbols, axis=1), []
    for estimator in (make_estimator(WAVEFORM, 4), BatchByBatch(make_estimator(WAVEFORM, 4))):
        channels = [own for frame in frames for own in estimator.update(layout.extract(frame, 0), frame, 0)]
        results.append(np.concatenate([channel.response() for channel in channels], axis=2))
    np.testing.assert_array_equal(*results)
