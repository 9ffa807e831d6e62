import fcntl
import json
import os
import signal
import struct
import subprocess
import sys
import termios
import time

import numpy as np
import pytest

import sparsechan
from sparsechan.cli import main
from sparsechan.cli.summary import describe
from sparsechan.kernel import kernel_name
from sparsechan.recording import open_recording
from sparsechan.report.facts import facts
from tests.blocks.graphs import over_the_air

COMB = ["--waveform", "mimo-comb", "--set", "fft_len=128", "--set", "sample_rate=1e6"]
RAW = ["--rate", "1M", "--datatype", "cf32_le"]
LTE_FILES = range(11)


def strict(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


@pytest.fixture
def antennas(tmp_path):
    paths = [tmp_path / f"antenna {number}.raw" for number in range(3)]
    for path, samples in zip(paths, over_the_air(antennas=3) * [[1], [1], [0]], strict=True):
        samples.astype("c8").tofile(path)
    return list(map(str, paths))


@pytest.mark.parametrize("number", LTE_FILES)
def test_real_lte_recordings_give_their_first_cell(shared, capfd, number):
    listed = json.loads((shared / "data/lte/expected.json").read_text())
    assert len(listed) == len(LTE_FILES)
    name, known = sorted(listed.items())[number]
    flags = ["--rate", str(known["sample_rate"]), "--datatype", known["datatype"], "--waveform", "lte", "--json"]
    status = main(["replay", str(shared / "data/lte" / name), *flags])
    printed = capfd.readouterr()
    summary = strict(printed.out)
    assert summary["kernel"] == kernel_name()
    if not known["cells"]:
        assert (status, summary["found"], summary["frames"]["found"]) == (1, False, 0)
        assert "no cell was found" in printed.err and "--swap-iq" in printed.err
        return
    cell = known["cells"][0]
    assert status == 0
    assert {key: cell[key] for key in ("cell_id", "ports", "prb", "duplex")}.items() <= summary["waveform"].items()
    assert summary["frames"]["crc_ok"] >= cell["mibs_by_plain_averaging"] - 1
    assert summary["carrier_offset_hz"] == pytest.approx(cell["carrier_offset_hz"], abs=500)
    assert summary["paths"] and summary["snr_db"][0] is not None


def test_json_is_alone_on_standard_output_and_a_dead_antenna_is_null(antennas):
    command = [sys.executable, "-m", "sparsechan", "replay", *antennas, *RAW, *COMB, "--json"]
    summary = strict(subprocess.run(command, capture_output=True, check=True).stdout)
    assert (summary["antennas"], summary["frames"]) == (3, {"found": 6, "crc_ok": None})
    assert [snr is None for snr in summary["snr_db"]] == [False, False, True]
    assert summary["carrier_offset_hz"] == pytest.approx(300, abs=30)


def test_the_summary_reads_well(antennas, capfd):
    assert (
        main(["replay", *antennas, *RAW, *COMB, "--method", "spectral", "--equalizer", "zf", "--lookahead", "0"]) == 0
    )
    text = capfd.readouterr().out
    assert all(words in text for words in ("3 antennas", "6 found", "EVM", "none dB", "spectral"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [(["--waveform", "ltee"], "did you mean 'lte'"), ([*COMB, "--method", "x"], "unknown method"),
     ([*COMB, "--equalizer", "x"], "unknown equalizer"), ([*COMB, "--lookahead", "-1"], "lookahead"),
     (["--waveform", "wifi"], "does not cover"), (["--waveform", "missing.yaml"], "missing.yaml")],
)  # fmt: skip
def test_bad_input_is_one_line_and_status_2(antennas, capfd, flags, message):
    assert main(["replay", *antennas, *RAW, *flags, "--json"]) == 2
    printed = capfd.readouterr()
    assert not printed.out and message in printed.err and printed.err.count("\n") == 1


def test_a_flag_that_cannot_apply_is_not_passed_over(antennas, capfd):
    assert main(["replay", *antennas, *RAW, *COMB, "--interval", "1ms"]) == 0
    assert "needs --out" in capfd.readouterr().out
    assert "--variable applies only" in open_recording(antennas[0], "1M", "cf32", variable="rx").notes[0]


def test_no_figure_is_printed_as_minus_zero():
    receiver = sparsechan.Receiver(sparsechan.load_waveform("mimo-comb", fft_len=128, sample_rate=1e6), 1)
    receiver.push(over_the_air(antennas=1)), receiver.flush()
    tiny = {"carrier_offset_hz": -0.1, "clock_offset_ppm": -0.01, "snr_db": [-0.01]}
    summary = receiver.summary() | tiny | {"paths": [{"delay_s": -1e-12, "power_db": -1e-6}]}
    for text in (describe(summary), str(list(facts(summary, {})))):
        assert "+0.0 ppm" in text and "-0" not in text


def test_ctrl_c_stops_and_still_reports(tmp_path):
    path = tmp_path / "long.raw"
    with path.open("wb") as file:
        over_the_air(antennas=1)[0].tofile(file)
        file.truncate(1 << 36)  # Sparse, so it takes no space.
    out = tmp_path / "out"
    command = [sys.executable, "-m", "sparsechan", "replay", path, *RAW, *COMB, "--json", "--out", out]
    # A shell that runs the tests in the background has them ignore Ctrl-C.
    heed = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with subprocess.Popen(command, stdout=subprocess.PIPE, preexec_fn=heed) as process:
        try:
            while not reading(process.pid):
                assert process.poll() is None
                time.sleep(0.05)
            process.send_signal(signal.SIGINT)
            summary = strict(process.communicate(timeout=60)[0])
        finally:
            process.kill()
    assert process.returncode == 130 and "interrupted after" in summary["notes"][-1]
    assert (out / "report.html").exists()


def reading(pid):
    """Whether the process has read a good deal, which only the running flowgraph does."""
    with open(f"/proc/{pid}/io") as counts:
        return int(counts.readline().split()[1]) > 1 << 27


def test_demo_beats_linear_reruns_and_spares_other_files(tmp_path, capfd):
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "demo.png").write_text("mine")
    assert main(["demo", "--out", str(tmp_path)]) == 2
    assert (tmp_path / "demo.png").read_text() == "mine"
    (tmp_path / "demo.png").unlink()
    for _ in range(2):
        assert main(["demo", "--out", str(tmp_path)]) == 0
    rows = [line for line in capfd.readouterr().out.splitlines() if line.startswith(("sparsechan (", "linear"))]
    ours, linear = (float(row[24:].split()[0]) for row in rows[:2])
    assert ours < -30 and np.isclose(linear, -17, atol=2)
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_terminal_gets_a_progress_bar(antennas):
    ours, theirs = os.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    subprocess.run([sys.executable, "-m", "sparsechan", "replay", *antennas, *RAW, *COMB], stderr=theirs, check=True)
    os.close(theirs)
    with open(ours, "rb", buffering=0) as terminal:
        assert b"0.00 of 0.02 s" in terminal.read(4096)


def test_a_waveform_of_open_size_is_sized_to_the_recording(tmp_path, capfd):
    sent = sparsechan.load_waveform("dvbt", mode="2k", guard="1/8", constellation="qpsk")
    over_the_air(sent, antennas=1, frames=2, profile="flat")[0].tofile(tmp_path / "air.cf32")
    flags = ["--rate", str(sent.sample_rate), "--waveform", "dvbt", "--method", "linear", "--json"]
    assert main(["replay", str(tmp_path / "air.cf32"), *flags]) == 0
    assert {"mode": "2k", "guard": "1/8"}.items() <= strict(capfd.readouterr().out)["waveform"].items()
