import json
import os
import resource
import signal

import numpy as np
import pytest
import sigmf
from hypothesis import given
from hypothesis import strategies as st

from sparsechan.cli import main
from sparsechan.recording import Gap, open_recording
from tests.stand_in.bench import ramp

SHARED = ["--clock-source", "external", "--time-source", "external"]


@pytest.fixture
def record(tmp_path):
    def run(*flags, duration="0.1"):
        usual = [
            "--frequency",
            "2.45G",
            "--rate",
            "1M",
            "--channels",
            "0,1",
            *(["--duration", duration] * bool(duration)),
        ]
        return main(["record", str(tmp_path / "take"), *usual, *flags])

    return run


def checked(folder, channels=(0, 1)):
    """Check the files with the sigmf library, and that each sample is where the gaps say. Return (samples, gaps)."""
    sigmf.sigmffile.fromfile(str(folder / "take.sigmf-meta")).validate()
    recording = open_recording(folder / "take")
    position, gaps = 0, []
    for chunk in recording.chunks():
        if isinstance(chunk, Gap):
            gaps.append((position, chunk.lost))
            position += chunk.lost
        else:
            np.testing.assert_array_equal(chunk, ramp(channels, 0, 0, position, chunk.shape[1]))
            position += chunk.shape[1]
    assert (folder / "take.sigmf-data").stat().st_size % (4 * len(channels)) == 0
    return recording.samples, gaps


@pytest.mark.parametrize("datatype", ["ci16_le", "cf32_le"])
def test_channels_are_aligned_and_described(record, tmp_path, bench, datatype):
    assert record("--gain", "41", "--antenna", "TX/RX", "--subdev", "A:A A:B", "--datatype", datatype) == 0
    assert checked(tmp_path) == (100_000, [])
    recording = open_recording(tmp_path / "take")
    assert (recording.sample_rate, recording.frequency) == (1e6, 2.45e9)
    radio = bench.device
    assert (radio._gains, radio._antennas, radio._subdev) == ([41, 41], ["TX/RX"] * 2, "A:A A:B")
    assert not radio._streamer._streaming


def test_four_channels_of_two_radios_on_a_shared_clock(record, tmp_path, bench):
    bench.model, bench.boards = "X310", 2
    assert record("--channels", "3,2,1,0", *SHARED) == 0
    assert checked(tmp_path, (3, 2, 1, 0)) == (100_000, [])


@given(
    st.dictionaries(
        st.integers(1, 9).map(lambda n: n * 9973),
        st.tuples(st.sampled_from(["overflow", "sequence", "silent"]), st.integers(1, 9000)),
    )
)
def test_every_loss_is_marked_with_its_length(record, tmp_path, bench, faults):
    bench.faults = dict(faults)
    assert record("--force") == 0
    losses = sorted((at, lost) for at, (_, lost) in faults.items())
    assert checked(tmp_path) == (100_000 - sum(lost for _, lost in losses), losses)


@pytest.mark.parametrize("fault", [("timeout", 3), ("bad_packet", 2)])
def test_empty_reads_lose_nothing(record, tmp_path, bench, fault):
    bench.faults = {5000: fault}
    assert record() == 0
    assert checked(tmp_path) == (100_000, [])


def test_a_late_start_is_tried_again(record, tmp_path, bench):
    bench.delays = [0.3, 0.3]
    assert record() == 0
    assert checked(tmp_path) == (100_000, [])


def test_a_stream_that_stops_is_started_again(record, tmp_path, bench, capsys):
    bench.faults = {5000: ("stall", 0)}
    assert record(duration="1.5") == 0
    samples, [(at, lost)] = checked(tmp_path)
    assert (at, samples + lost) == (5000, 1_500_000)
    assert f"1 gap(s), {lost} samples lost" in capsys.readouterr().out


def test_an_unplugged_radio_leaves_what_came_before(record, tmp_path, bench, capsys):
    bench.faults = {50_000: ("unplugged", 0)}
    assert record() == 2
    assert "the B210 was lost" in capsys.readouterr().err
    assert checked(tmp_path) == (50_000, [])


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_leaves_a_valid_file(record, tmp_path, bench, number):
    unsent, usual = [number], signal.getsignal(number)

    def air(channels, frequency, rate, first, count):
        if first > 50_000 and unsent:
            os.kill(os.getpid(), unsent.pop())
        return ramp(channels, frequency, rate, first, count)

    bench.air = air
    assert record(duration=None) == 0
    assert checked(tmp_path)[0] > 50_000
    assert not bench.device._streamer._streaming
    assert signal.getsignal(number) is usual


def test_a_full_disk_leaves_a_valid_file(record, tmp_path, bench, capsys):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (8 * 300_000 + 5, limits[1]))
    try:
        status = record(duration=None)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    said = capsys.readouterr()
    assert status == 2 and "take.sigmf-data" in said.err and "holds 0.300 s" in said.out
    assert checked(tmp_path) == (300_000, [])
    assert not bench.device._streamer._streaming


def test_a_coerced_rate_is_stored_as_it_is(record, tmp_path, bench, capsys):
    bench.model = "X310"
    assert record("--rate", "7.68M", duration="0.01") == 0
    assert "master_clock_rate=184.32e6" in capsys.readouterr().err
    assert json.loads((tmp_path / "take.sigmf-meta").read_text())["global"]["core:sample_rate"] == 200e6 / 26
    assert record("--rate", "30.72M", "--args", "master_clock_rate=184.32e6", "--force", duration="0.01") == 0
    assert open_recording(tmp_path / "take").sample_rate == 30.72e6


def test_clipping_is_reported(record, bench, capsys):
    bench.air = lambda *where: ramp(*where) + np.array([[0], [1j]])
    assert record() == 0
    said = capsys.readouterr().out
    assert "channel 1 clips" in said and "channel 0" not in said


@pytest.mark.parametrize(
    ("changes", "flags", "words"),
    [
        ({"model": None}, [], "no USRP could be opened"),
        ({}, ["--rate", "40M"], "cannot give 2 x 40 MS/s"),
        ({"model": "X310"}, ["--rate", "30.72M"], "use --rate 28.5714286M, or --args master_clock_rate=184.32e6"),
        ({}, ["--channels", "0,2"], "channels 0 to 1, not 2"),
        ({}, ["--frequency", "2450"], "frequency from 42 to 6008 MHz"),
        ({}, ["--gain", "90"], "gain from 0 to 76 dB"),
        ({}, ["--gain", "nan"], "gain from 0 to 76 dB"),
        ({}, ["--antenna", "RX1"], "TX/RX, RX2"),
        ({}, ["--clock-source", "extern"], "did you mean 'external'"),
        ({"reference": False}, SHARED, "check its 10 MHz input"),
        ({"model": "X310", "reference": False}, SHARED, "check its 10 MHz input"),
        ({"pps": False}, SHARED, "check its PPS input"),
        ({"model": "X310", "boards": 2}, [], "--clock-source external --time-source external"),
        ({"delays": [9] * 3}, [], "sends no samples (UHD: late)"),
    ],
)
def test_a_radio_that_cannot_do_it_gives_one_line(record, tmp_path, bench, capsys, changes, flags, words):
    vars(bench).update(changes)
    (tmp_path / "take.sigmf-data").write_text("earlier")
    assert record("--force", *flags) == 2
    line = capsys.readouterr().err.splitlines()[-1]
    assert line.startswith("sparsechan: ") and words in line
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize(
    "flags", [["--channels", "0,0"], ["--channels", "a"], ["--channels", ""], ["--rate", "0"], ["--duration", "0"]]
)
def test_bad_flags_are_refused_before_the_radio_opens(record, bench, capsys, flags):
    assert record(*flags) == 2
    assert flags[0] in capsys.readouterr().err and bench.device is None


def test_nothing_is_overwritten(record, tmp_path, bench):
    (tmp_path / "take.sigmf-data").write_text("earlier")
    assert record() == 2
    assert (tmp_path / "take.sigmf-data").read_text() == "earlier" and bench.device is None
