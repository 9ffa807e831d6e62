from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sparsechan import Receiver, load_waveform
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.impairments import Impairments, complex_noise
from sparsechan.simulation.transmitter import Transmitter
from sparsechan.standards import standard_named
from sparsechan.sync.antennas.check import SAME_DATA, data_coherence

WAVEFORMS = {
    "lte": load_waveform("lte", cell_id=31, prb=6, ports=2),
    "mimo-comb": load_waveform("mimo-comb", transmitters=1, fft_len=128, prefix=16, sample_rate=1e6),
}
both = pytest.mark.parametrize("name", WAVEFORMS)


@cache
def heard(name, antennas=2, seconds=0.12, doppler_hz=5):
    waveform = WAVEFORMS[name]
    sent = Transmitter(waveform).samples(round(seconds * waveform.sample_rate / waveform.frame_len))
    samples = FadingChannel("eva", len(sent), antennas, waveform.sample_rate, doppler_hz, seed=2).apply_all(sent)
    return samples / samples.std(axis=1, keepdims=True)


def radio(name, samples, offset_hz=0.0, clock_ppm=0.0, late_s=0.0, mirrored=False, seed=0):
    """One radio's view of `samples[rx, time]`, as long as they are."""
    rate, count = WAVEFORMS[name].sample_rate, samples.shape[1]
    late = round(late_s * rate)
    moved = np.pad(np.tile(samples, 2), ((0, 0), (max(late, 0), 0)))[:, max(-late, 0) :]
    taken = Impairments(len(samples), rate, 0.01, offset_hz, clock_ppm, seed).apply(moved)[:, :count]
    return taken.conj() if mirrored else taken


def summary(name, samples, **options):
    receiver = Receiver(WAVEFORMS[name], len(samples), **options)
    receiver.push(samples)
    receiver.flush()
    return receiver.summary()


def symbols(name, samples, cuts=(), aligns=True):
    sync = standard_named(name).synchroniser(WAVEFORMS[name], len(samples))
    sync.alignment.enabled &= aligns
    return [chunk for part in np.split(samples, sorted(cuts), axis=1) for chunk in sync.push(part)] + sync.flush()


def values(chunks):
    return np.concatenate([chunk.values for chunk in chunks], axis=1)


@cache
def best_alone(name):
    return min(summary(name, radio(name, row[None]))["evm"] for row in heard(name))


@both
@pytest.mark.parametrize("late_s", [0.009, 0.019])
def test_an_antenna_that_is_still_silent_at_the_lock_is_aligned_from_the_first_frames(name, late_s):
    first, second = heard(name)
    samples = np.vstack([radio(name, first[None]), radio(name, second[None], late_s=late_s, seed=1)])
    got = values(symbols(name, samples))
    early = np.s_[8:56]
    assert data_coherence(got[0, early], got[1, early], np.ones(got[0, early].shape, bool)) > 2 * SAME_DATA


FAULTS = [
    {"offset_hz": 1100}, {"offset_hz": -4000, "clock_ppm": 4}, {"offset_hz": 31e3, "clock_ppm": -30, "late_s": 0.0031},
    {"late_s": 4e-5}, {"late_s": 0.01}, {"late_s": -0.02}, {"late_s": 0.0195}, {"mirrored": True, "offset_hz": 900},
]  # fmt: skip


@both
@pytest.mark.parametrize("fault", FAULTS, ids=str)
def test_a_second_radio_improves_on_the_best_antenna_and_is_named(name, fault):
    first, second = heard(name)
    receiver = Receiver(WAVEFORMS[name], 2)
    receiver.push(np.vstack([radio(name, first[None]), radio(name, second[None], **fault, seed=1)]))
    assert receiver.summary()["evm"] < best_alone(name)  # What is left was heard only by the earlier radio.
    receiver.flush()
    got = receiver.summary()
    assert got["locks"] == 1
    (note,) = got["notes"]
    assert "antenna 1" in note
    assert ("mirrored" in note) == ("mirrored" in fault)


@both
def test_a_sample_clock_that_drifts_off_during_the_lock_is_noticed(name):
    first, second = heard(name, seconds=0.6)
    found = symbols(name, np.vstack([radio(name, first[None]), radio(name, second[None], clock_ppm=60, seed=1)]))
    assert [note.antenna for chunk in found for note in chunk.notes] == [1]
    assert sum(chunk.resumed for chunk in found) == 1
    assert abs(found[-1].clock_offset_ppm) < 3


@both
@pytest.mark.parametrize(("doppler_hz", "cable", "gain"), [(5, 0, 1), (300, 0, 1), (5, 5, 1), (5, 0, 0.03), (5, 0, 0)])
def test_antennas_that_share_a_clock_are_left_untouched(name, doppler_hz, cable, gain):
    first, second = heard(name, doppler_hz=doppler_hz)
    samples = radio(name, np.array([first, gain * np.roll(second, cable)]), 2500, 20)
    np.testing.assert_array_equal(values(symbols(name, samples)), values(symbols(name, samples, aligns=False)))


@both
def test_two_radios_of_two_antennas_each_keep_their_own_phase_difference(name):
    first, second = heard(name)
    pairs = np.array([first, 1j * first]), np.array([second, -second])
    found = values(symbols(name, np.vstack([radio(name, pairs[0]), radio(name, pairs[1], 7000, 7, 0.004, seed=1)])))
    assert np.angle(np.vdot(found[0], found[1]) / 1j) == pytest.approx(0, abs=0.01)
    assert np.angle(-np.vdot(found[2], found[3])) == pytest.approx(0, abs=0.01)
    assert abs(np.vdot(found[2], found[3])) > 0.9 * np.vdot(found[2], found[2]).real


@both
@pytest.mark.parametrize("announced", [True, False])
def test_the_antennas_are_aligned_again_after_one_of_them_drops_samples(name, announced):
    first, second = heard(name, seconds=0.6)
    rate, half = WAVEFORMS[name].sample_rate, len(first) // 2
    other = [radio(name, second[None], 3000, 0, late_s, seed=1) for late_s in (0.005, -0.008)]
    own, sync = radio(name, first[None]), standard_named(name).synchroniser(WAVEFORMS[name], 2)
    found = sync.push(np.vstack([own, other[0]])[:, :half]) + (sync.interrupt(None) if announced else [])
    found += sync.push(np.vstack([own, other[1]])[:, half:])
    last = found[-1]
    wanted = min(symbols(name, radio(name, second[None])), key=lambda chunk: abs(chunk.sample - last.sample))
    assert last.sample > len(first) - 0.04 * rate
    assert np.corrcoef(abs(last.values[1]).ravel(), abs(wanted.values[0]).ravel())[0, 1] > 0.9


@settings(max_examples=4)
@given(st.lists(st.integers(0, 120_000), max_size=30))
def test_how_the_stream_is_cut_changes_nothing(cuts):
    first, second = heard("mimo-comb")
    samples = np.vstack([radio("mimo-comb", first[None]), radio("mimo-comb", second[None], 3000, 20, 0.007)])
    np.testing.assert_array_equal(values(symbols("mimo-comb", samples, cuts)), values(symbols("mimo-comb", samples)))


def test_an_antenna_of_noise_gets_no_note_and_the_setting_turns_alignment_off():
    first, second = heard("lte")
    noise = complex_noise(np.random.default_rng(0), first.shape)
    assert summary("lte", radio("lte", np.array([first, noise])))["notes"] == []
    assert summary("lte", radio("lte", np.array([first, np.roll(second, 500)])), front_end=False)["notes"] == []
