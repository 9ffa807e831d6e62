"""What UHD's SoapySDR bridge cannot show: the B210's and X310's clocks, several boards, PPS and the lock sensors."""

import json
import subprocess
import sys
from types import ModuleType, SimpleNamespace

import pytest

from sparsechan.cli import main
from sparsechan.radio import installation
from sparsechan.recording import open_recording
from tests.radio.recordings import checked
from tests.stand_in import require_stand_in, survey

SHARED = ["--clock-source", "external", "--time-source", "external"]


@pytest.fixture
def record(tmp_path, bench):
    usual = ["--frequency", "2.45G", "--rate", "1M", "--channels", "0,1", "--duration", "0.01"]
    return lambda *flags: main(["record", str(tmp_path / "take"), *usual, *flags])


def test_four_channels_of_two_radios_on_a_shared_clock(record, tmp_path, bench):
    bench.model, bench.boards = "X310", 2
    assert record("--channels", "3,2,1,0", "--subdev", "A:0 B:0", *SHARED) == 0
    assert checked(tmp_path, (3, 2, 1, 0)) == (10_000, []) and bench.device._subdev == "A:0 B:0"


@pytest.mark.parametrize(("model", "args"), [("B210", ""), ("X310", "master_clock_rate=184.32e6")])
def test_lte_rates_are_exact(record, tmp_path, bench, model, args):
    bench.model = model
    assert record("--rate", "30.72M", "--args", args) == 0
    assert open_recording(tmp_path / "take").sample_rate == 30.72e6 and checked(tmp_path) == (307_200, [])


def test_a_twinrx_is_not_advised_a_clock_that_it_refuses(record, bench, capsys):
    bench.model = "TwinRX"
    assert record("--rate", "7.68M") == 0
    said = capsys.readouterr().err
    assert "gives 7.69230769 MS/s" in said and "master_clock_rate" not in said


@pytest.mark.parametrize(
    ("changes", "flags", "words"),
    [
        ({}, ["--rate", "40M"], "cannot give 2 x 40 MS/s (UHD: ValueError: Requested sampling rate"),
        ({"reference": False}, SHARED, "check its 10 MHz input"),
        ({"model": "X310", "reference": False}, SHARED, "check its 10 MHz input"),
        ({"pps": False}, SHARED, "check its PPS input"),
        ({"model": "X310", "boards": 2}, [], "--clock-source external --time-source external"),
    ],
)
def test_a_radio_that_cannot_do_it_gives_one_line(record, tmp_path, bench, capsys, changes, flags, words):
    vars(bench).update(changes)
    assert record(*flags) == 2
    assert words in capsys.readouterr().err.splitlines()[-1] and not list(tmp_path.iterdir())


@pytest.mark.parametrize(("args", "over_usb"), [("", True), ("type=b200", True), ("addr=192.0.2.2", False)])
def test_a_b210_that_is_not_found_is_first_blamed_on_the_installation(
    record, bench, capsys, monkeypatch, args, over_usb
):
    bench.model = None
    monkeypatch.setattr(installation, "missing_images", lambda: ["usrp_b200_fw.hex"])
    monkeypatch.setattr(installation, "UDEV_FOLDERS", ("/nonexistent",))
    assert record("--args", args) == 2
    [line] = capsys.readouterr().err.splitlines()
    before_the_cable = line[: line.index("cable")]
    assert ("uhd_images_downloader" in before_the_cable) == ("udev" in before_the_cable) == over_usb


def test_the_stand_in_offers_only_what_the_installed_module_does(pytestconfig):
    command = [sys.executable, "-m", "tests.stand_in.survey"]
    done = subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == []


def test_the_comparison_notices_an_invented_method_and_a_wrong_argument():
    ours = type("ours", (), {"__module__": "tests.x", "made_up": lambda self: 0, "tune": lambda self, hertz: 0})
    real = SimpleNamespace(tune=SimpleNamespace(__doc__="tune(self: usrp, freq: float, chan: int = 0) -> None"))
    assert [fault.split()[0] for fault in survey.differences(ours, real, "usrp")] == ["usrp.made_up", "usrp.tune"]


@pytest.mark.parametrize("name", ["uhd", "gnuradio.uhd"])
def test_the_guard_refuses_when_the_stand_in_is_not_in_place(monkeypatch, name):
    monkeypatch.setitem(sys.modules, name, ModuleType(name))
    with pytest.raises(RuntimeError, match="not the stand-in"):
        require_stand_in()
    monkeypatch.delitem(sys.modules, name)
    with pytest.raises(RuntimeError, match="not the stand-in"):
        require_stand_in()
