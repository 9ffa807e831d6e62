import json

import numpy as np
import pytest

from sparsechan import load_waveform
from sparsechan.cli import main
from sparsechan.estimation.methods import GRID_METHODS
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.impairments import complex_noise
from sparsechan.simulation.transmitter import Transmitter

FLAGS = ["--waveform", "mimo-comb", "--set", "fft_len=256", "--rate", "5M", "--datatype", "cf32_le"]


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    waveform, path = load_waveform("mimo-comb", fft_len=256), tmp_path_factory.mktemp("compare") / "link.cf32"
    channel = FadingChannel(([0.1e-6, 1.7e-6], [0.6, 0.4]), 2, 1, 5e6, doppler_hz=5, seed=1)
    samples = channel.apply_all(Transmitter(waveform, 1).samples(4))[0]
    (samples + complex_noise(np.random.default_rng(0), samples.shape, 0.01)).astype(np.complex64).tofile(path)
    return str(path)


def scores(capsys, *words):
    assert main(["compare", *map(str, words), "--json"]) == 0
    return {row["method"]: row for row in json.loads(capsys.readouterr().out)["methods"]}


def test_ranks_every_method_on_pilots_that_it_never_saw(capsys, recording, tmp_path):
    rows = scores(capsys, recording, *FLAGS, "--plot", tmp_path / "table.png")
    errors = [row["error_db"] for row in rows.values()]
    assert set(rows) == set(GRID_METHODS) and errors == sorted(errors)
    assert rows["auto"]["error_db"] < rows["linear"]["error_db"] - 0.5
    assert rows["linear"]["error_db"] > rows["linear"]["noise_db"]  # It passes through the pilots that it does see.
    assert rows["auto"]["error_db"] == pytest.approx(rows["auto"]["noise_db"], abs=1)
    assert (tmp_path / "table.png").read_bytes().startswith(b"\x89PNG")


def test_a_method_that_is_too_slow_is_listed_with_the_reason(capsys, recording):
    assert main(["compare", recording, *FLAGS, "--methods", "annihilating", "--time-limit", "1e-6"]) == 0
    assert "not run: it would take about" in capsys.readouterr().out


def test_counts_good_frames_of_a_real_lte_cell(capsys, shared):
    path = shared / "data/lte/f1815.3_s19.2_bw20_0.08s_hackrf-1.bin"
    flags = "--waveform", "lte", "--rate", "19.2M", "--datatype", "ci8", "--methods", "auto,linear", "--symbols", 280
    rows = scores(capsys, path, *flags)
    assert list(rows) == ["auto", "linear"]
    assert all(row["good_frames"] == row["frames"] >= 2 for row in rows.values())


def test_counts_good_frames_of_real_wifi_bursts(capsys, shared):
    flags = "--waveform", "wifi", "--rate", "20M", "--datatype", "ci16_le", "--methods", "auto,spectral"
    rows = scores(capsys, shared / "data/wifi/dot11a_24mbps.ci16", *flags)
    assert rows["auto"]["good_frames"] >= rows["spectral"]["good_frames"] >= 12 and rows["auto"]["error_db"] < -20
    assert list(rows) == ["auto", "spectral"]  # With its decisions, as in the receiver.


@pytest.mark.parametrize("additional", [0, 1])
def test_a_precoding_blocks_only_pilots_are_not_held_out(capsys, tmp_path, additional):
    settings = {"prb": 4, "carrier_spacing": 15000, "additional_positions": additional}
    waveform = load_waveform("nr-pdsch", **settings)
    samples = Transmitter(waveform, precode=True).samples(2)[0]
    (samples + complex_noise(np.random.default_rng(0), samples.shape, 0.01)).astype("c8").tofile(tmp_path / "a.cf32")
    flags = ["--waveform", "nr-pdsch", "--rate", waveform.sample_rate, *(f"--set={k}={v}" for k, v in settings.items())]
    row = scores(capsys, tmp_path / "a.cf32", *flags, "--methods", "auto")["auto"]
    assert row["error_db"] < -15 if additional else "too few pilot symbols" in row["refusal"]


def test_noise_exits_1(capsys, tmp_path):
    complex_noise(np.random.default_rng(0), (40_000,)).tofile(tmp_path / "noise.cf32")
    assert main(["compare", str(tmp_path / "noise.cf32"), *FLAGS]) == 1
    assert "check the sample rate" in capsys.readouterr().err


@pytest.mark.parametrize("words", [["--methods", "auto,lineal"], ["--plot", __file__], ["--plot", "table.doc"]])
def test_bad_input_is_one_line(capsys, recording, words):
    assert main(["compare", recording, *FLAGS, *words]) == 2
    assert capsys.readouterr().err.count("\n") == 1
