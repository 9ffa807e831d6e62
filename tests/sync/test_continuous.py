import tracemalloc
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sparsechan import load_waveform
from sparsechan.estimation.pilots import PilotLayout
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.impairments import Impairments, complex_noise
from sparsechan.simulation.transmitter import Transmitter
from sparsechan.standards import standard_named
from sparsechan.sync.lock_detector import LockState

WAVEFORMS = {"lte": load_waveform("lte", cell_id=77, prb=6, ports=2), "mimo-comb": load_waveform("mimo-comb")}
both = pytest.mark.parametrize("name", WAVEFORMS)
ECHOES = ([0, 0.9e-6, 2.3e-6], [0.5, 0.3, 0.2])


@cache
def looped(name, profile="echoes"):
    """Four frames on two antennas after a still channel, which join up seamlessly when repeated."""
    waveform = WAVEFORMS[name]
    channel = FadingChannel(ECHOES if profile == "echoes" else profile, 2, 2, waveform.sample_rate, seed=3)
    sent = Transmitter(waveform).samples(4)
    return channel.apply_all(np.tile(sent, 3))[:, sent.shape[1] : -sent.shape[1]]


def signal(name, frames, snr_db=20, offset_hz=3300.0, clock_ppm=0.0, profile="echoes"):
    waveform = WAVEFORMS[name]
    radio = Impairments(2, waveform.sample_rate, 10 ** (-snr_db / 10), offset_hz, clock_ppm)
    return radio.apply(np.tile(looped(name, profile), frames // 4 + 1)[:, : frames * waveform.frame_len])


def synchroniser(name, antennas=2):
    return standard_named(name).synchroniser(WAVEFORMS[name], antennas)


def run(name, samples, cuts=()):
    sync = synchroniser(name, len(samples))
    return [symbols for chunk in np.split(samples, sorted(cuts), axis=1) for symbols in sync.push(chunk)] + sync.flush()


def lateness(symbols, dropped=0, clock_ppm=0.0):
    """By how many samples the symbols are placed after where they were sent."""
    waveform = symbols.waveform
    sent = waveform.symbol_starts(symbols.first) - waveform.prefixes[symbols.first]
    late = (symbols.sample + dropped) / (1 + clock_ppm * 1e-6) - sent
    return (late + waveform.frame_len / 2) % waveform.frame_len - waveform.frame_len / 2


def frame_pilots(found):
    """The pilots[frame, rx, pilot] of a stream that starts with a frame."""
    waveform = found[0].waveform
    pilots = PilotLayout(waveform).extract(np.concatenate([symbols.values for symbols in found], axis=1), 0)
    whole = pilots[:, : pilots.shape[1] // waveform.symbols * waveform.symbols]
    return whole.reshape(len(pilots), -1, waveform.symbols * pilots.shape[2]).swapaxes(0, 1)


def change_db(later, earlier):
    """How much two sets of pilots differ, apart from a common phase."""
    turn = np.exp(-1j * np.angle(np.vdot(earlier, later)))
    return 10 * np.log10(np.sum(abs(later * turn - earlier) ** 2) / np.sum(abs(earlier) ** 2))


def assert_unbroken(found, frames):
    assert [symbols.resumed for symbols in found] == [True] + [False] * (len(found) - 1)
    assert 0 <= frames * found[0].waveform.symbols - sum(symbols.values.shape[1] for symbols in found) <= 1


@both
@pytest.mark.parametrize(("offset_hz", "clock_ppm"), [(0, 0), (41e3, 100), (41e3, -100), (-7e3, 37)])
def test_the_channel_stands_still_whatever_the_oscillators_do(name, offset_hz, clock_ppm):
    found = run(name, signal(name, 24, 35, offset_hz, clock_ppm))
    assert_unbroken(found, 24)
    assert found[-1].carrier_offset_hz == pytest.approx(offset_hz / (1 + clock_ppm * 1e-6), abs=6)
    assert found[-1].clock_offset_ppm == pytest.approx(clock_ppm, abs=0.5)
    assert np.ptp([lateness(symbols, 0, clock_ppm) for symbols in found]) < 0.05
    pilots = frame_pilots(found)
    assert change_db(pilots[-1], pilots[(len(pilots) - 1) % 4]) < -25
    assert np.abs(np.angle(np.sum(pilots[1:] * pilots[:-1].conj(), axis=(1, 2)))).max() < 0.1


def test_the_timing_does_not_chase_fading():
    waveform = load_waveform("lte", cell_id=5, prb=25, ports=2)
    sent = np.tile(Transmitter(waveform).samples(4), 5)
    received = FadingChannel("etu", 2, 2, waveform.sample_rate, 70).apply_all(sent)
    found = standard_named("lte").synchroniser(waveform, 2).push(Impairments(2, 7.68e6, 0.01).apply(received))
    late = [lateness(symbols) for symbols in found]
    assert np.ptp(late) < 0.3
    assert np.abs(np.diff(late)).max() < 0.02
    assert np.std([symbols.carrier_offset_hz for symbols in found]) < 10


@pytest.mark.parametrize("seed", range(3))
def test_paths_that_come_and_go_at_high_doppler_neither_break_the_lock_nor_move_the_timing(seed):
    """Every 60 ms a path appears and an older one dies, so none of the first is left after 0.18 s."""
    waveform, rng = load_waveform("lte", cell_id=5, prb=25, ports=1), np.random.default_rng(seed)
    sent = np.tile(Transmitter(waveform).samples(4)[0], 12)
    times, samples = np.arange(len(sent), dtype=np.float32) / 7.68e6, complex_noise(rng, sent.shape, 1e-3)
    for born, delay in zip(np.arange(-0.13, 0.48, 0.06), rng.permutation(np.arange(0, 33, 3)), strict=False):
        size = np.clip((0.09 - abs(times - born - 0.09)) / 0.007, 0, 1) * 10 ** rng.uniform(-0.5, 0)
        alive, doppler_hz = np.flatnonzero(size), rng.uniform(-850, 850)
        samples[alive] += size[alive] * sent[alive - delay] * np.exp(2j * np.pi * doppler_hz * times[alive])
    sync = standard_named("lte").synchroniser(waveform, 1)
    found = sync.push(samples[None]) + sync.flush()
    assert_unbroken(found, 48)
    assert abs(found[-1].clock_offset_ppm) < 0.5
    assert max(abs(symbols.carrier_offset_hz) for symbols in found) < 900


@both
@pytest.mark.parametrize("jump", [-7, 6])
def test_a_short_jump_in_timing_and_phase_is_followed_without_a_search(name, jump):
    samples, frame, sync = signal(name, 12), WAVEFORMS[name].frame_len, synchroniser(name)
    before = sync.push(samples[:, : 8 * frame])
    after, states = [], set()
    for chunk in np.array_split(1j * samples[:, 8 * frame + jump :], 40, axis=1):
        after += sync.push(chunk)
        states.add(sync.state)
    assert states == {LockState.LOCKED, LockState.SLIPPED}
    assert sum(symbols.resumed for symbols in after) == 1
    assert sum(symbols.values.shape[1] for symbols in before + after + sync.flush()) >= 12 * WAVEFORMS[name].symbols - 1
    assert lateness(after[-1], jump) == pytest.approx(lateness(before[-1]), abs=0.25)


@both
@pytest.mark.parametrize("jump", [-7, 6])
@pytest.mark.parametrize("share", [0.1, 0.25, 0.65, 0.8])
def test_a_jump_within_a_stretch_is_followed_from_its_own_symbol(name, jump, share):
    samples, waveform = signal(name, 16), WAVEFORMS[name]
    cut = round((12 + share) * waveform.frame_len)
    found = run(name, np.hstack([samples[:, :cut], samples[:, cut + jump :]]))
    (resumed,) = [symbols for symbols in found[1:] if symbols.resumed]
    assert abs(resumed.sample - cut) < 5 * waveform.frame_len / waveform.symbols
    assert sum(symbols.values.shape[1] for symbols in found) >= 16 * waveform.symbols - 1


@both
@pytest.mark.parametrize("echo_s", [2.7e-6, 4.4e-6])
def test_a_weak_first_path_is_at_delay_zero_and_the_window_holds_both(name, echo_s):
    waveform = WAVEFORMS[name]
    sent, delay = np.tile(Transmitter(waveform).samples(4).sum(axis=0), 2), int(echo_s * waveform.sample_rate)
    found = run(name, (0.5 * sent + np.roll(sent, delay))[None])
    assert abs(lateness(found[-1])) < 0.6
    assert change_db(*frame_pilots(found)[[1, 2]]) < -30  # Their data differ, so any interference between symbols does.


@pytest.mark.parametrize(("name", "size", "delay"), [("lte", 0.2, 8), ("lte", 0.2, 11), ("mimo-comb", 0.1, 16)])
def test_a_faint_path_long_before_the_strongest_gets_a_place_in_the_delay_window(name, size, delay):
    sent = np.tile(Transmitter(WAVEFORMS[name]).samples(4).sum(axis=0), 2)
    found = run(name, (size * sent + np.roll(sent, delay))[None])
    assert abs(lateness(found[-1])) < 0.6


def test_a_new_path_before_the_delay_window_is_brought_into_it():
    waveform = WAVEFORMS["mimo-comb"]
    sent = np.tile(Transmitter(waveform).samples(4).sum(axis=0), 25)
    samples = sent + 0.7 * np.roll(sent, -12) * (np.arange(len(sent)) > 20 * waveform.frame_len)
    found = run("mimo-comb", samples[None])
    assert_unbroken(found, 100)
    assert lateness(found[-1]) == pytest.approx(-12, abs=0.6)
    assert change_db(*frame_pilots(found)[[-2, -3]]) < -30


@pytest.mark.parametrize("gains", [(1, 0.5), (0.5, 1)])
@pytest.mark.parametrize("delay", [4, 6, 10, 12])
def test_an_echo_is_told_from_its_alias(gains, delay):
    waveform = load_waveform("mimo-comb", fft_len=128, prefix=16)  # Its combs repeat every 16 samples of delay.
    sent = np.tile(Transmitter(waveform).samples(4).sum(axis=0), 8)
    samples = gains[0] * sent + gains[1] * np.roll(sent, delay)
    found = standard_named("mimo-comb").synchroniser(waveform, 1).push(samples[None])
    assert abs(lateness(found[-1])) < 0.6
    assert change_db(*frame_pilots(found)[[1, 2]]) < -30


@both
@pytest.mark.parametrize("kind", ["unannounced", "counted", "uncounted"])
def test_it_locks_again_within_three_frames_of_each_of_100_drops(name, kind):
    frame, rng, sync = WAVEFORMS[name].frame_len, np.random.default_rng(1), synchroniser(name)
    source = signal(name, 20, snr_db=15, offset_hz=WAVEFORMS[name].sample_rate / frame * 7)
    taken, uncounted = 8 * frame, 0
    usual = lateness(sync.push(source[:, :taken])[-1])
    for _ in range(100 if kind != "uncounted" else 20):
        lost = int(np.exp(rng.uniform(np.log(20), np.log(5 * frame))))
        if kind != "unannounced":
            sync.interrupt(lost if kind == "counted" else None)
        uncounted += 0 if kind == "counted" else lost
        samples = source.take(taken + lost + np.arange(3 * frame + rng.integers(frame, 2 * frame)), axis=1, mode="wrap")
        taken += lost + samples.shape[1]
        soon, later = sync.push(samples[:, : 3 * frame]), sync.push(samples[:, 3 * frame :])
        resumed = [place for place, symbols in enumerate(soon) if symbols.resumed]
        assert len(resumed) == 1, f"after losing {lost} samples"
        assert not any(symbols.resumed for symbols in later)
        assert max(abs(lateness(symbols, uncounted) - usual) for symbols in soon[resumed[0] :] + later) < 0.25


def test_a_wide_signal_locks_again_as_soon():
    waveform, rng = load_waveform("lte", cell_id=77, prb=25, ports=2), np.random.default_rng(2)
    frame, sent = waveform.frame_len, Transmitter(waveform).samples(4)
    clean = FadingChannel(ECHOES, 2, 2, waveform.sample_rate, seed=3).apply_all(np.tile(sent, 3))
    source = clean[:, 4 * frame : 8 * frame] + complex_noise(rng, (2, 4 * frame), 0.01)
    sync, taken, dropped = standard_named("lte").synchroniser(waveform, 2), 0, 0
    for lost in (0, 9, 30, 171, 550, 7000, 100000):
        dropped, length = dropped + lost, 13 * frame + int(rng.integers(3 * frame))
        samples = source.take(taken + dropped + np.arange(length), axis=1, mode="wrap")
        soon, later = sync.push(samples[:, : 3 * frame]), sync.push(samples[:, 3 * frame :])
        taken += length
        if lost:
            assert sum(symbols.resumed for symbols in soon) == 1, f"after losing {lost} samples"
            assert not any(symbols.resumed for symbols in later)
        assert lateness(later[-1], dropped) == pytest.approx(0, abs=1)


@pytest.mark.parametrize(("name", "lost"), [("lte", 43), ("lte", 21), ("mimo-comb", 64), ("mimo-comb", 544)])
def test_a_drop_that_the_pilots_alias_is_noticed(name, lost):
    frame = WAVEFORMS[name].frame_len
    found = run(name, np.delete(signal(name, 12), np.arange(lost) + 7 * frame + 99, axis=1))
    assert sum(symbols.resumed for symbols in found) == 2
    assert lateness(found[-1], lost) == pytest.approx(lateness(found[0]), abs=0.25)


@pytest.mark.parametrize("lost", [4, 7, 12])
def test_a_short_drop_that_moves_one_path_onto_another_is_noticed(lost):
    samples = signal("mimo-comb", 16, profile="eva")
    found = run("mimo-comb", np.delete(samples, np.arange(lost) + 10 * WAVEFORMS["mimo-comb"].frame_len, axis=1))
    assert sum(symbols.resumed for symbols in found) == 2
    assert lateness(found[-1], lost) == pytest.approx(lateness(found[0]), abs=0.25)


@both
@pytest.mark.parametrize("step_hz", [600, 2000, 4000, -30_000])
def test_a_retune_that_nobody_announced_is_followed(name, step_hz):
    before, after = signal(name, 8), signal(name, 40, offset_hz=3300 + step_hz)
    found = run(name, np.concatenate([before, after], axis=1))
    assert found[-1].carrier_offset_hz == pytest.approx(3300 + step_hz, abs=0.01 * WAVEFORMS[name].carrier_spacing)
    assert lateness(found[-1]) == pytest.approx(lateness(found[0]), abs=0.25)


@both
@pytest.mark.parametrize("outage", [1.7, 4.2, 9.6])
def test_a_signal_that_comes_back_is_found_and_the_noise_is_not_given_out(name, outage):
    frame, samples = WAVEFORMS[name].frame_len, signal(name, 24)
    start, stop = 6 * frame, int((6 + outage) * frame)
    samples[:, start:stop] = complex_noise(np.random.default_rng(0), (2, stop - start), 0.01)
    found = run(name, samples)
    resumed = [symbols for symbols in found if symbols.resumed]
    assert len(resumed) == 2
    assert -frame / 2 < resumed[1].sample - stop < 2 * frame
    assert not any(start + frame / 2 < symbols.sample < stop - frame / 2 for symbols in found)
    assert lateness(resumed[1]) == pytest.approx(lateness(found[0]), abs=0.25)


@both
@pytest.mark.parametrize("value", [0, np.nan, np.inf, 1e9, 3e38])
@pytest.mark.parametrize("length", [1, 0.4])
def test_bad_samples_neither_break_the_lock_nor_spread(name, value, length):
    frame, samples = WAVEFORMS[name].frame_len, signal(name, 12, 30)
    samples[0, frame + 77] = value
    samples[:, 6 * frame + 100 : 6 * frame + 100 + (1 if length == 1 else int(length * frame))] = value
    found = run(name, samples)
    assert_unbroken(found, 12)
    assert all(np.isfinite(symbols.values).all() for symbols in found)
    assert change_db(*frame_pilots(found)[[8, 4]]) < -22


@both
def test_one_live_antenna_among_dead_ones_is_enough(name):
    live = signal(name, 12, 5, clock_ppm=50)[0]
    noise = complex_noise(np.random.default_rng(5), live.shape, 1e4)
    found = run(name, np.array([noise, np.zeros_like(live), live, np.full_like(live, np.nan)]))
    assert_unbroken(found, 12)
    assert found[-1].carrier_offset_hz == pytest.approx(3300, abs=30)


@both
def test_a_spur_at_dc_does_not_leak_into_the_subcarriers(name):
    samples = signal(name, 12, 30, offset_hz=22_000)
    clean, spoiled = (frame_pilots(run(name, samples + spur)) for spur in (0, np.array([[3], [-1j]], np.complex64)))
    assert change_db(spoiled, clean) < -30


@both
def test_the_lock_holds_below_the_noise(name):
    assert_unbroken(run(name, signal(name, 40, -7, clock_ppm=-20)), 40)


@both
@pytest.mark.parametrize(("from_frame", "power"), [(0, 4), (8, 100)])
def test_the_lock_holds_under_an_interferer_from_one_direction(name, from_frame, power):
    samples, start = signal(name, 30), from_frame * WAVEFORMS[name].frame_len
    interference = complex_noise(np.random.default_rng(2), (1, samples.shape[1] - start), power * samples.var())
    samples[:, start:] += np.array([[1], [1j]]) * interference
    found = run(name, samples)
    assert_unbroken(found, 30)
    assert found[-1].carrier_offset_hz == pytest.approx(3300, abs=30)


@both
@settings(max_examples=5)
@given(st.lists(st.integers(0, 200_000), max_size=30))
def test_how_the_stream_is_cut_changes_nothing(name, cuts):
    samples = np.delete(signal(name, 10, clock_ppm=60), 6 * WAVEFORMS[name].frame_len + np.arange(999), axis=1)
    for whole, cut in zip(run(name, samples), run(name, samples, cuts), strict=True):
        assert (whole.first, whole.sample, whole.resumed) == (cut.first, cut.sample, cut.resumed)
        np.testing.assert_array_equal(whole.values, cut.values)


@both
@pytest.mark.parametrize("level", [1e-8, 1e8])
def test_the_level_does_not_matter(name, level):
    samples = signal(name, 6)
    assert change_db(frame_pilots(run(name, samples * level)) / level, frame_pilots(run(name, samples))) < -50


@both
def test_memory_stays_bounded_with_and_without_a_signal(name):
    sync, samples = synchroniser(name), signal(name, 8, offset_hz=0)
    noise = complex_noise(np.random.default_rng(0), samples.shape)
    tracemalloc.start()
    held = []
    for chunk in ([samples] * 3 + [noise] * 3) * 3:
        sync.push(chunk)
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[-1] - held[5] < samples.nbytes


def test_wrong_input_is_refused():
    with pytest.raises(ValueError, match=r"shape \[2, time\]"):
        synchroniser("lte").push(np.zeros(100, np.complex64))
    with pytest.raises(ValueError, match="lost samples"):
        synchroniser("lte").interrupt(-1)
