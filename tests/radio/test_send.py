"""`sparsechan send` on the real UHD and SoapySDR."""

import json
import signal

import numpy as np
import pytest

from tests.player import Player, finish, start_command
from tests.standards.mimo_link.signals import LINK, over_eva, receive

CONTENT = np.random.default_rng(0).bytes(200_001)


@pytest.fixture
def send(tmp_path, drivers):
    def send(driver, *words, **options):
        radio = Player(tmp_path / "sender", **options)
        flags = ["--transmit", "--frequency", "2.45G", "--driver", driver, "--args", radio.args(driver)]
        return radio, start_command(["send", *words, *flags], drivers)

    return send


def test_200_kb_go_from_send_to_live(send, tmp_path, drivers):
    (tmp_path / "file").write_bytes(CONTENT)
    sender, process = send("uhd", tmp_path / "file", keep=2_000_000)
    status, out, _ = finish(process)
    assert status == 0 and "134 packet(s)" in out
    assert sender.setting("timed_start") == sender.setting("bursts") == [1]
    assert (sender.setting("gain"), sender.setting("frequency")) == ([0, 0], [2.45e9, 2.45e9])

    listener, heard = Player(tmp_path / "listener", channels=3), 0.1 * over_eva(sender.sent() / 0.2, 3, 17 - 3)
    listener.play(heard, 2.45e9)
    radio = [
        "--frequency",
        "2.45G",
        "--channels",
        "0,1,2",
        "--args",
        listener.args(),
        "--duration",
        heard.shape[1] / 5e6,
    ]
    results = ["--out", tmp_path / "results", "--json"]
    status, out, _ = finish(start_command(["live", "--waveform", "mimo-link", *radio, *results], drivers))
    assert (status, json.loads(out)["packets"]["error_rate"]) == (0, 0)
    assert (tmp_path / "results" / "payload.bin").read_bytes() == CONTENT


@pytest.mark.parametrize("driver", ["uhd", "soapy"])
def test_an_underflow_is_reported_and_ctrl_c_ends_the_burst(send, driver):
    radio, process = send(driver, "--pattern", "--gain", 12, underflow=50_000, keep=100_000, speed=0.05)
    assert "underflows 1" in next(
        line for line in process.stderr if "underflows" in line and "underflows 0" not in line
    )
    process.send_signal(signal.SIGINT)
    status, _, err = finish(process)
    assert status == 0 and "1 underflow" in err
    assert (radio.setting("timed_start"), radio.setting("bursts"), radio.setting("gain")) == ([1], [1], [12, 12])
    packets = receive(LINK, radio.sent())[1]["packets"]
    assert packets["received"] >= 3 and packets["bit_error_rate_before"] == 0


@pytest.mark.parametrize(
    ("driver", "options", "fault"),
    [
        ("uhd", {"clock": 184.32e6}, "--set sample_rate=4.98162162M at both ends"),
        ("soapy", {"channels": 1}, "transmit channels 0 to 0"),
        ("soapy", {"jam": 0}, "takes no more samples"),
    ],
)
def test_a_radio_that_cannot_send_it_is_refused(send, driver, options, fault):
    radio, process = send(driver, "--pattern", **options)
    status, _, err = finish(process)
    assert status == 2 and fault in err and not (radio.folder / "sent.cf32").exists()
