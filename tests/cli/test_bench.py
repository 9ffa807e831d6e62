import json
import pickle

import pytest

from benchmarks.performance import FIGURES, PAGE, table
from sparsechan.bench.lte_signal import LteSignal
from sparsechan.bench.steps import step_times
from sparsechan.blocks.flowgraphs import timing
from sparsechan.blocks.flowgraphs.replay import Replay
from sparsechan.cli import main


@pytest.fixture(scope="module")
def narrow(tmp_path_factory):
    return LteSignal(tmp_path_factory.mktemp("signal"), prb=6)


def test_the_looped_signal_has_no_seam(narrow):
    summary = Replay(narrow.recording(4, 0.4), narrow.waveform).run()
    assert (summary["locks"], summary["frames"]) == (1, {"found": 40, "crc_ok": 40})
    assert summary["snr_db"] == pytest.approx([23] * 4, abs=3)


def test_every_timer_runs_and_none_times_a_run_that_decoded_nothing(narrow):
    recording = narrow.recording(2, 0.16)
    assert timing.time_stock(narrow.paths[:2], narrow.waveform, 0.16) > 0
    assert timing.time_replay(recording).steady > 0
    assert timing.time_blocks(recording).steady > 0
    assert len(step_times(narrow, 0.05)) == 10
    median, tail = timing.time_latency(narrow.recording(2, timing.WARM_UP_S + 0.08))
    assert 0 < median <= tail
    assert timing.peak_memory(pickle.loads(pickle.dumps(narrow)), 0.08, 0.16)[1] > 20e6
    recording.swap_iq = True
    for timer in (timing.time_replay, timing.time_blocks):
        with pytest.raises(RuntimeError, match="only 0 of"):
            timer(recording)


def test_the_figures_fill_the_page(capfd, monkeypatch, narrow):
    monkeypatch.setattr("sparsechan.cli.bench.LteSignal", lambda folder, prb: narrow)
    assert main(["bench", "estimation", "--seconds", "0.1", "--json"]) == 0
    result = json.loads(capfd.readouterr().out)
    values = {name: figure["value"] for name, figure in result["figures"].items()}
    assert values["estimation_ratio"] == pytest.approx(values["estimation"] / values["fftw"])
    assert "| estimation over FFTW |" in table(result, result, 0.1)
    assert FIGURES.search(PAGE.read_text(encoding="utf-8"))


def test_an_unknown_part_is_named(capfd):
    assert main(["bench", "rate"]) == 2
    assert "did you mean 'rates'" in capfd.readouterr().err
