import numpy as np
import pytest

from benchmarks.stock.wifi import (
    WAVEFORM,
    at_receiver,
    delivered,
    faded,
    random_frames,
    read_recording,
    receive,
    transmit,
)
from sparsechan import Receiver, load_waveform
from sparsechan.estimation.methods import GRID_METHODS
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.transmitter import modulate
from sparsechan.standards import standard_named
from sparsechan.standards.wifi.coding import RATES
from sparsechan.standards.wifi.layout import DATA_CARRIERS
from sparsechan.standards.wifi.signals import signal_points
from sparsechan.standards.wifi.transmit import encode

FRAMES, DATA_COLUMNS = random_frames(6, 300), 32 + DATA_CARRIERS


def passed(bursts):
    return [burst.frames[0].payload for burst in bursts if burst.frames[0].crc_ok]


def error_db(response, truth):
    """After each symbol's delay and phase, which the receiver takes out of the symbols themselves."""
    ramps = np.exp(2j * np.pi * np.outer(WAVEFORM.carriers, np.arange(-4, 4, 0.002)) / 64)
    best = abs((response * truth.conj()).astype(complex) @ ramps).max(axis=-1)
    errors = (abs(response) ** 2 + abs(truth) ** 2).sum(axis=-1) - 2 * best
    return 10 * np.log10(np.mean(errors) / len(ramps))


@pytest.mark.parametrize(("mbps", "count"), [(6, 20), (24, 19), (48, 17)])
@pytest.mark.parametrize(
    ("level", "offset_hz", "dc"), [(1, 0, 0), (1e-9, 250e3, 0), (1e3, -200e3, 0), (1, 120e3, 3000)]
)
def test_every_real_frame_passes_at_any_level_and_offset(shared, mbps, count, level, offset_hz, dc):
    samples = read_recording(shared / "data" / "wifi" / f"dot11a_{mbps}mbps.ci16")
    bursts = receive(level * samples * np.exp(2j * np.pi * offset_hz / 20e6 * np.arange(samples.shape[1])) + dc)
    assert len(bursts) == len(passed(bursts)) == count
    assert [burst.symbols.carrier_offset_hz for burst in bursts] == pytest.approx([offset_hz - 35e3] * count, abs=2e3)


@pytest.mark.parametrize(("mbps", "snr_db"), list(zip(RATES, [3, 5, 6, 9, 11, 15, 19, 20], strict=True)))
def test_every_rate_decodes_back_to_back_near_its_limit(mbps, snr_db):
    bursts = receive(at_receiver(transmit(FRAMES, mbps, gap=0), snr_db, clock_ppm=0))
    assert passed(bursts) == FRAMES
    assert {burst.frames[0].fields["rate_mbps"] for burst in bursts} == {mbps}


@pytest.mark.parametrize(("mbps", "ppm"), [(6, 40), (6, -40), (24, 40), (54, -40)])
def test_the_longest_frames_survive_the_worst_clocks(mbps, ppm):
    frames = random_frames(2, 4095)
    bursts = receive(at_receiver(faded(transmit(frames, mbps), 0), 38, 232e3, ppm))
    assert passed(bursts) == frames
    assert bursts[1].symbols.clock_offset_ppm == pytest.approx(ppm, abs=10)


def test_long_frames_in_fast_fading_decode_where_the_preamble_alone_fails():
    frames = random_frames(24, 1500)
    samples = at_receiver(faded(transmit(frames, 24), 1000), 25)
    assert delivered(samples, frames) >= 0.8
    assert delivered(samples, frames, "ml-taps") <= 0.1


@pytest.mark.parametrize("doppler_hz", [0, 1000])
def test_the_estimate_is_far_under_the_noise_and_knows_its_error(doppler_hz):
    channel, sent = FadingChannel("epa", 1, 1, 20e6, doppler_hz, seed=3), transmit(random_frames(1, 700), 12, gap=0)[0]
    (burst,) = receive(at_receiver([channel.apply_all(np.pad(sent, ((0, 0), (0, 40))))], 20, 0, 0))
    truth = channel.grid_response(WAVEFORM, burst.channel.symbols)[0, 0][:, WAVEFORM.columns]
    error = error_db(burst.channel.response()[0, 0][:, WAVEFORM.columns], truth)
    assert error < (-30 if doppler_hz else -35)
    reported = burst.channel.error_variance()[..., WAVEFORM.columns].mean()
    assert 10 * np.log10(reported) == pytest.approx(error, abs=3)
    assert burst.channel.noise_variance.max() == pytest.approx(0.01, rel=0.1)


@pytest.mark.parametrize(("kind", "length"), [("ht", 300), ("vht", 300), ("he", 301), ("eht", 300)])
def test_later_generations_give_their_preamble_estimate(kind, length):
    grid = encode(WAVEFORM, random_frames(1, length)[0], 6)
    if kind in ("he", "eht"):
        grid[0, 5, DATA_COLUMNS] = signal_points(np.array([6]), np.array([length]))
    else:
        grid[0, 5 + (kind == "vht") : 7, DATA_COLUMNS] *= 1j
    grid[0, 7:9] = WAVEFORM.pilots[0, 1:3]  # Their own short and long training.
    channel = FadingChannel("epa", 1, 1, 20e6, seed=1)
    sent = [modulate(grid, WAVEFORM), *transmit(FRAMES[:1], 24)]
    later, legacy = receive(at_receiver([channel.apply_all(np.hstack(sent))], 25))
    assert (later.frames[0].fields["format"], later.frames[0].crc_ok, legacy.frames[0].payload) == (
        kind,
        False,
        FRAMES[0],
    )
    truth = channel.grid_response(WAVEFORM, 1)[0, 0, 0, WAVEFORM.columns]
    assert error_db(later.channel.response()[0, 0, -1, WAVEFORM.columns], truth) < -28


def test_a_frame_that_is_cut_off_holds_up_no_other_however_the_stream_is_cut():
    samples = at_receiver([transmit(random_frames(1, 4000), 6)[0][:, :2000], *transmit(FRAMES, 36)], 25)
    first, receiver = (Receiver(WAVEFORM, 1) for _ in range(2))
    whole = first.push(samples)
    chunks = [burst for chunk in np.array_split(samples, 300, axis=1) for burst in receiver.push(chunk)]
    assert [burst.frames[0].crc_ok for burst in whole] == [False] + [True] * len(FRAMES)
    assert all(np.array_equal(a.cells, b.cells) for a, b in zip(whole, chunks, strict=True))


def test_a_gain_that_settles_during_the_short_training_does_no_harm():
    bursts = transmit(FRAMES, 54)
    for burst in bursts:
        burst[:, :260] *= 8j
    assert passed(receive(at_receiver(bursts, 28))) == FRAMES


@pytest.mark.parametrize("fault", [0, np.nan, "noise"])
def test_one_good_antenna_among_broken_ones_is_enough(fault):
    samples = at_receiver(transmit(FRAMES, 24), 20).repeat(4, axis=0)
    samples[:3] = 100 * np.random.default_rng(0).normal(size=samples[:3].shape) if fault == "noise" else fault
    receiver = Receiver(WAVEFORM, 4)
    bursts = receiver.push(samples) + receiver.flush()
    assert passed(bursts) == FRAMES
    assert all(np.isfinite(burst.channel.response()).all() for burst in bursts)


def test_a_channel_unlike_all_before_it_is_received_at_once():
    usual, frames = random_frames(40, 50), random_frames(3, 500, seed=1)
    echoes = FadingChannel(([0, 250e-9, 600e-9], [0.4, 0.3, 0.3]), 1, 1, 20e6, seed=2)
    samples = at_receiver(transmit(usual, 54) + [echoes.apply_all(each) for each in transmit(frames, 48)], 33)
    assert passed(receive(samples)) == usual + frames


@pytest.mark.parametrize("method", GRID_METHODS)
def test_every_method_receives_a_still_channel(method):
    assert passed(receive(at_receiver(transmit(FRAMES[:2], 12), 25), method)) == FRAMES[:2]


def test_bad_settings_are_refused():
    with pytest.raises(ValueError, match="40, 20, 10 or 5 MHz"):
        load_waveform("wifi", bandwidth=80e6)
    with pytest.raises(ValueError, match="unknown method"):
        Receiver(WAVEFORM, 1, "best")


def test_the_plain_synchroniser_gives_each_frame_in_its_own_length():
    synchroniser = standard_named("wifi").synchroniser(WAVEFORM, 1)
    found = (
        synchroniser.push(at_receiver(transmit(FRAMES[:1], 6) + transmit(FRAMES[:1], 54), 25)) + synchroniser.flush()
    )
    assert [symbols.values.shape[1] for symbols in found] == [106, 17]
