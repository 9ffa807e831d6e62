import json

import numpy as np
import pytest

from sparsechan import estimate, load_waveform
from sparsechan.analysis.pilot_design import chebyshev_places
from sparsechan.analysis.pilot_rating import Conditions, rate
from sparsechan.cli import main

SMALL = ["mimo-comb", "--set", "fft_len=128", "--symbols", "12"]


def report(capsys, *words):
    assert main(["pilots", *map(str, words), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_the_rating_is_the_error_that_spectral_makes():
    waveform, rng = load_waveform("lte", cell_id=0, prb=25, ports=1), np.random.default_rng(0)
    paths = np.exp(-2j * np.pi * 15e3 * np.outer(np.linspace(0, 4e-6, 300), waveform.carriers))
    truth = rng.normal(size=(256, 300, 2)) @ [1, 1j] @ paths / np.sqrt(600)
    observed = truth[:, ::6] + rng.normal(size=(256, 50, 2)) @ [1, 1j] * np.sqrt(0.005)
    found = estimate(
        observed, waveform.carriers[::6], waveform.carriers, carrier_spacing=15e3, delay_window=(0, 4e-6),
        method="spectral", snr_db=20,
    )  # fmt: skip
    measured = 10 * np.log10(np.mean(abs(found.response - truth) ** 2))
    assert rate(waveform, Conditions(4e-6, 0, 20, 1), 0).mean_db == pytest.approx(measured, abs=0.3)


def test_chebyshev_places_are_the_papers():
    lower_half = [40, 43, 48, 56, 67, 80, 95, 112, 131, 152, 173, 196, 220, 244]
    np.testing.assert_allclose(chebyshev_places(28, 433)[:14] + 40, lower_half, atol=1)
    for count in range(2, 41):
        places = chebyshev_places(count, 40)
        assert (np.diff(places) > 0).all() and (places[0], places[-1]) == (0, 39)


def test_a_comb_too_wide_for_the_channel_gets_a_better_proposal_that_loads(capsys, tmp_path):
    conditions = "--delay-spread", "5us", "--doppler", "1000"
    first = report(capsys, *SMALL, *conditions, "--out", tmp_path / "new.yaml", "--plot", tmp_path / "new.png")
    assert [check["holds"] for check in first["criteria"]] == [False, True]
    best = first["proposals"][0]
    assert best["mean_error_db"] < first["pilots"]["mean_error_db"] - 6
    again = report(capsys, tmp_path / "new.yaml", "--symbols", 12, *conditions)["pilots"]
    assert (again["overhead"], again["mean_error_db"]) == pytest.approx((best["overhead"], best["mean_error_db"]))
    assert (tmp_path / "new.png").read_bytes().startswith(b"\x89PNG")


def test_a_proposal_says_that_it_fills_what_was_empty(capsys, tmp_path):
    assert main(["pilots", "lte", "--set", "prb=6", "--set", "duplex=TDD", "--out", str(tmp_path / "new.yaml")]) == 0
    assert "that lte leaves empty" in capsys.readouterr().err


def test_more_doppler_gives_a_worse_rating(capsys):
    slow, fast = (report(capsys, *SMALL, "--doppler", hertz)["pilots"]["mean_error_db"] for hertz in (0, 5000))
    assert fast > slow + 3


@pytest.mark.parametrize("preset", ["wifi", "gr-ofdm"])
def test_prints_a_table_for_bursts(capsys, tmp_path, preset):
    assert main(["pilots", preset, "--doppler", "100", "--out", str(tmp_path / "new.yaml")]) == 0
    assert "as they are" in capsys.readouterr().out and load_waveform(tmp_path / "new.yaml").burst


@pytest.mark.parametrize(
    "words", [["--delay-spread", "2.5"], ["--doppler", "fast"], ["--symbols", "0"], ["--out", __file__]]
)
def test_bad_input_is_one_line(capsys, words):
    assert main(["pilots", *SMALL, *words]) == 2
    assert capsys.readouterr().err.count("\n") == 1
