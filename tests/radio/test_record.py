"""`sparsechan record` on the real UHD and SoapySDR."""

import resource
import signal
import time

import numpy as np
import pytest

from sparsechan.cli import main
from sparsechan.recording import Gap, open_recording
from tests.player import Player, finish, start_command
from tests.radio.recordings import RAMP_PERIOD, checked, ramp

BOTH = pytest.mark.parametrize("driver", ["uhd", "soapy"])


@pytest.fixture
def start(tmp_path, player, drivers):
    def run(driver, *flags, **options):
        usual = ["--frequency", "2.45G", "--rate", "1M", "--channels", "0,1", "--driver", driver]
        return start_command(
            ["record", tmp_path / "take", *usual, "--args", player.args(driver), *flags], drivers, **options
        )

    return run


@pytest.fixture
def record(start):
    return lambda driver, *flags: finish(start(driver, "--duration", "0.1", *flags))


@pytest.mark.parametrize(("driver", "datatype"), [("uhd", "ci16_le"), ("soapy", "cf32_le")])
def test_it_sets_the_radio_up_and_leaves_it_stopped(record, tmp_path, player, driver, datatype):
    assert record(driver, "--gain", "31", "--antenna", "TX/RX", "--channels", "1,0", "--datatype", datatype)[0] == 0
    assert checked(tmp_path, (1, 0)) == (100_000, [])
    recording = open_recording(tmp_path / "take")
    assert (recording.sample_rate, recording.frequency) == (1e6, 2.45e9)
    assert [player.setting(name) for name in ("gain", "antenna", "frequency")] == [
        [31] * 2,
        ["TX/RX"] * 2,
        [2.45e9] * 2,
    ]
    assert (player.setting("streaming"), player.setting("stream")) == ([0], ["closed"])
    if driver == "soapy":
        assert (player.setting("automatic_gain"), player.setting("bandwidth")) == ([0, 0], [1.5e6] * 2)
    else:
        assert player.setting("timed_start") == [1]


@BOTH
def test_each_loss_on_four_channels_costs_only_its_own_samples(record, tmp_path, player, driver):
    losses = {9973: ("dropped", 1000), 20_000: ("overflow", 7777), 40_000: ("dropped", 364), 60_001: ("silent", 1)}
    # The bridge joins packets without looking at their times, so UHD can show a silent loss only between two reads.
    losses |= {60_001: ("overflow", 1)} if driver == "uhd" else {}
    player.faults, player.options = losses | {5000: ("timeout", 3), 70_000: ("corrupt", 2)}, {"late": 2}
    status, out, _ = record(driver, "--channels", "0,1,2,3")
    assert status == 0 and "4 gap(s), 9142 samples lost" in out
    assert checked(tmp_path, range(4)) == (100_000 - 9142, [(at, lost) for at, (_, lost) in losses.items()])


def test_without_time_stamps_an_overflow_is_a_gap_of_unknown_length(record, tmp_path, player):
    player.faults, player.options = {5000: ("overflow", 777), 9000: ("timeout", 1)}, {"stamps": 0}
    status, out, _ = record("soapy")
    assert status == 0 and "1 gap(s), 1 of unknown length" in out
    assert checked(tmp_path) == (100_000, [(5000, None)])


@BOTH
def test_a_stream_that_stops_is_started_again_and_a_radio_that_vanishes_is_not(start, tmp_path, player, driver):
    player.faults = {5000: ("stall", 0)}
    process = start(driver, "--duration", "1e6")
    data = tmp_path / "take.sigmf-data"
    while process.poll() is None and not (data.exists() and data.stat().st_size > 8 * 50_000):
        time.sleep(0.02)
    process.send_signal(signal.SIGINT if driver == "uhd" else signal.SIGTERM)
    status, out, _ = finish(process)
    samples, [(at, lost)] = checked(tmp_path)
    assert (status, at, player.setting("streaming")) == (0, 5000, [0])
    assert samples > 50_000 and f"1 gap(s), {lost} samples lost" in out

    player.faults = {50_000: ("vanish", 0)}
    status, _, err = finish(start(driver, "--force"))
    assert status == 2 and "Player was lost" in err.splitlines()[-1]
    assert checked(tmp_path) == (50_000, [])


def test_a_full_disk_leaves_a_valid_file(start, tmp_path, player):
    limit = (8 * 300_000 + 5, resource.RLIM_INFINITY)
    status, out, err = finish(start("uhd", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, limit)))
    assert status == 2 and "take.sigmf-data" in err and "holds 0.300 s" in out
    assert checked(tmp_path) == (300_000, []) and player.setting("streaming") == [0]


def test_a_coerced_rate_is_stored_as_it_is_and_clipping_is_reported(record, tmp_path, player):
    player.options = {"clock": 200e6}
    player.play(ramp(range(4), 0, RAMP_PERIOD) + np.array([[0], [1j], [0], [0]]))
    status, out, err = record("uhd", "--rate", "7.68M", "--duration", "0.01")
    assert status == 0 and "master_clock_rate=184.32e6" in err
    assert "channel 1 clips" in out and "channel 0" not in out
    assert open_recording(tmp_path / "take").sample_rate == 200e6 / 26


@pytest.mark.parametrize(
    ("driver", "options", "flags", "words"),
    [
        ("uhd", {"folder": ""}, [], "(UHD: No devices found); check its power and cable"),
        ("uhd", {"refuse": "Invalid master clock rate"}, [], "' (UHD: Invalid master clock rate)"),
        ("uhd", {"clock": 200e6}, ["--rate", "30.72M"], "--rate 28.5714286M, or --args master_clock_rate=184.32e6"),
        ("uhd", {}, ["--gain", "40"], "gain from 0 to 37.5 dB, not 40"),
        ("uhd", {}, ["--frequency", "2450"], "MHz, not 0.00245 MHz"),
        ("uhd", {}, ["--antenna", "RX1"], "RX, TX/RX"),
        ("uhd", {"late": 3}, [], "sends no samples (UHD: late)"),
        ("soapy", {"driver": "absent"}, [], "check that its SoapySDR module is installed"),
        ("soapy", {}, ["--channels", "0,4"], "channels 0 to 3, not 4"),
        ("soapy", {}, ["--gain", "nan"], "gain from 0 to 37.5 dB"),
        ("soapy", {}, ["--frequency", "7G"], "frequency from 50 to 6000 MHz"),
        ("soapy", {}, ["--clock-source", "extern"], "did you mean 'external'"),
    ],
)
def test_a_radio_that_cannot_do_it_gives_one_line(record, tmp_path, player, driver, options, flags, words):
    player.options = options
    (tmp_path / "take.sigmf-data").write_text("earlier")
    status, _, err = record(driver, "--force", *flags)
    # UHD logs from a thread of its own, whose pieces of lines may come before ours or after.
    (ours,) = [line for line in err.splitlines() if "sparsechan: " in line]
    assert status == 2 and words in ours and "Traceback" not in err
    assert [path.read_text() for path in tmp_path.glob("take*")] == ["earlier"]


def test_two_radios_that_start_apart_are_paired_again_after_an_overflow(start, tmp_path, player):
    """Both hear the host's time in milliseconds. The receiver aligns antennas that are up to 20 ms apart."""
    other = Player(tmp_path / "other", channels=4, stamps=0, wake=0.15, faults={60_000: ("overflow", 7_000)})
    player.options = {"stamps": 0, "wake": 0}
    for number, radio in enumerate((player, other)):
        radio.play(np.tile(np.arange(100_000) // 100 + 1j * number, (4, 1)) / 32768)
    flags = ["--args", other.args("soapy"), "--channels", "0", "--rate", "100k", "--duration", "1"]
    assert finish(start("soapy", *flags))[0] == 0
    chunks = list(open_recording(tmp_path / "take").chunks())
    heard = np.hstack([chunk for chunk in chunks if not isinstance(chunk, Gap)]) * 32768
    assert heard.shape == (2, 100_000) and (heard.imag == [[0], [1]]).all()
    assert np.abs((heard[0].real - heard[1].real + 500) % 1000 - 500).max() <= 20
    assert any(isinstance(chunk, Gap) for chunk in chunks)


@pytest.mark.parametrize(
    "flags",
    [
        ["--channels", "0,0"], ["--channels", "a"], ["--channels", ""], ["--rate", "0"], ["--duration", "0"],
        ["--args", "serial=1", "--args", "serial=2"], ["--args", "serial=1", "--args", "serial=1", "--driver", "soapy"],
    ],
)  # fmt: skip
def test_bad_flags_are_refused_before_a_driver_is_loaded(tmp_path, capsys, flags):
    assert main(["record", str(tmp_path / "take"), "--frequency", "1G", "--rate", "1M", *flags]) == 2
    assert flags[0] in capsys.readouterr().err


def test_nothing_is_overwritten(tmp_path, capsys):
    (tmp_path / "take.sigmf-data").write_text("earlier")
    assert main(["record", str(tmp_path / "take"), "--frequency", "1G", "--rate", "1M"]) == 2
    assert (tmp_path / "take.sigmf-data").read_text() == "earlier" and "--force" in capsys.readouterr().err
