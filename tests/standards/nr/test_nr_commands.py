"""The commands on other people's recordings, and on a radio."""

import json

import numpy as np
import pytest

from benchmarks.nr.air import Cell, with_noise
from sparsechan import Receiver, load_waveform, read_channels
from sparsechan.cli import main
from sparsechan.cli.cells import table
from tests.player import Player, finish, start_command

N78 = "n78.fo35028.fs4608M.data"
SLOTS = [f"ue_dl_nr_pci500_rb52_si_coreset0_idx{index}_s15.36e6.dat" for index in (6, 7)]


@pytest.fixture
def run(shared, capfd):
    expected = json.loads((shared / "data/nr/expected.json").read_text())

    def run(command, name, *flags):
        reading = ["--rate", str(expected[name]["sample_rate"]), "--datatype", "cf32_le"]
        assert main([command, str(shared / "data/nr" / name), *reading, "--json", *flags]) == 0
        return json.loads(capfd.readouterr().out), expected[name]

    return run


@pytest.mark.parametrize("name", [N78, *SLOTS])
def test_replay_finds_the_block_with_nothing_given(run, name):
    summary, expected = run("replay", name, "--waveform", "nr")
    found = [summary["waveform"][key] for key in ("cell_id", "carrier_spacing", "ssb_offset")]
    assert found == [expected[key] for key in ("cell_id", "carrier_spacing", "ssb_offset_hz")]
    assert summary["frames"] == {"found": 1, "crc_ok": 1} and summary["evm"] < 0.05


@pytest.mark.parametrize("name", [N78, *SLOTS])
def test_the_mib_and_its_time_are_as_listed(shared, name):
    expected = json.loads((shared / "data/nr/expected.json").read_text())[name]
    waveform = load_waveform("nr", carrier_spacing=expected["carrier_spacing"], ssb_offset=expected["ssb_offset_hz"])
    receiver = Receiver(waveform, 1, input_rate=expected["sample_rate"])
    (batch,) = receiver.push(np.fromfile(shared / "data/nr" / name, np.complex64)[None]) + receiver.flush()
    (frame,) = batch.frames
    assert frame.payload.hex() == expected["mib_hex"]
    assert all(frame.fields[key] == expected[key] for key in ("frame_number", "ssb_index"))
    body = batch.symbols.sample / expected["sample_rate"] + 9 / 128 / expected["carrier_spacing"]
    assert body == pytest.approx(expected["pss_start_s"], abs=1e-6)


def test_compare_ranks_methods_on_one_block(run):
    methods = run("compare", SLOTS[0], "--waveform", "nr", "--methods", "auto,linear,fri-perk")[0]["methods"]
    assert len(methods) == 3 and all(own["good_frames"] == 1 and own["error_db"] < -40 for own in methods)


@pytest.mark.parametrize(("name", "first", "frequency"), [(SLOTS[0], 1, "1842.5M"), (SLOTS[1], 2, "806M")])
def test_srsrans_system_information_is_equalized_from_its_dmrs(run, name, first, frequency):
    """Its sequence counts from the control resource set's first resource block."""
    chosen = {"prb": 52, "carrier_spacing": "15k", "prb_set": f"{first}-{first + 6}", "grid_start": -first, "slots": 0}
    chosen |= {"symbols": [2, 12], "additional_positions": 2, "scrambling_id": 500, "frequency": frequency}
    flags = [f"--set={key}={value}" for key, value in chosen.items()]
    assert run("replay", name, "--waveform", "nr-pdsch", *flags)[0]["evm"] < 0.03


def test_live_keeps_each_beams_channel(tmp_path, drivers):
    cell, player = Cell(case="A", gains={0: 0.1, 2: 0.01}, offset=-1.5e6), Player(tmp_path / "radio")
    player.play(with_noise(cell.samples(7.68e6, 0.04, 2), 60), 1842e6)
    flags = ["--frequency", "1842M", "--channels", "0,1", "--duration", "0.2", "--out", str(tmp_path / "out"), "--json"]
    status, out, _ = finish(start_command(["live", "--waveform", "nr", "--args", player.args("uhd"), *flags], drivers))
    summary = json.loads(out)
    assert (status, summary["waveform"]["cell_id"], summary["waveform"]["ssb_offset"]) == (0, 321, -1.5e6)
    assert summary["frames"]["crc_ok"] >= 18
    strong, weak = (read_channels(tmp_path / "out", sender=f"beam {index}").response for index in (0, 2))
    assert abs(strong).mean() / abs(weak).mean() == pytest.approx(10, rel=0.05)


def test_cells_lists_a_recorded_cell(run):
    (cell,) = run("cells", SLOTS[1], "--waveform", "nr")[0]["cells"]
    assert (cell["cell_id"], cell["frames"]["crc_ok"], [own["beam"] for own in cell["beams"]]) == (500, 1, [0])
    assert cell["rsrp_db"] == pytest.approx(20 * np.log10(8.66 / 1024), abs=0.1)  # What a plain FFT of the file gives.


def test_cells_and_replay_agree_on_a_block_from_the_air(run):
    name, flags = "n78.fo35028.fs4608M.data", ("--waveform", "nr")
    (cell,), summary = run("cells", name, *flags)[0]["cells"], run("replay", name, *flags)[0]
    assert cell["carrier_offset_hz"] == pytest.approx(summary["carrier_offset_hz"], abs=1)
    assert summary["sparse"]  # It has one path.
    assert table([cell]).split("\n")[1].split()[:3] == ["500", "30", "+9.840"]


def test_cells_lists_one_with_a_long_period_too(tmp_path, capfd):
    cells = Cell(9, "A", {1: 1.0}), Cell(900, "A", {3: 0.1}, 45e3, first=6, period=8)
    with_noise(sum(cell.samples(3.84e6, 0.035) for cell in cells), 35).tofile(tmp_path / "two.cf32")
    assert main(["cells", str(tmp_path / "two.cf32"), "--rate", "3.84M", "--waveform", "nr", "--json"]) == 0
    strong, weak = json.loads(capfd.readouterr().out)["cells"]
    assert [(own["cell_id"], own["frames"]["crc_ok"]) for own in (strong, weak)] == [(9, 2), (900, 1)]
    assert strong["rsrp_db"] - weak["rsrp_db"] == pytest.approx(20, abs=0.3)
