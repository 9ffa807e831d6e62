"""A user's own method, as the manual shows it, wherever `method` is taken."""

import json
import re
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import sparsechan
from sparsechan.cli import main
from sparsechan.simulation.fading import FadingChannel
from sparsechan.simulation.link import simulate_grid
from sparsechan.waveform import DelayWindow
from tests.blocks.graphs import COMB, PATHS, over_the_air

FLAGS = ["--waveform", "mimo-comb", "--set", "fft_len=128", "--set", "sample_rate=1e6", "--rate", "1M"]
BROKEN = "\ndef broken(problem):\n    return 1 / 0\n"
PILOTS = np.arange(-48, 48, 4)
OBSERVED = np.outer([1e3, 2e3j], np.exp(-2j * np.pi * 15e3 * 1e-6 * PILOTS))


@pytest.fixture
def mine(tmp_path, monkeypatch):
    """The manual's two examples in mine.py, and a recording, in the working directory."""
    page = (Path(__file__).parents[3] / "docs/methods.md").read_text(encoding="utf-8")
    source = "".join(re.findall(r"```python\n(import numpy.*?)```", page, re.DOTALL)) + BROKEN
    (tmp_path / "mine.py").write_text(source)
    over_the_air(antennas=1, frames=4)[0].astype(np.complex64).tofile(tmp_path / "link.cf32")
    monkeypatch.chdir(tmp_path)
    exec(source, names := {"__name__": "mine"})
    yield names
    sys.modules.pop("mine", None)


@pytest.fixture
def link():
    return simulate_grid(COMB, FadingChannel(PATHS, 2, 2, COMB.sample_rate, 1, seed=1), 40, 20, seed=2)


def one_symbol(method, **options):
    settings = {"carrier_spacing": 15e3, "delay_window": (0, 4e-6), "method": method}
    return sparsechan.estimate(OBSERVED, PILOTS, [0, 1, 2], **settings, **options)


def test_a_function_works_by_itself_by_reference_and_as_an_entry_point(mine, tmp_path, monkeypatch):
    path = list(sys.path)
    found = one_symbol("mine:estimate", taps=10)
    assert sys.path == path
    problem = sparsechan.Problem(OBSERVED, PILOTS, np.arange(3), 15e3, DelayWindow(0, 4e-6))
    np.testing.assert_allclose(found.response, mine["estimate"](problem, taps=10).response)
    (package := tmp_path / "mine-1.dist-info").mkdir()
    (package / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (package / "entry_points.txt").write_text("[sparsechan.methods]\nridge = mine:estimate\nlinear = mine:broken\n")
    monkeypatch.syspath_prepend(tmp_path)
    for method in (mine["estimate"], "ridge"):
        np.testing.assert_array_equal(one_symbol(method, taps=10).response, found.response)
    assert abs(one_symbol("linear").response[0, 0] - 1e3) < 1e-6
    with pytest.raises(ValueError, match="did you mean 'ridge'"):
        one_symbol("ridges")


@pytest.mark.parametrize("name", ["estimate", "Averager"])
def test_follows_a_grid(mine, link, name):
    found = sparsechan.estimate_grid(link.received, COMB, method=mine[name])
    assert np.mean(abs(found.response - link.response)[..., COMB.columns] ** 2) < 0.015
    assert found.statistics.signal_power.min() > 0.1 and 0 < found.noise_variance.max() < 0.03


@pytest.mark.parametrize("preset", ["nr", "mimo-link", "wifi"])
def test_the_guides_class_decodes_whatever_the_pilots_are(mine, preset):
    waveform = sparsechan.load_waveform(preset)
    receiver = sparsechan.Receiver(waveform, 2, mine["Averager"])
    receiver.push(over_the_air(waveform, frames=2, profile="flat")), receiver.flush()
    assert receiver.summary()["frames"]["crc_ok"] >= 2


def test_a_class_keeps_its_state_and_takes_options(mine, link):
    link.received[:, 30:] = 0
    for memory in (0, 0.5):
        found = sparsechan.estimate_grid(link.received, COMB, method="mine:Averager", memory=memory).response
        np.testing.assert_allclose(found[:, :, -1], found[:, :, 29] * bool(memory), rtol=1e-5)
    with pytest.raises(ValueError, match="did you mean 'memory'"):
        sparsechan.estimate_grid(link.received, COMB, method="mine:Averager", memoryy=1)
    with pytest.raises(ValueError, match="use estimate_grid"):
        one_symbol("mine:Averager")


@pytest.mark.parametrize(
    ("change", "message"),
    [({"response": np.ones(3)}, r"response of the shape \(3,\), but it must be \[link, carrier\] = \(2, 3\)"),
     ({"response": np.full((2, 3), np.nan)}, "response with values that are not finite"),
     ({"error_variance": -np.ones((2, 3))}, "error_variance with values below zero"),
     ({"noise_variance": np.ones(2, complex)}, "noise_variance that is not an array of real numbers"),
     ({"noise_variance": None}, "noise_variance that is not an array"), ({"delays": [0]}, r"powers of the shape")],
)  # fmt: skip
def test_a_wrong_result_is_named(mine, change, message):
    with pytest.raises(ValueError, match=f"method .*<lambda> returned {message}"):
        one_symbol(lambda problem: replace(mine["estimate"](problem), **change))


@pytest.mark.parametrize(
    ("method", "message"),
    [("mine:broken", r"mine:broken raised ZeroDivisionError at mine.py, line \d+: division"),
     ("mine:missing", "mine.py has no missing"), ("nobodys:estimate", "there is no module nobodys"),
     ("mine.py:estimate", "leave out the .py"), ("mine:np", "must be a function or a class"),
     (lambda problem: problem.observed, "must return a sparsechan.Estimate, not ndarray"), (None, "unknown method")],
)  # fmt: skip
def test_a_method_that_cannot_run_is_refused_before_any_signal(mine, method, message):
    with pytest.raises(ValueError, match=message):
        sparsechan.Receiver(COMB, 2, method)


def test_a_wrong_batch_is_named(mine, link):
    class Short(mine["Averager"]):
        def update(self, pilots, symbols, first):
            return super().update(pilots[:, :1], symbols[:, :1], first)

    with pytest.raises(ValueError, match="Short was given 10 symbols, but returned 1"):
        sparsechan.estimate_grid(link.received, COMB, method=Short)


def test_an_array_that_the_method_keeps_is_left_alone():
    kept = sparsechan.Estimate(np.ones((2, 3), complex), np.ones((2, 3)), np.ones(2), [], [], False)
    one_symbol(lambda problem: kept)
    assert (kept.response == 1).all() and (kept.error_variance == 1).all()


def test_compare_ranks_it_and_lists_why_another_did_not_run(mine, capsys):
    assert main(["compare", "link.cf32", *FLAGS, "--methods", "auto,mine:estimate,mine:broken", "--json"]) == 0
    rows = {row["method"]: row for row in json.loads(capsys.readouterr().out)["methods"]}
    assert rows["mine:estimate"]["error_db"] < -15 and "ZeroDivisionError" in rows["mine:broken"]["refusal"]


def test_replay_and_batch_take_it_and_batch_notices_new_code(mine, capsys):
    assert main(["replay", "link.cf32", *FLAGS, "--method", "mine:Averager", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["method"] == "mine:Averager"
    batch = ["batch", "link.cf32", *FLAGS, "--method", "mine:estimate", "--out", "out"]
    assert main(batch) == 0
    Path("mine.py").write_text(Path("mine.py").read_text() + "# Changed.\n")
    assert main(batch) == 2 and "other settings" in capsys.readouterr().err


def test_a_fault_in_mid_stream_ends_the_flowgraph_with_its_cause(mine, capsys):
    Path("mine.py").write_text("class Late:\n  __init__ = interrupt = lambda *_: None\n  update = lambda *_: [][0]\n")
    assert main(["replay", "link.cf32", *FLAGS, "--method", "mine:Late"]) == 2
    assert "mine:Late raised IndexError at mine.py, line 3" in capsys.readouterr().err
