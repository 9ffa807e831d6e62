import numpy as np
import pytest

import sparsechan
from sparsechan.estimation.tracking import track, tracker
from sparsechan.estimation.tracking.schedule import Schedule
from sparsechan.kernel import native
from sparsechan.simulation.impairments import complex_noise
from tests.estimation.tracking.scene import db, errors, fading, paths, receive, switched, tuned

pytestmark = pytest.mark.skipif(native is None, reason="the C++ kernel is not built")

SYMBOLS = 140


def lte(**settings):
    return sparsechan.load_waveform("lte", **{"cell_id": 5, "prb": 15, "ports": 2, **settings})


def link(waveform, profile="eva", doppler=70, **options):
    return fading(profile, doppler, waveform=waveform, symbols=SYMBOLS, **options)


def plain():
    return (waveform := lte()), link(waveform)


def changing():
    return (waveform := lte()), switched(link(waveform), link(waveform, "etu", seed=1), 76)


def fast_with_four_ports():
    return (waveform := lte(ports=4, prb=6)), link(waveform, doppler=700)


def beyond_one_comb():
    return (waveform := lte(prefix="extended")), link(waveform, paths(0, 11.1))[:, :, :120]


def oscillator():
    phases = np.cumsum(np.random.default_rng(0).normal(0.1, 0.05, SYMBOLS))
    return (waveform := lte()), link(waveform, doppler=5) * np.exp(1j * phases)[:, None]


def strangers():
    waveform = lte()
    each = [fading(own, antennas=1, waveform=waveform, symbols=280) for own in (paths(0, 1, 2), paths(3, 4, 4.6))]
    return waveform, np.vstack(each)


def few_pilots_between_trainings():
    pilots, used = np.zeros((1, 20, 128)), np.arange(28, 100)
    pilots[0, 0, used] = pilots[0][:, used[5::20]] = 1
    waveform = sparsechan.Waveform(pilots=pilots, sample_rate=1.92e6, prefixes=16, carriers=used - 64)
    return waveform, 10 * link(waveform, "etu")


@pytest.mark.parametrize(
    "case",
    [plain, changing, fast_with_four_ports, beyond_one_comb, oscillator, strangers, few_pilots_between_trainings],
)
def test_the_kernel_tracks_as_its_twin_does(case, monkeypatch):
    waveform, truth = case()
    received = receive(truth, waveform=waveform)
    received[0, 32] += complex_noise(np.random.default_rng(2), (waveform.fft_len,), 10)
    received[1, 46, 100] = np.nan
    # Only the kernel uses a filter again. Without that, the two differ by rounding alone.
    with tuned(SNR_TOLERANCE=1.0):
        ours = sparsechan.estimate_grid(received, waveform)
    monkeypatch.setattr(tracker, "Track", track.Track)
    twin = sparsechan.estimate_grid(received, waveform)
    assert db(errors(ours, twin.response, waveform)) < db(errors(twin, truth, waveform)) - 15
    assert db(ours.error_variance) == pytest.approx(db(twin.error_variance), abs=0.1)
    np.testing.assert_allclose(ours.noise_variance, twin.noise_variance, rtol=0.01)


@pytest.mark.parametrize(
    ("antennas", "width", "rows", "times", "message"),
    [
        (1, 60, [0, 1], [0, 1], "pilots for each antenna"),
        (2, 59, [0, 1], [0, 1], r"\[symbol, width\]"),
        (2, 60, [0, 141], [0, 1], "outside the grid"),
        (2, 60, [0, 1], [1, 1], "must rise"),
    ],
)
def test_arguments_that_do_not_fit_are_refused(antennas, width, rows, times, message):
    with pytest.raises(ValueError, match=message):
        native.Track(Schedule(lte(), 13), 2).update(np.ones((antennas, 2, width), np.complex64), rows, times, 0)
