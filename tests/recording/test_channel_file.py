import dataclasses
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest

from sparsechan import load_waveform, read_channels, resolve_paths
from sparsechan.estimation.results import ChannelBatch, ChannelStatistics
from sparsechan.recording import channel_writer
from sparsechan.recording.channel_layout import TRACK_COLUMNS
from sparsechan.recording.channel_tracks import Tracks
from sparsechan.recording.channel_writer import ChannelWriter

VERSION_1 = Path(__file__).with_name("channel_v1.h5")
WAVEFORM = load_waveform("lte", cell_id=5, prb=6, ports=2)
STATISTICS = ChannelStatistics(
    delays=np.array([0, 1e-6]),
    powers=np.array([0.75, 0.25]),
    sparse=True,
    signal_power=np.array([1.0]),
    noise_variance=np.array([0.01]),
    delay_spread=4e-7,
    doppler_spread=np.nan,
    profile_delays=np.arange(3) * 5e-7,
    profile_powers=np.array([0.75, 0, 0.25]),
)


def append(writer, number, waveform=WAVEFORM, statistics=STATISTICS, **more):
    """Add a record whose response is `number` + j · carrier."""
    shape = (1, waveform.transmitters)
    rows = np.broadcast_to(number + 1j * (np.arange(128) - 64), (*shape, 1, 128))
    weights, profile = np.ones((*shape, 1, 1)), np.full((*shape, 128), 0.5)
    channel = ChannelBatch(rows, weights, profile, np.full((*shape, 1), 0.25), np.full((1, 128), 0.02), statistics)
    more = {"time": [1e-9], "symbol": number, "resumed": number == 0} | more
    writer.append(waveform, channel, [0], 1_700_000_000 + number, **more)


def check(channels, count):
    numbers = np.arange(count)
    assert channels.response.shape == (count, 1, 2, 72)
    np.testing.assert_array_equal(
        channels.response[:, 0, 1], numbers[:, None] + 1j * channels.carrier_frequencies / 15e3
    )
    np.testing.assert_allclose(channels.time, numbers + 1e-9, rtol=0, atol=1e-11)
    assert channels.epoch == 1_700_000_000
    assert channels.symbol.tolist() == numbers.tolist() and channels.resumed.tolist() == (numbers == 0).tolist()
    assert np.all(channels.error_variance == 0.125)
    np.testing.assert_allclose(channels.snr_db, 20, atol=1e-4)
    np.testing.assert_allclose(channels.path_delays[-1, :3], [0, 1e-6, np.nan])
    assert channels.profile_powers[-1, channels.profile_delays > 5e-7].sum() == pytest.approx(0.25)


def test_a_version_1_file_is_read_for_ever():
    channels = read_channels(VERSION_1)
    check(channels, 3)
    assert (channels.settings, channels.summary) == ({"method": "auto"}, {"found": True})
    assert channels.waveform.parameters["cell_id"] == 5
    np.testing.assert_array_equal(channels.waveform.pilots, WAVEFORM.pilots)
    assert (len(channels.tracks), channels.identity, channels.sender.tolist()) == (0, {}, [""] * 3)
    assert channels.shared_clock.all() and channels.impulse_response().values.shape[:3] == (3, 1, 2)


def test_a_replay_that_the_first_release_stored_gives_its_paths():
    channels = read_channels(VERSION_1.with_name("replay_v1.h5"))
    assert channels.summary["frames"]["crc_ok"] == 4 and np.isnan(channels.carrier_phase).all()
    paths = resolve_paths(channels, dynamic_range_db=20)
    assert np.ptp(paths.delays) == pytest.approx(3 / 1.92e6, abs=3e-8) and abs(paths.dopplers).max() < 1
    assert channels.delay_doppler_map().power.max() == pytest.approx(paths.powers[0], rel=0.2)


def test_records_are_picked_by_their_sender(tmp_path):
    writer = ChannelWriter(tmp_path / "channel.h5", {})
    for number in range(7):
        append(writer, number, sender=["aa:01", "bb:02", ""][number % 3])
        append(writer, number, load_waveform("lte", cell_id=6, prb=6, ports=1), sender="bb:02")
    writer.close()
    assert read_channels(tmp_path, sender="bb:02").response.shape == (7, 1, 1, 72)
    assert read_channels(tmp_path).sender[:3].tolist() == ["aa:01", "bb:02", ""]
    picked = read_channels(tmp_path, slice(1, None), sender="AA:01")
    assert (picked.symbol.tolist(), picked.records, picked.response[:, 0, 0, 0].real.tolist()) == ([3, 6], 3, [3, 6])
    assert read_channels(tmp_path, slice(0), sender="aa:01").response.shape == (0, 1, 2, 72)
    with pytest.raises(ValueError, match="names are aa:01, bb:02"):
        read_channels(tmp_path, sender="cc:03")


def test_a_lock_between_the_chosen_records_is_not_lost(tmp_path):
    writer = ChannelWriter(tmp_path / "channel.h5", {})
    for number in range(9):
        append(writer, number, resumed=number in (0, 4))
    writer.close()
    assert read_channels(tmp_path, slice(0, None, 3)).resumed.tolist() == [True, False, True]


def test_tracks_and_identities_go_to_their_own_part_even_if_they_come_first(tmp_path):
    writer, other = ChannelWriter(tmp_path / "channel.h5", {}), load_waveform("lte", cell_id=6, prb=6, ports=1)
    update = {name: np.array([3, 1.0]) for name in TRACK_COLUMNS} | {"time": np.full(2, 0.5), "direct": np.arange(2)}
    update |= {"sender": np.array(["", ""]), "notes": ("no calibration",)}
    writer.identify(other, {"tac": 7})
    for second in range(4):
        writer.add_tracks(other, Tracks(**update), 1_700_000_000 + second)
    for number in range(5):
        append(writer, number, other if number else WAVEFORM)
    writer.close()
    first, second = (read_channels(tmp_path, part=part) for part in range(2))
    assert (first.identity, len(first.tracks), second.identity) == ({}, 0, {"tac": 7})
    assert second.tracks.notes == ("no calibration",)
    assert second.tracks.time.tolist() == np.repeat(np.arange(4) + 0.5, 2).tolist()
    assert second.tracks.excess_delay.tolist() == [2, 0] * 4 and second.tracks.id.tolist() == [3, 1] * 4
    assert read_channels(tmp_path, slice(1, 3), part=1).tracks.time.tolist() == [2.5, 2.5]


def test_what_is_written_is_read_with_its_waveform(tmp_path):
    writer = ChannelWriter(tmp_path / "channel.h5", {"gain": np.float32(2)})
    for number in range(150):
        append(writer, number)
    writer.close()
    channels = read_channels(tmp_path)
    check(channels, 150)
    assert (channels.settings, channels.summary) == ({"gain": 2.0}, None)
    for name, value in vars(WAVEFORM).items():
        np.testing.assert_equal(getattr(channels.waveform, name), None if callable(value) else value)
    assert read_channels(tmp_path, slice(-30, None, 10)).symbol.tolist() == [120, 130, 140]


def test_each_signal_has_its_own_part(tmp_path):
    writer = ChannelWriter(tmp_path / "channel.h5", {})
    other = load_waveform("lte", cell_id=6, prb=6, ports=1)
    for number, waveform in enumerate([WAVEFORM, other, WAVEFORM]):
        append(writer, number, waveform, None)
    writer.close()
    first, second = (read_channels(tmp_path, part=part) for part in range(2))
    assert (first.parts, first.symbol.tolist(), second.symbol.tolist()) == (2, [0, 2], [1])
    assert second.response.shape == (1, 1, 1, 72)
    assert second.noise_variance == pytest.approx(0.02) and np.isnan(second.path_delays).all()


def test_only_the_strongest_of_very_many_paths_are_kept(tmp_path):
    writer = ChannelWriter(tmp_path / "channel.h5", {})
    append(writer, 0, statistics=dataclasses.replace(STATISTICS, delays=np.arange(40.0), powers=np.arange(40.0)))
    writer.close()
    assert read_channels(tmp_path).path_delays[0].tolist() == list(range(8, 40))


def test_a_killed_writer_leaves_what_it_had_flushed(tmp_path):
    program = f"""
import time
from {__name__} import ChannelWriter, append
writer = ChannelWriter({str(tmp_path / "channel.h5")!r}, {{}})
for number in range(6000):
    append(writer, number)
    if number == 300:
        writer.flush()
        print(flush=True)
    time.sleep(0.01 * (number > 300))
"""
    with subprocess.Popen(
        [sys.executable, "-c", program], cwd=Path(__file__).parents[2], stdout=subprocess.PIPE
    ) as child:
        child.stdout.readline()
        assert read_channels(tmp_path).records > 300  # While it is being written.
        time.sleep(0.1)
        child.kill()
    assert child.returncode == -signal.SIGKILL
    with h5py.File(tmp_path / "channel.h5") as file:
        count = len(file["time"])
    assert count > 300
    check(read_channels(tmp_path), count)


def test_a_full_disk_stops_the_writer_before_the_file_is_harmed(tmp_path, monkeypatch):
    writer = ChannelWriter(tmp_path / "channel.h5", {})
    append(writer, 0)
    monkeypatch.setattr(channel_writer, "SPARE_BYTES", 1 << 62)
    with pytest.raises(OSError, match="disk is full"):
        append(writer, 1)
        writer.close()
    check(read_channels(tmp_path), 1)


def test_a_file_is_overwritten_only_by_force(tmp_path):
    (tmp_path / "channel.h5").write_text("precious")
    with pytest.raises(ValueError, match="force"):
        ChannelWriter(tmp_path / "channel.h5", {})
    assert (tmp_path / "channel.h5").read_text() == "precious"
    ChannelWriter(tmp_path / "channel.h5", {}, force=True)
    with pytest.raises(ValueError, match="holds no estimates"):
        read_channels(tmp_path)


@pytest.mark.parametrize(("key", "value", "cause"), [("version", 3, "reads up to 2"), ("format", "x", "not a channel")])
def test_a_newer_or_foreign_file_is_refused(tmp_path, key, value, cause):
    with h5py.File(shutil.copy(VERSION_1, tmp_path / "channel.h5"), "r+") as file:
        file.attrs[key] = value
    with pytest.raises(ValueError, match=cause):
        read_channels(tmp_path)


@pytest.mark.parametrize("size", [0, 100, 20_000])
def test_a_torn_file_is_refused(tmp_path, size):
    (tmp_path / "channel.h5").write_bytes(VERSION_1.read_bytes()[:size])
    with pytest.raises(ValueError, match="cut short or damaged"):
        read_channels(tmp_path)
