"""`sparsechan send` to a recording, and what `replay` then says of the data."""

import json

import numpy as np
import pytest
import sigmf

from sparsechan.cli import main
from sparsechan.recording.sigmf_writer import SigmfWriter
from tests.standards.mimo_link.signals import over_eva

LINK = ["--waveform", "mimo-link"]
CONTENT = np.random.default_rng(0).bytes(200_001)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "small").write_bytes(CONTENT[:15_001])
    return tmp_path


def through_the_air(antennas, snr_db):
    """Read the recording `sent` with SigMF's own library, and write `heard`."""
    sent = sigmf.sigmffile.fromfile("sent").read_samples().T
    assert 0.5 < abs(sent).max() < 1
    with SigmfWriter("heard", 5e6, antennas) as writer:
        writer.write(0.1 * over_eva(sent / 0.2, antennas, snr_db))


def replay(capfd, name, *flags):
    capfd.readouterr()
    status = main(["replay", f"{name}.sigmf-meta", *LINK, *flags])
    out, err = capfd.readouterr()
    return status, json.loads(out) if "--json" in flags else out, err


def test_200_kb_come_back_bit_for_bit_over_2x3_eva(folder, capfd):
    (folder / "big").write_bytes(CONTENT)
    assert main(["send", "big", *LINK, "--out", "sent"]) == 0
    through_the_air(3, 17 - 3)  # 17 dB for both streams together.
    status, summary, _ = replay(capfd, "heard", "--out", "results", "--json")
    assert status == 0 and (folder / "results" / "payload.bin").read_bytes() == CONTENT
    packets = summary["packets"]
    assert (packets["received"], packets["error_rate"], packets["lost_packets"]) == (134, 0, [])
    assert packets["throughput_bps"] == pytest.approx(1500 * 8 / (18 * 108.8e-6), rel=0.01)
    assert "whole, 200001 bytes" in (folder / "results" / "report.html").read_text()


def test_a_file_without_its_first_and_last_packets_is_not_called_whole(folder, capfd):
    assert main(["send", "small", "--out", "sent"]) == 0
    (folder / "results").mkdir()
    (folder / "results" / "payload.bin").write_bytes(b"older")
    flags = ["--start", "9ms", "--duration", "13ms", "--out", "results"]
    status, _, err = replay(capfd, "sent", *flags)
    assert status == 2 and "payload.bin exists" in err and len(list((folder / "results").iterdir())) == 1
    status, out, err = replay(capfd, "sent", *flags, "--force")
    assert status == 1 and all("NOT WHOLE: 6 of 11 packets are missing (0-1, 7-10)" in text for text in (out, err))
    [stored] = (folder / "results").glob("payload*")
    assert stored.name == "payload.partial.bin" and stored.read_bytes() == bytes(3000) + CONTENT[3000:10_500] + bytes(
        4501
    )


def test_the_pattern_gives_bit_error_rates(capfd):
    assert main(["send", "--pattern", "--duration", "20ms", "--set", "constellation=64qam", "--out", "sent"]) == 0
    through_the_air(2, 16)
    status, summary, _ = replay(capfd, "heard", "--json")
    packets = summary["packets"]
    assert (status, packets["sent"], packets["constellation"], summary["payloads"]) == (0, 27, "64qam", [])
    assert 0 < packets["bit_error_rate_after"] < packets["bit_error_rate_before"] < 0.2 and packets["lost"] > 0


def test_a_receiver_with_other_settings_says_what_to_check(capfd):
    assert main(["send", "small", "--set", "diversity=true", "--set", "constellation=64qam", "--out", "sent"]) == 0
    status, _, err = replay(capfd, "sent")
    assert status == 1 and "the same transmitters and diversity" in err


@pytest.mark.parametrize(
    ("words", "fault"),
    [
        ("small", "nothing was sent"),
        ("small --frequency 2.45G", "--transmit"),
        ("small --transmit", "needs a --frequency"),
        ("small --transmit --frequency 2.45G --out x", "neither --out"),
        ("small --transmit --frequency 2.45G --channels 0", "--set transmitters=1"),
        ("small --out x --gain 10", "--gain is for a radio"),
        ("small --out x --waveform lte", "not by lte"),
        ("small --out x --repeat 0", "must end"),
        ("small --out x --repeat 1000000000", "GB free"),
        ("small --out x --duration 1ms", "the file takes"),
        ("small --out x --amplitude 1", "to 0.5"),
        ("small --out x --packet-bytes 0", "--packet-bytes"),
        ("--pattern --out x", "must end"),
        ("--pattern --out x --repeat 2", "neither --pattern"),
        ("missing --out x", "No such file"),
        (". --out x", "Is a directory"),
        ("small --out old", "exists"),
        ("old.sigmf-data --out old --force", "is the file to send"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(folder, capfd, words, fault):
    (folder / "old.sigmf-data").write_bytes(b"kept")
    assert main(["send", *words.split()]) == 2 and fault in capfd.readouterr().err
    assert len(list(folder.iterdir())) == 2 and (folder / "old.sigmf-data").read_bytes() == b"kept"
