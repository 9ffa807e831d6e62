import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sparsechan import Receiver, Waveform, load_waveform
from sparsechan.simulation.impairments import complex_noise
from sparsechan.simulation.transmitter import modulate
from sparsechan.standards.gr_ofdm.packets import packet_format
from sparsechan.sync.front_end import FIRST_EXAMINED, FrontEnd

COMB, PACKETS = load_waveform("mimo-comb", transmitters=1), load_waveform("gr-ofdm")
SUBCARRIERS = np.r_[-26:0, 1:27]


def four_pilots(prefix=16, burst=False):
    pilots = np.zeros((1, 12, 64))
    pilots[0, 0, SUBCARRIERS + 32], pilots[0, 1:, [11, 25, 39, 53]] = 1, 1
    layout = {"prefixes": prefix, "carriers": SUBCARRIERS, "training_symbols": 1, "burst": burst}
    return Waveform(pilots=pilots, sample_rate=1e6, **layout)


def sent(waveform, count, gap=0):
    rng, frames = np.random.default_rng(1), []
    for _ in range(count // waveform.frame_len + 1):
        data = 1j ** (rng.integers(4, size=waveform.data.shape) + 0.5) * waveform.data
        frame = modulate(waveform.pilots + data, waveform).sum(axis=0)
        frames += [np.zeros(gap), frame / frame.std()]
    return np.concatenate(frames)[:count]


def noisy(samples, power=1e-3):
    return (samples + complex_noise(np.random.default_rng(0), samples.shape, power)).astype(np.complex64)


def tone(frequency, count):
    return np.exp(2j * np.pi * frequency * np.arange(count))


def corrected(waveform, samples, cuts=()):
    notes, rows = [], np.atleast_2d(samples).astype(np.complex64)
    front_end = FrontEnd(waveform, len(rows), waveform.sample_rate, notes.append)
    chunks = [chunk for chunk in np.split(rows, sorted(cuts), axis=1) for chunk in front_end.push(list(chunk))]
    return np.hstack(chunks + front_end.flush()), notes


def error_db(got, wanted):
    return 10 * np.log10(np.mean(abs(got - wanted) ** 2))


@pytest.mark.parametrize("name", ["lte", "dvbt", "mimo-comb", "wifi", "gr-ofdm"])
@pytest.mark.parametrize("noise", [0, 1e-3])
def test_a_clean_signal_is_left_exactly_as_it_is(name, noise):
    waveform = load_waveform(name, **({"prb": 6} if name == "lte" else {}))
    samples = noisy(sent(waveform, 100_001, 400 * waveform.burst), noise)
    cleaned, notes = corrected(waveform, samples)
    np.testing.assert_array_equal(cleaned[0], samples)
    assert notes == []


@pytest.mark.parametrize("waveform", [four_pilots(), four_pilots(0), four_pilots(burst=True)])
@pytest.mark.parametrize("constant_data", [False, True])
def test_steady_pilots_and_data_are_neither_tones_nor_an_image(waveform, constant_data):
    frame = modulate(waveform.pilots + waveform.data * (1 + 1j) / 2**0.5, waveform)[0]
    samples = noisy(np.tile(frame, 60) if constant_data else sent(waveform, 50_000))
    np.testing.assert_array_equal(corrected(waveform, samples)[0][0], samples)


@settings(max_examples=12)
@given(st.sampled_from([COMB, PACKETS]), st.floats(0.001, 0.3), st.floats(-0.3, -0.001), st.floats(0.5, 30))
def test_tones_are_removed_from_the_first_sample(waveform, upper, lower, size):
    clean = noisy(sent(waveform, 150_000, 500 * waveform.burst))
    cleaned, notes = corrected(waveform, clean + size * tone(upper, len(clean)) + 0.5j * tone(lower, len(clean)))
    assert error_db(cleaned, clean) < -35
    assert [note.text[:24] for note in notes] == ["antenna 0: a steady tone"]


@pytest.mark.parametrize("size", [0.03, 0.2, 10])
def test_dc_is_removed_from_bursts_whatever_their_frequency_offset(size):
    clean = noisy(sent(PACKETS, 20_000, 500) * tone(0.9 / 64, 20_000))
    cleaned, notes = corrected(PACKETS, clean + size)
    assert error_db(cleaned, clean) < -50
    assert notes == []


def test_a_tone_that_comes_late_and_drifts_is_followed():
    times = np.arange(1_000_000)
    clean = noisy(sent(PACKETS, len(times), 500))
    spur = (times > 100_000) * np.exp(2j * np.pi * (0.1 * times + 1e-12 * times**2.0))  # 2 Hz a second.
    assert error_db(corrected(PACKETS, clean + spur)[0][0, 600_000:], clean[600_000:]) < -25


@pytest.mark.parametrize("waveform", [COMB, PACKETS, load_waveform("lte", prb=6)])
@pytest.mark.parametrize("image", [0.08j, -0.15])
def test_iq_imbalance_is_corrected_on_the_antenna_that_has_it(waveform, image):
    clean = noisy(sent(waveform, 70_000, 100 * waveform.burst) * tone(3e-4, 70_000))
    cleaned, notes = corrected(waveform, [clean, clean + image * clean.conj()])
    np.testing.assert_array_equal(cleaned[0], clean)
    first = FIRST_EXAMINED * waveform.burst  # Bursts do not wait for the measurement.
    assert error_db(cleaned[1, first:], clean[first:] * (1 - abs(image) ** 2)) < -38
    assert [(note.antenna, "IQ imbalance" in note.text) for note in notes] == [(1, True)]


@settings(max_examples=8)
@given(st.lists(st.integers(0, 600_000), max_size=30))
def test_how_the_stream_is_cut_changes_nothing(cuts):
    clean = noisy(np.resize(sent(PACKETS, 50_000, 500), 600_001))
    samples = [clean + tone(0.2, len(clean)) * (np.arange(len(clean)) > 100_000), clean]
    cuts += [cut + 3 for cut in cuts]
    np.testing.assert_array_equal(corrected(PACKETS, samples, cuts)[0], corrected(PACKETS, samples)[0])


@pytest.mark.parametrize("count", [0, 5, 64, 700, 40_000])
@pytest.mark.parametrize("value", [0, 1, np.nan, np.inf, 3e38])
def test_odd_streams_come_out_as_long_as_they_went_in(count, value):
    front_end = FrontEnd(PACKETS, 1, 1e6, lambda note: None)
    chunks = front_end.push([np.full(count, value, np.complex64)]) + front_end.flush()
    assert sum(len(chunk[0]) for chunk in chunks) == count


@pytest.mark.parametrize(("antennas", "gap", "noise"), [(1, 0, 0), (1, 300, 0), (1, 300, 1e-3), (2, 0, 1e-3)])
def test_one_burst_gives_its_result_without_more_samples(antennas, gap, noise):
    burst = np.pad(modulate(packet_format(PACKETS).grid(b"hello", 0), PACKETS)[0], (gap, 0))
    (reception,) = Receiver(PACKETS, antennas).push(noisy(np.tile(burst / burst.std(), (antennas, 1)), noise))
    assert reception.frames[0].payload == b"hello"


def test_a_weak_tone_under_the_first_burst_is_removed_before_the_window_is_full():
    clean = noisy(sent(PACKETS, 30_000, 500)[500:])
    cleaned, _ = corrected(PACKETS, clean + 0.2 * tone(0.11, len(clean)))
    assert error_db(cleaned[0, FIRST_EXAMINED:], clean[FIRST_EXAMINED:]) < -30


def test_the_receiver_has_it_unless_it_is_turned_off():
    clean = sent(COMB, 12 * COMB.frame_len) * tone(3e-4, 12 * COMB.frame_len)
    summaries = []
    for front_end in (True, False):
        receiver = Receiver(COMB, 1, front_end=front_end)
        receiver.push(noisy(clean + 0.1 * clean.conj())[None])
        receiver.flush()
        summaries.append(receiver.summary())
    assert summaries[0]["evm"] < 0.5 * summaries[1]["evm"]
    assert [len(summary["notes"]) for summary in summaries] == [1, 0]
