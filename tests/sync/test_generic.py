import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sparsechan import load_waveform
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.impairments import Impairments, complex_noise
from sparsechan.simulation.transmitter import Transmitter, modulate
from sparsechan.sync.generic import make_synchroniser
from sparsechan.sync.prefix_search import PrefixMatch, lag_products
from sparsechan.waveform import Waveform
from sparsechan.waveform.sequences import pilot_sequence

RATE = 5e6


def custom(symbols, fft_len, prefixes, where, values=None, **more):
    rows, carriers = np.mgrid[:symbols, -fft_len // 2 : fft_len // 2]
    used = (abs(carriers) <= fft_len * 13 // 32) & (carriers != 0)
    sent = pilot_sequence(5, rows.size).reshape(rows.shape) if values is None else values(carriers)
    pilots = sent * where(rows, carriers) * used
    return Waveform(pilots=[pilots], sample_rate=RATE, prefixes=prefixes, carriers=carriers[0, used[0]], **more)


def signs(carriers):
    return np.sign(pilot_sequence(1, carriers.shape[1]).real)


WAVEFORMS = {
    **{f"{count} antennas": load_waveform("mimo-comb", transmitters=count) for count in (1, 2, 12)},
    "comb of ones": custom(16, 256, 16, lambda n, k: k % 8 == 1, np.ones_like),
    "block": custom(16, 256, 16, lambda n, k: n == 0, training_symbols=1),
    "scattered": custom(16, 256, 32, lambda n, k: (k - 3 * n) % 12 == 0, signs),
    "irregular": custom(16, 256, 16, lambda n, k: np.random.default_rng(0).random(n.shape) < 0.08),
    "no prefix": custom(16, 256, 0, lambda n, k: k % 4 == 1),
    "chirp": custom(16, 256, 32, lambda n, k: n >= 0, lambda k: np.exp(5j * np.pi * k * (k + 1) / 257)),
    "slots": custom(14, 128, [10, 9, 9, 9, 9, 9, 9], lambda n, k: (n % 7 % 4 == 0) & (k % 6 == n % 7 * 3 // 4)),
    "one long prefix": custom(14, 128, [32, 8, 8, 8, 8, 8, 8], lambda n, k: k % 4 == 1, signs),
    "four pilots": custom(10, 64, 16, lambda n, k: np.isin(abs(k), [7, 21]) | (n == 0), training_symbols=1),
}


def receive(waveform, antennas, snr_db, offset, silence, seed=0):
    """Return the samples of an echoing channel, and how many frames they hold."""
    frames = max(60_000 // waveform.frame_len, 5)
    delays = np.array([0, 0.2, 0.6]) * waveform.prefixes.min() / RATE
    channel = FadingChannel((delays, [0.6, 0.3, 0.1]), waveform.transmitters, antennas, RATE, 20, seed)
    clean = channel.apply_all(Transmitter(waveform, seed).samples(frames))
    radio = Impairments(antennas, RATE, 10 ** (-snr_db / 10), offset * waveform.carrier_spacing, 0, seed)
    return radio.apply(np.pad(clean / clean.std(), ((0, 0), (silence, 20)))), frames


def run(waveform, samples, cuts=()):
    synchroniser = make_synchroniser(waveform, len(samples))
    chunks = np.split(samples, sorted(cuts), axis=1)
    return [symbols for chunk in chunks for symbols in synchroniser.push(chunk)] + synchroniser.flush()


def assert_every_frame_is_found(waveform, found, frames, offset, silence):
    starts = [symbols.sample for symbols in found if symbols.first == 0]
    expected = silence + waveform.frame_len * np.arange(frames)
    np.testing.assert_allclose(starts, expected, atol=0.6 * waveform.prefixes.min() + 2)
    assert sum(symbols.resumed for symbols in found) == 1
    assert found[-1].carrier_offset_hz / waveform.carrier_spacing == pytest.approx(offset, abs=0.02)


@pytest.mark.parametrize("name", WAVEFORMS)
@pytest.mark.parametrize(("antennas", "snr_db", "offset", "silence"), [(1, 25, 0.5, 3), (2, 8, -5.3, 12_345)])
def test_every_layout_is_found_from_its_first_frame(name, antennas, snr_db, offset, silence):
    samples, frames = receive(WAVEFORMS[name], antennas, snr_db, offset, silence)
    assert_every_frame_is_found(WAVEFORMS[name], run(WAVEFORMS[name], samples), frames, offset, silence)


@given(st.floats(-60, 60), st.integers(0, 30_000), st.integers(0, 99))
def test_any_offset_and_start_are_found_below_the_noise(offset, silence, seed):
    waveform = WAVEFORMS["2 antennas"]
    samples, frames = receive(waveform, 4, -3, offset, silence, seed)
    assert_every_frame_is_found(waveform, run(waveform, samples), frames, offset, silence)


@pytest.mark.parametrize("name", ["1 antennas", "2 antennas", "scattered", "slots", "block"])
@pytest.mark.parametrize(("before", "after", "snr_db"), [(0, 0, 30), (3000, 3000, 30), (4567, 40_000, 12)])
def test_noise_before_and_after_a_signal_gives_no_symbols(name, before, after, snr_db):
    waveform = WAVEFORMS[name]
    sent = Transmitter(waveform).samples(13).sum(axis=0, keepdims=True)
    samples = np.pad(sent / sent.std(), ((0, 0), (before, after)))
    found = run(waveform, samples + complex_noise(np.random.default_rng(before), samples.shape, 10 ** (-snr_db / 10)))
    assert (found[0].first, found[0].resumed) == (0, True)
    assert sum(symbols.values.shape[1] for symbols in found) == 13 * waveform.symbols


@pytest.mark.parametrize("name", ["2 antennas", "scattered", "slots"])
@pytest.mark.parametrize("share", [0.5, 0.95])
def test_a_signal_is_found_wherever_its_strongest_path_lies_in_the_delay_window(name, share):
    waveform = WAVEFORMS[name]
    sent = Transmitter(waveform).samples(16).sum(axis=0, keepdims=True)
    samples = np.pad(sent, ((0, 0), (500, 100)))
    samples = 0.4 * samples + np.roll(samples, int(share * waveform.delay_window.stop * RATE))
    found = run(waveform, Impairments(1, RATE, samples.var() / 100, 200e3).apply(samples))
    assert_every_frame_is_found(waveform, found, 16, 200e3 / waveform.carrier_spacing, 500)


def test_a_loud_burst_hides_no_signal():
    waveform = WAVEFORMS["2 antennas"]
    samples, frames = receive(waveform, 1, 10, 2.2, 500)
    samples[:, 9000:10500] += complex_noise(np.random.default_rng(0), (1, 1500), 1e4)
    assert_every_frame_is_found(waveform, run(waveform, samples), frames, 2.2, 500)


@pytest.mark.parametrize("rate", [0.1, 0.02])
def test_the_prefixes_of_noise_stand_out_as_rarely_as_stated(rate):
    noise = complex_noise(np.random.default_rng(0), (1000, 1, 3000))
    alarms = sum(PrefixMatch(lag_products(own, 128), np.array([16]), 128).stands_out(rate) for own in noise)
    assert rate / 3 < alarms / len(noise) < 1.5 * rate


def test_one_live_antenna_is_enough():
    waveform = WAVEFORMS["2 antennas"]
    samples, frames = receive(waveform, 4, 10, 2.2, 500)
    samples[0], samples[1], samples[2] = 0, np.nan, complex_noise(np.random.default_rng(0), samples.shape[1:], 1e4)
    assert_every_frame_is_found(waveform, run(waveform, samples), frames, 2.2, 500)


def test_a_recording_of_one_frame_gives_back_its_elements():
    waveform = WAVEFORMS["1 antennas"]
    grid = Transmitter(waveform).frame()
    values = np.concatenate([symbols.values for symbols in run(waveform, modulate(grid, waveform))], axis=1)
    assert abs(np.vdot(grid, values)) / np.vdot(grid, grid).real > 0.99


@settings(max_examples=5)
@given(st.lists(st.integers(0, 60_000), max_size=20))
def test_cutting_the_stream_changes_nothing(cuts):
    waveform = WAVEFORMS["scattered"]
    samples, _ = receive(waveform, 2, 10, 1.3, 7000)
    whole, cut = (np.concatenate([s.values for s in run(waveform, samples, at)], axis=1) for at in ((), cuts))
    np.testing.assert_array_equal(cut, whole)


@pytest.mark.parametrize("name", WAVEFORMS)
def test_noise_tones_and_other_signals_give_no_lock(name):
    waveform, count = WAVEFORMS[name], 40_000
    noise = complex_noise(np.random.default_rng(1), (1, count))
    other = custom(6, waveform.fft_len, waveform.prefixes[0], lambda n, k: k % 17 == 2)
    foreign = Transmitter(other).samples(count // other.frame_len)
    for samples in (noise, noise + 5 * np.exp(0.7j * np.arange(count)), 0 * noise, foreign):
        assert run(waveform, samples) == []
