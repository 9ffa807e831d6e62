"""The programs and commands of the first release's manual run unchanged, on simulated files with the names they use."""

import doctest
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat
from scipy.signal import resample_poly

from benchmarks.stock.dvbt_chains import transmit
from gnuradio import sparsechan
from sparsechan.cli import _parse, main
from sparsechan.recording.sigmf_writer import SigmfWriter
from tests.blocks.graphs import COMB, Graph, over_the_air

HERE = Path(__file__).parent
MANUAL = (HERE / "manual.md").read_text(encoding="utf-8")
SAMPLES = re.findall(r"^## (\S+)\n\n```(\w+)\n(.*?)^```", MANUAL, re.DOTALL | re.MULTILINE)
PROGRAMS = [(page, text) for page, language, text in SAMPLES if language == "python"]
COMMANDS = SAMPLES[-1][2].splitlines()
# These open a radio, change the user's home or take minutes. Their own tests run them; here their flags must parse.
# So must those of a command that is the start of a longer one.
ONLY_PARSED = ("live", "record", "install-blocks", "doctor", "bench")


def lte(fft_len, antennas=1):
    return over_the_air(sparsechan.load_waveform("lte", cell_id=272, prb=6, fft_len=fft_len), antennas, frames=3)


def write_integers(path, samples, kind, level):
    np.rint(level * samples.view(np.float32) / samples.std()).astype(kind).tofile(path)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    shutil.copytree(HERE / "examples", folder / "examples")
    comb, cell = sparsechan.load_waveform("mimo-comb", constellation="16qam"), lte(128)
    for name, samples, rate in [
        ("demo/demo", over_the_air(comb, 4), comb.sample_rate),
        *((name, cell, 1.92e6) for name in ("capture", "cell", "drive-test/first")),
    ]:
        (folder / name).parent.mkdir(exist_ok=True)
        with SigmfWriter(folder / name, rate, len(samples)) as writer:
            writer.write(samples)
    for antenna, samples in enumerate(lte(2048, 2)):
        write_integers(folder / f"rx{antenna}.bin", samples, "<i2", 2000)
    write_integers(folder / "capture.bin", lte(1280)[0], "i1", 20)
    wifi, packets = sparsechan.load_waveform("wifi"), sparsechan.load_waveform("gr-ofdm", payload="qpsk")
    write_integers(folder / "capture.ci16", over_the_air(wifi, 1, snr_db=35, profile="flat")[0], "<i2", 2000)
    over_the_air(packets, 1, profile="flat").tofile(folder / "packets.cf32")
    iris = over_the_air(sparsechan.load_waveform(folder / "examples/iris_8x2.yaml"), 8, frames=1, profile="flat")
    savemat(folder / "iris_8rx_2tx.mat", {"rx_vec_iris": np.pad(iris, ((0, 0), (0, 300)))})
    dvbt = sparsechan.load_waveform("dvbt", mode="8k", guard="1/32", constellation="qpsk", code_rate="1/2")
    television = resample_poly(transmit(dvbt, 3)[1][0], 35, 32).astype(np.complex64)
    for antenna in range(2):
        television.tofile(folder / f"antenna{antenna}.cf32")
    return folder


@pytest.fixture
def folder(files, tmp_path, monkeypatch):
    for path in files.iterdir():
        (tmp_path / path.name).symlink_to(path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("command", COMMANDS)
def test_command(folder, command):
    words = shlex.split(command)[1:]
    if words[0] in ONLY_PARSED or any(other.startswith(f"{command} --") for other in COMMANDS):
        assert callable(_parse(words).run)
    else:
        assert main(words) == 0


@pytest.mark.parametrize(("page", "text"), PROGRAMS, ids=[page for page, _ in PROGRAMS])
def test_program(folder, capsys, page, text):
    names = {"sparsechan": sparsechan}
    if "read_channels" in text:  # The page has replayed something before.
        recording = "iris_8rx_2tx.mat" if "iris" in text else "capture.sigmf-meta"
        assert main(shlex.split(next(command for command in COMMANDS if recording in command))[1:]) == 0
    if 'method="fri-perk"' in text:  # It goes on from the first program of the Python page.
        exec(next(text for page, text in PROGRAMS if page == "docs/python-api.md"), names)
    if text.startswith(">>>"):
        failed, tried = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, names, page, page, 0))
        assert tried and not failed
    else:
        exec(text, names)
    if "power_printer" in names:
        graph, receiver = Graph(), sparsechan.receiver(COMB, 1)
        graph.feed(receiver, over_the_air(antennas=1, frames=2))
        graph.connect((receiver, 4), names["power_printer"](COMB, 1))
        graph.run()
        assert [line.split()[1:3] for line in capsys.readouterr().out.splitlines()] == [["0", "10"], ["10", "10"]] * 2
    if "programme.ts" in text:
        del names["flowgraph"]
        assert set((folder / "programme.ts").read_bytes()[::188]) == {0x47}


def test_waveform_file(tmp_path):
    [text] = [text for _, language, text in SAMPLES if language == "yaml"]
    (tmp_path / "own.yaml").write_text(text, encoding="utf-8")
    assert sparsechan.load_waveform(tmp_path / "own.yaml").pilots.shape == (2, 14, 128)
