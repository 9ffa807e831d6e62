"""Bursts on antennas that do not share a clock."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from sparsechan import Receiver, load_waveform
from sparsechan.simulation.impairments import complex_noise
from sparsechan.simulation.transmitter import Transmitter
from sparsechan.standards import standard_named
from sparsechan.sync.antennas.radios import RadioAligner

WAVEFORM = load_waveform("gr-ofdm", sample_rate=250e3)  # 20 ms are 5000 samples.


def heard(antennas=2, count=12, noise=0.01, seed=0, gap=700):
    rng = np.random.default_rng(seed)
    sent = Transmitter(WAVEFORM, seed).samples(count, gap)[0]
    samples = np.array([np.convolve(sent, complex_noise(rng, (2,), 0.1) + np.r_[1, 0]) for _ in range(antennas)])
    samples = np.pad(samples, ((0, 0), (0, 5000)))
    return samples + complex_noise(rng, samples.shape, noise)


def turned(samples, subcarriers):
    return samples * np.exp(2j * np.pi * subcarriers / 64 * np.arange(samples.shape[-1]))


def fast_clock(samples):
    return signal.resample(samples, round(len(samples) * (1 + 100e-6)))[: len(samples)]


def synchronise(samples, cuts=(), aligned=True):
    def make(antennas):
        return standard_named(WAVEFORM.standard).synchroniser(WAVEFORM, antennas)

    synchroniser = RadioAligner(WAVEFORM, make(len(samples)), make) if aligned else make(len(samples))
    chunks = np.split(np.array(samples, np.complex64), sorted(cuts), axis=1)
    return [burst for chunk in chunks for burst in synchroniser.push(chunk)] + synchroniser.flush()


def receive(samples, **options):
    receiver = Receiver(WAVEFORM, len(samples), **options)
    receiver.push(np.array(samples))
    receiver.flush()
    return receiver.summary()


FAULTS = {
    "Hz off": lambda own: turned(own, 0.2),
    "is +8": lambda own: turned(own, 2.2),
    "0.16 ms late": lambda own: np.roll(own, 40),
    "19.6 ms late": lambda own: np.roll(own, 4900),
    "ms late and is -": lambda own: turned(np.roll(fast_clock(own), 1500), -0.4),
    "mirrored": np.conj,
}


@pytest.mark.parametrize("words", FAULTS)
def test_a_second_radio_improves_on_the_best_antenna_and_is_named(words):
    first, second = heard()
    both = receive([first, FAULTS[words](second)])
    assert both["frames"] == {**both["frames"], "found": 12, "crc_ok": 12}
    assert both["evm"] < 0.9 * min(receive([own])["evm"] for own in (first, second))
    assert [note.startswith("antenna 1") and words in note for note in both["notes"]] == [True]


def test_real_wifi_on_two_crystals_and_the_setting_that_turns_this_off(shared):
    sent = np.fromfile(shared / "data/wifi/dot11a_48mbps.ci16", "<i2").reshape(-1, 2) @ [1, 1j]
    samples, passed = np.array([sent, turned(sent, 0.25)]), []
    for front_end in (True, False):
        receiver = Receiver(load_waveform("wifi"), 2, front_end=front_end)
        passed.append([batch.frames[0].crc_ok for batch in receiver.push(samples) + receiver.flush()])
    assert passed[0] == [True] * 17
    assert sum(passed[1]) < 10


@settings(max_examples=9)
@given(seed=st.integers(0, 99), noise=st.sampled_from([0.01, 0.5, 2]), gain=st.sampled_from([0, 0.2, 1]))
def test_antennas_that_share_a_clock_are_left_untouched(seed, noise, gain):
    samples = heard(3, count=6, noise=0, seed=seed) * np.array([gain, 1, 1j])[:, None]
    samples[2] = np.roll(samples[2], 5)
    samples += complex_noise(np.random.default_rng(seed), samples.shape, noise)
    for aligned, plain in zip(synchronise(samples), synchronise(samples, aligned=False), strict=True):
        assert aligned.shared_clock and not aligned.notes
        assert np.array_equal(aligned.values, plain.values)


def test_two_radios_of_two_antennas_each_keep_their_own_phase_difference():
    first, second = heard()
    second = turned(np.roll(second, 300), 0.3)
    bursts = synchronise([first, second, 1j * first, -1j * second])
    assert len(bursts) == 12
    for burst in bursts:
        assert burst.values.any(axis=(1, 2)).all() and not burst.shared_clock
        np.testing.assert_allclose(burst.values[2:], burst.values[:2] * np.array([1j, -1j])[:, None, None], atol=1e-3)


def test_a_radio_that_drops_samples_later_is_aligned_at_the_next_check_and_no_burst_comes_twice():
    samples = heard(count=52)
    samples[1, 50_000:] = np.roll(samples[1, 50_000:], -1000)
    last = synchronise(samples)[-4:]
    assert all(burst.values.any(axis=(1, 2)).all() and not burst.shared_clock for burst in last)
    assert np.diff([burst.sample for burst in last]) == pytest.approx(np.full(3, (samples.shape[1] - 5001) / 52), abs=2)


@settings(max_examples=5)
@given(st.lists(st.integers(0, 60_000), max_size=30))
def test_how_the_stream_is_cut_changes_nothing(cuts):
    first, second = heard(count=8)
    samples = [np.roll(turned(first, 0.3), 2000), second]
    for whole, cut in zip(synchronise(samples), synchronise(samples, cuts), strict=True):
        assert (whole.sample, whole.notes) == (cut.sample, cut.notes)
        assert np.array_equal(whole.values, cut.values)
