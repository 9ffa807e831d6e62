import itertools
import threading

import numpy as np
import pytest

from gnuradio import blocks, gr, sparsechan
from sparsechan.analysis.paths import follower as follower_module
from sparsechan.analysis.paths.follower import Follower
from sparsechan.analysis.paths.identities import PATIENCE, Identities
from sparsechan.blocks.path_tracker import read_tracks
from sparsechan.channel import dense_batch
from sparsechan.link.stamps import FrameTag, RadioTime
from sparsechan.simulation.transmitter import Transmitter
from tests.analysis.paths.air import CELL, DIRECT, ECHO, received
from tests.recording.lte_signal import replay
from tests.recording.savers import sigmf_pair

CFO_HZ, CLOCK_PPM = 700.0, 4.0


@pytest.fixture(scope="module")
def samples():
    """A strong echo that starts in the middle, and draws the synchroniser's loops after it."""
    echo = (*ECHO[:3], lambda times: np.clip((times - 0.2) / 0.002, 0, 1))
    return received([DIRECT, echo], 50, carrier_offset_hz=CFO_HZ, clock_ppm=CLOCK_PPM)


@pytest.fixture(scope="module")
def results(samples, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tracks")
    status, summary = replay(*sigmf_pair(folder, samples)[0], "--array", "line", "--out", folder, "--interval", "2ms")
    assert status == 0
    return folder, summary, sparsechan.read_channels(folder)


def test_the_synchronisers_corrections_stay_out_of_delay_and_doppler(results):
    _, _, channels = results
    assert np.ptp(channels.carrier_offset) > 15
    first = channels.tracks[channels.tracks.direct]
    assert len(first) == 5 and len(set(first.id)) == 1
    np.testing.assert_allclose(first.doppler, CFO_HZ, atol=0.3)
    assert np.ptp(first.delay - CLOCK_PPM * 1e-6 * first.time) < 10e-9
    np.testing.assert_allclose(np.degrees(first.azimuth), DIRECT[2], atol=0.5)


def test_a_new_path_gets_an_id_of_its_own_and_keeps_it(results):
    _, summary, channels = results
    tracks = channels.tracks[channels.tracks.time > 0.2]
    assert len(tracks) == 6 and len(set(tracks.id[~tracks.direct])) == 1 and not tracks.direct[::2].any()
    np.testing.assert_allclose(tracks.excess_delay[::2], ECHO[0], atol=20e-9)
    np.testing.assert_allclose(tracks.relative_doppler[::2], ECHO[1], atol=0.3)
    assert summary["tracks"]["latest"][0]["azimuth_deg"] == pytest.approx(ECHO[2], abs=0.5)
    assert "angles mean nothing" in summary["notes"][-1] and tracks.notes == (summary["notes"][-1],)


def test_the_report_shows_them(results):
    page = (results[0] / "report.html").read_text(encoding="utf-8")
    assert all(f'id="{name}"' in page for name in ("impulse", "map", "tracks", "directions"))
    assert "Paths followed" in page


def test_a_channel_file_gives_the_same_paths_and_shows_them_in_both_transforms(results):
    channels = sparsechan.read_channels(results[0], slice(150, 200))
    paths = sparsechan.resolve_paths(channels, positions="line", dynamic_range_db=25)
    np.testing.assert_allclose(paths.dopplers, [CFO_HZ + ECHO[1], CFO_HZ], atol=0.3)
    np.testing.assert_allclose(np.degrees(paths.azimuths), [ECHO[2], DIRECT[2]], atol=0.5)
    values, delays = channels.impulse_response(16)
    assert abs(values[0, 0, 0]).max() == pytest.approx(0.1 * ECHO[3], rel=0.05)
    drift = CLOCK_PPM * 1e-6 * (channels.time - channels.time.mean())
    delays = delays[abs(values[:, 0, 0]).argmax(axis=1)] + channels.timing - drift
    assert np.ptp(channels.timing - drift) > 1e-6 and np.median(abs(delays - paths.delays[0])) < 0.1e-6
    power, delays, dopplers = channels.delay_doppler_map(8)
    row, column = np.unravel_index(power.argmax(), power.shape)
    assert power[row, column] == pytest.approx(paths.powers[0], rel=0.1)
    assert dopplers[row] + channels.carrier_offset.mean() == pytest.approx(paths.dopplers[0], abs=1)
    with pytest.warns(UserWarning, match="aliased"):
        sparsechan.read_channels(results[0], slice(120, None, 12)).delay_doppler_map()


def test_the_block_and_the_recorder_give_what_replay_does(samples, results, tmp_path):
    graph, receiver, store = gr.top_block(), sparsechan.receiver(CELL, 3), blocks.message_debug()
    tracker = sparsechan.path_tracker(CELL, 3, "line", wait=True)
    recorder = sparsechan.channel_recorder(CELL, 3, tmp_path / "channel.h5", array="line")
    for antenna, own in enumerate(samples[:, :500_000]):
        graph.connect(blocks.vector_source_c(own), (receiver, antenna))
        graph.connect((receiver, 2 + antenna), (tracker, antenna))
        graph.connect((receiver, 2 + antenna), (recorder, antenna))
    graph.msg_connect(tracker, "tracks", store, "store")
    graph.run(3000)
    assert tracker.error is None and store.num_messages() >= 2 and tracker.summary()["updates"] == 3
    expected = results[2].tracks[:1]
    for tracks in (read_tracks(store.get_message(0)), sparsechan.read_channels(tmp_path).tracks[:1]):
        for name in ("time", "doppler", "azimuth"):
            assert getattr(tracks, name) == pytest.approx(getattr(expected, name), abs=0.01)


def test_antennas_without_a_shared_clock_give_no_angles(tmp_path):
    samples = received([DIRECT], 15, antennas=2)
    samples[1] *= np.exp(2j * np.pi * 3000 * np.arange(samples.shape[1]) / CELL.sample_rate)
    summary = replay(*sigmf_pair(tmp_path, samples)[0], "--array", "line", "--out", tmp_path)[1]
    assert [path["azimuth_deg"] for path in summary["tracks"]["latest"]] == [None]
    paths = sparsechan.resolve_paths(tmp_path, positions="line")
    assert np.isnan(paths.azimuths).all() and "do not share a clock" in paths.notes[0] in summary["notes"]


def test_an_oscillators_wander_makes_no_paths_and_a_weak_mover_stays(tmp_path):
    wander = np.exp(0.3j * np.sin(2 * np.pi * 25 * np.arange(192_000) / CELL.sample_rate))
    for paths, turning in (([DIRECT], wander), ([DIRECT, (0, 25, 20, 0.09)], 1)):
        summary = replay(*sigmf_pair(tmp_path, received(paths, 10, 1) * turning)[0], "--array", "none")[1]
        dopplers = [path["relative_doppler_hz"] for path in summary["tracks"]["latest"]]
        assert dopplers == pytest.approx([path[1] for path in paths], abs=0.5)


def test_bursts_are_followed_without_doppler(tmp_path):
    from sparsechan.blocks.flowgraphs.replay import Replay
    from sparsechan.recording import open_recording

    wifi = sparsechan.load_waveform("wifi")
    sent = Transmitter(wifi, 0).samples(12)[0]
    steering = np.exp(1j * np.pi * np.outer(np.arange(3), np.sin([0.4, -0.7])))
    samples = steering @ [0.6 * sent, np.roll(sent, 6)] + 0.01 * np.random.default_rng(0).normal(size=(3, len(sent)))
    np.save(tmp_path / "wifi.npy", samples.astype("c8"))
    run = Replay(open_recording([str(tmp_path / "wifi.npy")], rate=20e6), wifi)
    run.follow_paths(Follower(3, "line", wait=True))
    echo, first = run.run()["tracks"]["latest"]
    assert first["direct"] and (echo["relative_doppler_hz"], first["excess_delay_s"]) == (None, 0)
    assert echo["excess_delay_s"] == pytest.approx(300e-9, abs=3e-9)
    assert np.radians([first["azimuth_deg"], echo["azimuth_deg"]]) == pytest.approx([0.4, -0.7], abs=0.02)


def feed(follower, frames):
    shape = 2, 1, CELL.symbols, CELL.fft_len
    channel = dense_batch(np.ones(shape, "c8"), np.zeros(shape, "f4"), np.full((2, CELL.fft_len), 1e-3, "f4"))
    for number in range(frames):
        follower.take(FrameTag(CELL, CELL.symbols, time=RadioTime().after(number / 100)), 0, [channel], False)


def test_a_follower_that_falls_behind_skips_and_says_so():
    follower, release = Follower(2, "line", interval=0.01), threading.Event()
    follower.listeners.append(lambda update: release.wait(60))
    feed(follower, 30)
    release.set()
    follower.close()
    assert follower.updates <= follower_module.WAITING_WINDOWS + 1 and follower.updates + follower.skipped == 30
    assert "skipped" in follower.notes[-1]


def test_a_fault_in_its_thread_is_raised_and_nothing_hangs():
    follower = Follower(2, "line:6cm", interval=0.01, wait=True)
    with pytest.raises(ValueError, match="centre frequency"):
        feed(follower, 30)
    with pytest.raises(ValueError, match="centre frequency"):
        follower.close()


def test_identities_outlast_a_fade_a_crossing_and_a_common_jump():
    identities, seen = Identities(itertools.count(), 3, 2), []
    for step in range(30):
        places = np.array([[0, 0, 0], [0.3 * step - 4, 3, 1], [4 - 0.3 * step, 3, -1]])
        places[:, 0] += 2.0 * (step > 20)
        shown = [2, 1] if 5 <= step < 5 + PATIENCE else [2, 1, 0]
        ids, _ = identities.update(step, places[shown], places[shown], np.ones(3), np.ones(len(shown)))
        seen += zip(shown, ids.tolist(), strict=True)
    assert len(set(seen)) == 3


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--max-paths", 3], "needs --array"),
        (["--array", "panel:2x2"], "4 positions"),
        (["--array", "line", "--track-interval", "0"], "from 1 ms"),
    ],
)
def test_bad_flags_are_refused_before_anything_is_written(tmp_path, capsys, flags, cause):
    assert replay(*sigmf_pair(tmp_path, received([DIRECT], 1))[0], *flags, "--out", tmp_path / "out")[0] == 2
    assert cause in capsys.readouterr().err and not (tmp_path / "out").exists()
