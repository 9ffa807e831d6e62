"""`sparsechan install-blocks` and `sparsechan doctor`."""

import os
import subprocess
import sys

import pytest

from sparsechan.blocks import palette
from sparsechan.cli import doctor, main
from sparsechan.radio import installation


def as_new_user(home, command):
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("GRC_", "XDG_", "GR_"))}
    environment = kept | {"HOME": str(home), "GR_CONF_GRC_GLOBAL_BLOCKS_PATH": str(home / "none")}
    done = subprocess.run(
        [sys.executable, "-m", "sparsechan", command], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_one_command_mends_what_the_doctor_finds(tmp_path):
    before = as_new_user(tmp_path, "doctor")
    assert "warning Block path" in before and "To mend: run 'sparsechan install-blocks'" in before
    as_new_user(tmp_path, "install-blocks")
    after = as_new_user(tmp_path, "doctor")
    for part in ("GNU Radio", "UHD", "UHD tools", "gr-uhd", "gr-soapy", "Qt sink", "Block path", "Companion"):
        assert f"ok      {part}" in after


@pytest.fixture
def shipped(tmp_path, monkeypatch):
    folder = tmp_path / "shipped"
    folder.mkdir()
    monkeypatch.setattr(palette, "definitions", lambda: sorted(folder.iterdir()))
    monkeypatch.setattr(palette, "companion_command", lambda: "gnuradio-companion")
    for name in ("edited", "linked", "retired", "taken", "upgraded"):
        (folder / name).write_text("first")
    return folder


def test_an_upgrade_replaces_our_files_and_never_the_users(tmp_path, shipped, capsys):
    target, elsewhere = tmp_path / "blocks", tmp_path / "elsewhere"
    target.mkdir()
    elsewhere.write_text("mine")
    (target / "taken").write_text("mine")
    (target / "unrelated").write_text("mine")
    (target / "linked").symlink_to(elsewhere)
    assert main(["install-blocks", "--dir", str(target)]) == 0
    (target / "edited").write_text("mine")
    (shipped / "retired").unlink()
    for path in shipped.iterdir():
        path.write_text("second")
    assert main(["install-blocks", "--dir", str(target)]) == 0
    texts = {path.name: path.read_text() for path in target.iterdir() if path.name != palette.MANIFEST}
    assert texts == {"upgraded": "second"} | dict.fromkeys(["edited", "linked", "taken", "unrelated"], "mine")
    assert f"Kept your own {target / 'edited'}" in capsys.readouterr().out


@pytest.mark.parametrize("text", ["mine", "[]", '{"version": 2, "sha256": {}}'])
def test_a_manifest_that_is_not_ours_is_left_alone(tmp_path, shipped, text):
    (tmp_path / palette.MANIFEST).write_text(text)
    assert main(["install-blocks", "--dir", str(tmp_path)]) == 2
    assert (tmp_path / palette.MANIFEST).read_text() == text


def test_the_doctor_names_a_stale_definition(tmp_path, shipped, monkeypatch):
    monkeypatch.setenv("GRC_BLOCKS_PATH", str(tmp_path / "old"))
    palette.install(tmp_path / "old")
    (shipped / "upgraded").write_text("second")
    finding = next(doctor._companion())
    assert str(tmp_path / "old" / "upgraded") in finding.state and finding.remedy


@pytest.mark.parametrize(
    ("conda", "cures"),
    [
        (False, ["--system-site-packages", "install python3-uhd", "install python3-soapysdr"]),
        (True, ["conda-forge gnuradio-core'", "conda-forge uhd'", "conda-forge soapysdr'"]),
    ],
)
def test_the_doctor_says_how_to_mend_each_missing_part(tmp_path, monkeypatch, capsys, conda, cures):
    barred = "import sys; sys.modules.update(dict.fromkeys(['gnuradio', 'uhd', 'SoapySDR']))"
    (tmp_path / "sitecustomize.py").write_text(barred)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setenv("SPARSECHAN_KERNEL", "numpy")
    monkeypatch.setattr(doctor, "kernel_name", lambda: "numpy")
    monkeypatch.setattr(installation, "in_conda", lambda: conda)
    assert main(["doctor"]) == 1
    said = capsys.readouterr().out
    for words in ("FAILED  GNU Radio", "unset SPARSECHAN_KERNEL", *cures):
        assert words in said


def test_the_doctor_looks_for_what_a_b210_needs(tmp_path, monkeypatch):
    monkeypatch.setenv("UHD_IMAGES_DIR", str(tmp_path))
    monkeypatch.setattr(installation, "UDEV_FOLDERS", (str(tmp_path),))
    monkeypatch.setattr(installation, "in_conda", lambda: False)
    (tmp_path / "10-other.rules").write_text('ATTRS{idVendor}=="0bda", MODE:="0666"')
    for name in installation.B2X0_IMAGES[:2]:
        (tmp_path / name).touch()
    with monkeypatch.context() as without_tools:
        without_tools.setattr(installation, "downloader", lambda: None)
        _, tools, images, access = doctor._uhd()
    assert tools.remedy == "install uhd-host" and access.remedy.startswith("install uhd-host, run 'sudo udevadm")
    assert images.state.endswith("without usrp_b210_fpga.bin") and "uhd_images_downloader" in images.remedy

    (tmp_path / "usrp_b210_fpga.bin").touch()
    (tmp_path / "60-uhd.rules").write_text('ATTRS{idVendor}=="2500", MODE:="0666"')
    assert [finding.remedy for finding in doctor._uhd()] == [""] * 4
