import json

import numpy as np
import pytest

from benchmarks.lte_air import Station, received_samples
from benchmarks.lte_cells import scan
from sparsechan import load_waveform, read_channels
from sparsechan.cli import main
from sparsechan.link.cells import CellScan
from sparsechan.recording import Gap
from sparsechan.simulation.impairments import complex_noise
from sparsechan.standards.lte.cell import Cell

RATE, FRAME = 1.92e6, 19200
SITE = [Station(Cell(301, 6), load=0.0), Station(Cell(302, 6), -10, 2e-6, load=0.0)]


def shifted(samples, start, offset_hz):
    return np.roll(samples, start, axis=1) * np.exp(2j * np.pi * offset_hz / RATE * np.arange(samples.shape[1]))


@pytest.fixture(scope="module")
def air():
    """Two cells of one site, and a third with another timing and carrier."""
    other = received_samples([Station(Cell(77, 6, 1), -3, load=0.0)], 16, 2, snr_db=100)
    samples = shifted(received_samples(SITE, 16, 2), 1000, 30e3) + shifted(other, 7777, 30.4e3)
    return samples[:, : 10 * FRAME].astype(np.complex64)


@pytest.fixture
def files(air, tmp_path):
    np.save(tmp_path / "air.npy", air)
    return [str(tmp_path / "air.npy"), "--rate", str(RATE), "--waveform", "lte"]


def test_each_cell_is_listed_with_its_power_timing_and_carrier(files, capfd):
    assert main(["cells", *files, "--json"]) == 0
    result = json.loads(capfd.readouterr().out)
    assert (result["version"], [cell["cell_id"] for cell in result["cells"]]) == (1, [301, 77, 302])
    truths = (0, 1000 / RATE, 30e3), (-3, 7777 / RATE, 30.4e3), (-10, 1000 / RATE + 2e-6, 30e3)
    for cell, (level_db, start_s, offset_hz) in zip(result["cells"], truths, strict=True):
        assert cell["rsrp_db"] == pytest.approx(level_db - 10 * np.log10(128), abs=1.5)
        assert cell["frame_start_s"] == pytest.approx(start_s, abs=1e-6)
        assert cell["carrier_offset_hz"] == pytest.approx(offset_hz, abs=30)
        assert cell["frames"]["crc_ok"] == cell["frames"]["found"] >= 8  # A weak one takes two frames to be found.
    assert [cell["cell_identity"] for cell in result["cells"][:2]] == [1301, 1077]


def test_a_weaker_cell_with_the_same_pss_and_another_timing_is_received():
    strong, weak = (received_samples([Station(Cell(number, 6), level)], 8) for number, level in ((301, 0), (88, -5)))
    found = scan((strong + np.roll(weak, 5864)).astype(np.complex64), RATE)
    assert {number: cell["frames"]["crc_ok"] >= 6 for number, cell in found.items()} == {301: True, 88: True}


def test_a_lone_loaded_cell_has_the_rsrq_of_the_textbook():
    (cell,) = scan(received_samples([Station(Cell(5, 6, 1))], 4, snr_db=40), RATE).values()
    assert cell["rsrq_db"] == pytest.approx(-10 * np.log10(12), abs=0.3)


def test_each_cells_channel_and_identity_are_kept_and_not_overwritten(files, tmp_path, capfd):
    pytest.importorskip("gnuradio.gr")
    words = ["cells", *files, "--duration", "40ms", "--out", str(tmp_path / "out")]
    assert main(words) == 0
    assert capfd.readouterr().out.splitlines()[1].split()[:4] == ["301", "FDD", "6", "2"]
    for cell in json.loads((tmp_path / "out" / "cells.json").read_text())["cells"]:
        channels = read_channels(tmp_path / "out" / f"cell-{cell['cell_id']}" / "channel.h5")
        assert channels.waveform.parameters["cell_id"] == cell["cell_id"]
        assert 10 * np.log10(np.mean(abs(channels.response) ** 2) / 128) == pytest.approx(cell["rsrp_db"], abs=1.5)
        assert channels.identity.get("tac") == cell["tac"]
    assert "001-01" in (tmp_path / "out" / "cell-301" / "report.html").read_text()
    assert main(words) == 2
    assert "--force" in capfd.readouterr().err


def test_replay_keeps_the_identity_too(files, tmp_path, capfd):
    pytest.importorskip("gnuradio.gr")
    assert main(["replay", *files, "--duration", "30ms", "--out", str(tmp_path)]) == 0
    assert "PLMN 001-01; TAC 7; cell identity 1301" in capfd.readouterr().out
    assert read_channels(tmp_path / "channel.h5").identity == {"plmn": ["001-01"], "tac": 7, "cell_identity": 1301}


def test_a_cell_id_lists_only_that_cell(air):
    assert list(scan(air[:, : 4 * FRAME], RATE, cell_id=301)) == [301]


def test_a_gap_keeps_the_cells_and_a_retune_starts_a_new_list():
    samples = received_samples(SITE[:1], 9)
    scanner = CellScan(load_waveform("lte", sample_rate=RATE), 1, RATE, 800e6)
    scanner.push(samples[:, : 3 * FRAME])
    scanner.skip(Gap(FRAME))
    scanner.push(samples[:, 4 * FRAME : 7 * FRAME])
    scanner.skip(Gap(None, 900e6))
    scanner.push(samples[:, 7 * FRAME :])
    listed = {cell["frequency_hz"]: cell["frames"]["crc_ok"] for cell in scanner.finish()["cells"]}
    assert listed == {800e6: 6, 900e6: 2}


def test_noise_holds_no_cell(tmp_path, capfd):
    np.save(tmp_path / "noise.npy", complex_noise(np.random.default_rng(0), (2 * FRAME,), 1.0))
    assert main(["cells", str(tmp_path / "noise.npy"), "--rate", "1.92M", "--waveform", "lte", "--json"]) == 1
    output = capfd.readouterr()
    assert json.loads(output.out)["cells"] == []
    assert "no cell was found" in output.err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--waveform", "lte"], "give a recording"),
        (["x.npy", "--waveform", "wifi"], "has no cells"),
        (["x.npy", "--waveform", "lte", "--gain", "3"], "--gain is for a radio"),
        (["--waveform", "lte", "--frequency", "1G", "--swap-iq"], "--swap-iq is for a recording"),
        (["x.npy", "--waveform", "lte", "--interval", "1ms"], "need --out"),
    ],
)
def test_what_cannot_be_honoured_is_refused(words, message, capfd):
    assert main(["cells", *words]) == 2
    assert message in capfd.readouterr().err
