import json
import os
import re
import signal

import pytest

from sparsechan import load_waveform
from sparsechan.cli import live, main
from tests.stand_in.air import air, station

LTE = ["live", "--waveform", "lte", "--frequency", "806M", "--rate", "1.92M", "--channels", "0,1"]


@pytest.fixture(autouse=True)
def cell(bench):
    bench.air = air({806e6: station(load_waveform("lte", cell_id=301, prb=6, ports=2), 4)})


@pytest.mark.parametrize(("model", "rate"), [("B210", 1.92e6), ("X310", 200e6 / 104)])
def test_it_decodes_through_an_overflow(bench, capfd, model, rate):
    bench.model, bench.faults = model, {200_000: ("overflow", 33_333)}
    assert main([*LTE, "--duration", "0.3", "--json"]) == 0
    summary = json.loads(capfd.readouterr().out)
    assert (summary["waveform"]["cell_id"], summary["antennas"], summary["sample_rate_hz"]) == (301, 2, rate)
    assert (summary["gaps"], summary["lost_samples"], summary["frequency_hz"]) == (1, 33_333, 806e6)
    assert summary["frames"]["crc_ok"] >= 26 and min(summary["snr_db"]) > 20


def test_it_reports_as_it_runs_and_sums_up_at_ctrl_c(bench, capfd, monkeypatch):
    describe, unsent = live._receiver_status, [signal.SIGINT]

    def status(summary):
        if summary["frames"]["crc_ok"] and unsent:
            os.kill(os.getpid(), unsent.pop())
        return describe(summary)

    monkeypatch.setattr(live, "_receiver_status", status)
    monkeypatch.setattr(live, "STATUS_PERIOD_S", 0.02)
    monkeypatch.setattr("sparsechan.radio.stream.QUEUE_S", 0.1)
    assert main(LTE) == 0
    said = capfd.readouterr()
    assert re.search(r"peak -\d+ -\d+ dBFS  gaps 0  CRC \d+/\d+  SNR \S+ \S+ dB", said.err)
    assert "cell_id 301" in said.out and not bench.device._streamer._streaming


def test_an_empty_band_exits_1(capfd):
    assert main([*LTE, "--frequency", "900M", "--duration", "0.1"]) == 1
    assert "--gain" in capfd.readouterr().err.splitlines()[-1]


def test_an_unplugged_radio_still_gives_the_summary(bench, capfd):
    bench.faults = {200_000: ("unplugged", 0)}
    assert main(LTE) == 2
    said = capfd.readouterr()
    assert "cell_id 301" in said.out and "the B210 was lost" in said.err.splitlines()[-1]


def test_a_wrong_waveform_is_refused_before_the_radio_opens(bench):
    assert main([*LTE, "--set", "prb=7"]) == 2 and bench.device is None


def test_a_missing_radio_gives_one_line(bench, capfd):
    bench.model = None
    assert main(LTE) == 2
    [line] = capfd.readouterr().err.splitlines()
    assert "no USRP could be opened" in line
