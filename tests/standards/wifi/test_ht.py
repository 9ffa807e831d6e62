"""802.11n and ac, from real recordings and from a transmitter that shares nothing with the receiver."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.stock.wifi import at_receiver, faded, random_frames, read_recording
from benchmarks.stock.wifi_air import SPACING_HZ, Room, error_db, noisy, passed, receive
from sparsechan import Receiver, load_waveform
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.transmitter import modulate
from sparsechan.standards.wifi.layout import mode_of
from sparsechan.standards.wifi.mac import aggregate, subframes
from sparsechan.standards.wifi.transmit import encode
from tests.standards.wifi import reference

FRAMES = random_frames(8, 151)


def true_response(room, burst, steering=None, centre_hz=0):
    """With the streams' cyclic shifts, which count as part of the channel."""
    waveform = burst.symbols.waveform
    frequencies = waveform.carriers * SPACING_HZ + centre_hz
    response = room.response(frequencies)
    if steering is not None:
        response = np.einsum("rak,kas->rsk", response, steering[waveform.columns])
    counts = (waveform.parameters.get(*setting) for setting in (("streams", 1), ("extension", 0)))
    shifts = [shift for count in counts for shift in reference.STREAM_NS[:count]]
    return response * np.exp(-2e-9j * np.pi * np.outer(shifts, frequencies))


def rough_steering(antennas, streams):
    """Another unitary matrix on each subcarrier."""
    return np.linalg.qr(np.random.default_rng(1).normal(size=(64, antennas, streams, 2)) @ [1, 1j])[0]


@pytest.mark.parametrize(
    ("name", "count", "ht", "two_streams", "mbps"),
    [
        ("6.5mbps", 18, 9, 0, 6.5),
        ("7.2mbps", 17, 9, 0, 7.22),
        ("65mbps", 19, 10, 0, 65),
        ("26mbps_radiated", 19, 10, 5, 26),
    ],
)
def test_every_real_frame_passes_that_one_antenna_can_part(shared, name, count, ht, two_streams, mbps):
    bursts = receive(read_recording(shared / "data" / "wifi-ht" / f"dot11n_{name}.ci16"))
    later = [burst for burst in bursts if burst.frames[0].fields["format"] == "ht"]
    assert (len(bursts), len(later), len(passed(bursts))) == (count, ht, count - two_streams)
    for burst in later:
        fields, links = burst.frames[0].fields, burst.channel.rows.shape[:2]
        assert (links, fields.get("not_decoded")) == (
            ((1, 1), None) if burst.frames[0].crc_ok else ((1, 2), "too few antennas")
        )
        assert links == (1, 2) or fields["rate_mbps"] == pytest.approx(mbps, abs=0.01)
        # Were a code or a shift wrong, the modes would not fit the training, and leave it as noise.
        assert fields["snr_db"] > 28


def test_a_real_two_stream_frames_training_predicts_its_pilots(shared):
    """The same antenna twice cannot part the streams, but makes the receiver keep the data symbols.

    The recording lacks the quietest symbols of these weak frames, the first of them after 13 in this one.
    """
    samples = read_recording(shared / "data/wifi-ht/dot11n_26mbps_radiated.ci16")[:, 37100:41000]
    (burst,) = receive(np.pad(samples, ((0, 0), (0, 500))).repeat(2, axis=0), method="ml-taps")
    columns, symbols = 32 + np.array(reference.PILOTS[1]), np.arange(10, 23)
    sent = mode_of(burst.symbols.waveform).pilots[:, symbols][..., columns]
    expected = (burst.channel.response()[0, :, 0][:, None, columns] * sent).sum(axis=0)
    misses = burst.symbols.values[0, symbols][:, columns] - expected
    assert np.mean(abs(misses) ** 2) < 0.01 * np.mean(abs(expected) ** 2)


@pytest.mark.parametrize("streams", [1, 2, 3, 4])
@pytest.mark.parametrize("channels", [1, 2])
def test_every_scheme_is_sent_as_the_standard_says_and_received(channels, streams):
    rate, room, sent = 20e6 * channels, Room(streams, streams), []
    for scheme, frame in enumerate(FRAMES):
        short = (scheme + streams) % 2 == 1
        sent.append(reference.ht(frame, scheme + 8 * (streams - 1), channels, short, seed=127))
        waveform = load_waveform(
            "wifi", bandwidth=rate, format="ht", streams=streams, guard="short" if short else "long"
        )
        np.testing.assert_allclose(
            modulate(encode(waveform, frame, scheme), waveform) * (64 / 52) ** 0.5, sent[-1], atol=1e-5
        )
    bursts = receive(noisy([room(each, rate) for each in sent], 28, rate), rate)
    assert passed(bursts) == FRAMES
    assert [burst.frames[0].fields["mcs"] for burst in bursts] == list(range(8 * streams - 8, 8 * streams))
    assert max(error_db(burst, true_response(room, burst)) for burst in bursts) < -28
    assert np.mean([burst.frames[0].fields["snr_db"] for burst in bursts]) == pytest.approx(28.5, abs=1.5)


@given(st.lists(st.binary(min_size=1, max_size=40), min_size=1, max_size=6), st.integers(0, 2))
def test_an_aggregate_gives_its_frames(frames, padding):
    assert aggregate(frames) == reference.a_mpdu(frames)
    assert subframes(reference.a_mpdu(frames, padding)) == frames


def test_the_empty_delimiter_is_the_well_known_one():
    assert aggregate([b""]).hex() == "0000144e"


@given(st.binary(max_size=64))
def test_any_bytes_give_a_frame_that_can_be_counted(content):
    assert 1 <= len(found := subframes(content)) <= 1 + len(content) // 4
    assert sum(map(len, found)) <= len(content)


def test_damage_in_an_aggregate_costs_only_the_frames_that_it_hits():
    damaged = bytearray(reference.a_mpdu(FRAMES, padding=1))
    damaged[160] ^= 0x10  # The second's delimiter.
    damaged[700] ^= 0x01  # The fifth's body.
    (burst,) = receive(noisy([Room(2, 2)(reference.ht(bytes(damaged), 12, aggregate=True))], 28))
    assert [frame.crc_ok for frame in burst.frames] == [at not in (1, 4) for at in range(8)]
    assert passed([burst]) == [frame for at, frame in enumerate(FRAMES) if at not in (1, 4)]


@pytest.mark.parametrize(("scheme", "streams", "count", "ppm"), [(7, 2, 42, 40), (7, 1, 31, -40), (0, 1, 3, -40)])
def test_the_longest_aggregates_survive_the_worst_clocks_and_fading(scheme, streams, count, ppm):
    frames, waveform = random_frames(count, 1550), load_waveform("wifi", streams=streams, guard="short")
    sent = np.pad(modulate(encode(waveform, frames, scheme), waveform), ((0, 0), (200, 200)))
    heard = FadingChannel("epa", streams, streams + 1, 20e6, 100, seed=1).apply_all(sent)
    assert passed(receive(at_receiver([heard], 35, 232e3, ppm))) == frames


@pytest.mark.parametrize(
    ("reason", "antennas", "streams", "make"),
    [
        ("ldpc", 2, 2, lambda: reference.ht(FRAMES[0], 9, ldpc=1)),
        ("too few antennas", 2, 3, lambda: reference.ht(FRAMES[0], 17)),
        ("stbc", 1, 2, lambda: reference.ht(FRAMES[0], 3, stbc=1)),
        ("extension streams", 2, 4, lambda: reference.ht(FRAMES[0], 9, extension=2)),
        ("sounding", 1, 4, lambda: reference.ht(b"", 24)),
        *[("vht", 2, streams, lambda streams=streams: reference.vht(streams)) for streams in (1, 2, 3, 6, 8)],
        ("vht", 2, 4, lambda: reference.vht(4, users=2)),
    ],
)
def test_a_frame_that_is_not_decoded_gives_its_whole_channel_and_is_counted_apart(reason, antennas, streams, make):
    room, receiver = Room(antennas, streams), Receiver(load_waveform("wifi"), antennas, equalizer="zf")
    samples = noisy([room(make()), Room(antennas, 1)(reference.ht(FRAMES[1], 3))], 30)
    first, second = receiver.push(samples) + receiver.flush()
    assert (first.frames[0].fields["not_decoded"], passed([first, second])) == (reason, FRAMES[1:2])
    assert error_db(first, true_response(room, first)) < -29
    summary = receiver.summary()
    assert (summary["frames"], summary["not_decoded"]) == ({"found": 1, "crc_ok": 1}, {reason: 1})
    assert summary["waveform"] == {"name": "wifi", "bandwidth": 20e6}


def test_two_streams_in_fast_fading_decode_where_the_training_alone_fails():
    frames, waveform = random_frames(8, 1500), load_waveform("wifi", streams=2)
    sent = [np.pad(modulate(encode(waveform, frame, 3), waveform), ((0, 0), (160, 160))) for frame in frames]
    samples = at_receiver(faded(sent, 1000, antennas=2), 27)
    assert len(passed(receive(samples))) >= 7
    assert len(passed(receive(samples, method="ml-taps"))) <= 1


@pytest.mark.parametrize("heard", [(1, 0), (0, 1), (1, 0.5)])
def test_the_short_guard_is_found_whichever_antenna_of_a_sender_is_heard(heard):
    """The second sends the one stream 200 ns early, cyclically, which moves the path but not the guard interval."""
    steering = np.exp(2j * np.pi * np.outer(np.arange(-32, 32), [0, 4]) / 64)[..., None]
    sent = [np.array([heard]) @ reference.ht(frame, 7, short=True, steering=steering) for frame in FRAMES[:4]]
    bursts = receive(noisy([Room(1, 1)(each, late_s=at * 12.5e-9) for at, each in enumerate(sent)], 35))
    assert passed(bursts) == FRAMES[:4]
    assert max(burst.frames[0].fields["evm"] for burst in bursts) < 0.04


def test_a_beamformer_that_changes_at_every_subcarrier_is_not_smoothed_over():
    room, steering = Room(3, 3), rough_steering(3, 2)
    ht, vht = receive(
        noisy(
            [room(reference.ht(FRAMES[0], 13, steering=steering)), room(reference.vht(1, steering=steering[..., :1]))],
            30,
        )
    )
    assert passed([ht]) == FRAMES[:1]
    assert error_db(ht, true_response(room, ht, steering)) < -28
    assert error_db(vht, true_response(room, vht, steering[..., :1])) < -28


@pytest.mark.parametrize(
    ("channels", "centre_hz", "make"),
    [(2, 10e6, lambda: reference.ht(FRAMES[0], 9, 2)), (4, -10e6, lambda: reference.vht(2, 4))],
)
def test_a_frame_that_is_wider_than_the_receiver_gives_the_channel_that_it_sees(channels, centre_hz, make):
    room, rate = Room(2, 2), 20e6 * channels
    samples = noisy([room(make(), rate)], 30, rate, -centre_hz)
    (burst,) = receive(samples, input_rate=rate)
    assert burst.frames[0].fields["width_hz"] == rate
    assert error_db(burst, true_response(room, burst, centre_hz=centre_hz)) < -27


def test_40_mhz_holds_frames_in_either_half_or_in_both():
    kinds = [
        {"side": "lower"},
        {"side": "upper"},
        {},
        {"side": "upper", "streams": 2},
        {"side": "lower", "guard": "short"},
        {"streams": 2},
    ]
    waveforms = [load_waveform("wifi", bandwidth=40e6, **kind) for kind in kinds]
    grids = [
        encode(own, frame, 6 if "format" in own.parameters else 48)
        for own, frame in zip(waveforms, FRAMES, strict=False)
    ]
    sent = [Room(2, len(grid))(modulate(grid, own), 40e6) for grid, own in zip(grids, waveforms, strict=True)]
    bursts = receive(noisy(sent, 25, 40e6), 40e6)
    assert passed(bursts) == FRAMES[: len(kinds)]
    assert [burst.symbols.waveform for burst in bursts] == waveforms


@pytest.mark.parametrize(("samples", "streams"), [(730, 1), (1100, 2)])
def test_a_frame_that_is_cut_off_fails_and_gives_the_training_that_came(samples, streams):
    room = Room(2, 2)
    cut = room(reference.ht(FRAMES[0], 8))[:, :samples]
    first, second = receive(noisy([cut, room(reference.ht(FRAMES[1], 8))], 30))
    assert (first.channel.rows.shape[1], passed([first, second])) == (streams, FRAMES[1:2])
    assert "not_decoded" not in first.frames[0].fields


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"streams": 5}, "streams of ht"), ({"format": "legacy", "guard": "short"}, "set format to ht"),
     ({"side": "upper"}, "side is for"), ({"bandwidth": 40e6, "width": 20e6}, "lower or upper"),
     ({"format": "ht", "width": 80e6}, "20 or 40 MHz"), ({"guard": "400ns"}, "guard")],
)  # fmt: skip
def test_a_kind_of_frame_that_does_not_exist_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        load_waveform("wifi", **settings)
