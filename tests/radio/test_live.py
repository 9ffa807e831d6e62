"""`sparsechan live` on the real UHD and SoapySDR."""

import json
import re
import signal

import pytest

from sparsechan import load_waveform
from sparsechan.cli import main
from tests.player import Player, finish, start_command
from tests.player.air import heard, station

LTE = ["live", "--waveform", "lte", "--frequency", "806M", "--rate", "1.92M", "--channels", "0,1"]
CELL = load_waveform("lte", cell_id=301, prb=6, ports=2)


@pytest.fixture
def player(tmp_path):
    radio = Player(tmp_path)
    radio.play(heard(station(CELL, 4), 2), 806e6)
    radio.play(heard(None, 2))
    return radio


@pytest.fixture
def live(player, drivers):
    return lambda driver, *flags: start_command(
        [*LTE, "--driver", driver, "--args", player.args(driver), *flags], drivers
    )


def test_it_follows_paths_and_says_that_uncalibrated_angles_mean_nothing(live):
    status, out, _ = finish(live("uhd", "--duration", "0.25", "--array", "line:15cm", "--json"))
    summary = json.loads(out)
    assert status == 0 and summary["tracks"]["updates"] >= 1 and "mean nothing" in " ".join(summary["notes"])
    assert max(path["excess_delay_s"] for path in summary["tracks"]["latest"]) == pytest.approx(2e-6, abs=2e-7)


@pytest.mark.parametrize(
    ("driver", "options", "rate", "lost"),
    [
        ("uhd", {"late": 1}, 1.92e6, 33_333),
        ("uhd", {"clock": 200e6}, 200e6 / 104, 33_333),
        ("soapy", {"stamps": 0}, 1.92e6, 0),
    ],
)
def test_it_decodes_through_an_overflow(live, player, driver, options, rate, lost):
    player.options, player.faults = options, {200_000: ("overflow", 33_333)}
    player.play(heard(station(CELL, 4), 2, rate), 806e6)
    status, out, _ = finish(live(driver, "--duration", "0.3", "--json"))
    summary = json.loads(out)
    assert (status, summary["waveform"]["cell_id"], summary["antennas"], summary["sample_rate_hz"]) == (0, 301, 2, rate)
    assert (summary["gaps"], summary["lost_samples"], summary["frequency_hz"]) == (1, lost, 806e6)
    assert summary["frames"]["crc_ok"] >= 26 and min(summary["snr_db"]) > 20


def test_it_reports_as_it_runs_and_sums_up_at_ctrl_c(live, player):
    player.options = {"speed": 0.2}
    process = live("uhd")
    line = next(line for line in process.stderr if re.search(r"CRC [1-9]", line))
    process.send_signal(signal.SIGINT)
    # A machine that is busy with other work may have skipped frames by then.
    assert re.search(r"peak -\d+ -\d+ dBFS  gaps 0(  skipped \S+ s)?  CRC \d+/\d+  SNR \S+ \S+ dB", line)
    status, out, _ = finish(process)
    assert status == 0 and "cell_id 301" in out and player.setting("streaming") == [0]


def test_a_machine_that_cannot_keep_up_says_so_and_skips_whole_frames(live, player, monkeypatch):
    monkeypatch.setenv("SPARSECHAN_KERNEL", "numpy")  # Far slower than the radio on any machine.
    player.options = {"speed": 1e6}
    status, out, _ = finish(live("uhd", "--duration", "15", "--json"))
    summary = json.loads(out)
    [note] = [note for note in summary["notes"] if "cannot keep up" in note]
    load, rate = map(float, re.search(r"load is (\d+)% at 2 x 1.92 MS/s.* about (\S+) MS/s would hold", note).groups())
    assert status == 0 and load > 100 and rate == pytest.approx(0.8 * 192 / load, rel=0.06)
    assert summary["lost_samples"] > 0 and summary["lost_samples"] % CELL.frame_len == 0
    assert summary["frames"]["crc_ok"] > 0


def test_an_empty_band_exits_1(live):
    status, _, err = finish(live("soapy", "--frequency", "900M", "--duration", "0.1"))
    assert status == 1 and "--gain" in err.splitlines()[-1]


def test_a_radio_that_vanishes_still_gives_the_summary(live, player):
    player.faults = {200_000: ("vanish", 0)}
    status, out, err = finish(live("uhd"))
    assert status == 2 and "cell_id 301" in out and "Player was lost" in err.splitlines()[-1]


def test_a_wrong_waveform_is_refused_before_a_driver_is_loaded(capsys):
    assert main([*LTE, "--set", "prb=7"]) == 2 and "prb" in capsys.readouterr().err


def test_cells_lists_what_a_radio_hears(player, drivers):
    words = ["cells", *LTE[1:], "--driver", "soapy", "--args", player.args("soapy"), "--duration", "0.1", "--json"]
    status, out, _ = finish(start_command(words, drivers))
    (cell,) = json.loads(out)["cells"]
    assert (status, cell["cell_id"], cell["frequency_hz"]) == (0, 301, 806e6)
    assert cell["frames"]["crc_ok"] >= 9
