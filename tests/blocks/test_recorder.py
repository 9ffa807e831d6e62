import numpy as np
import pytest

from gnuradio import blocks, gr, sparsechan
from tests.recording.lte_signal import TAPS, lte_samples, replay
from tests.recording.savers import sigmf_pair


def record(path, interval, most_items=10**7):
    waveform, graph = sparsechan.load_waveform("lte", prb=6, ports=2), gr.top_block()
    receiver, recorder = sparsechan.receiver(waveform, 2), sparsechan.channel_recorder(waveform, 2, path, interval)
    for antenna, samples in enumerate(lte_samples()):
        graph.connect(blocks.vector_source_c(samples), (receiver, antenna))
        graph.connect((receiver, 2 + antenna), (recorder, antenna))
    graph.run(most_items)
    assert recorder.error is None
    return sparsechan.read_channels(path)


def test_the_file_holds_the_true_channel_once_a_millisecond(tmp_path):
    channels = record(tmp_path / "live.h5", 0)
    np.testing.assert_allclose(np.diff(channels.time), 1e-3, atol=1e-6)
    assert channels.records >= 39 and channels.resumed.tolist() == [True] + [False] * (channels.records - 1)
    assert channels.waveform.parameters["cell_id"] == 77
    true = np.fft.fft(TAPS, 128)[..., channels.waveform.carriers] * 20 / 128
    assert np.mean((np.abs(channels.response[10:]) - np.abs(true)) ** 2) < 1e-3 * np.mean(np.abs(true) ** 2)
    delays = channels.path_delays[-1][np.argsort(-channels.path_powers[-1])[:2]]
    assert delays[1] - delays[0] == pytest.approx(3 / 1.92e6, abs=1e-7)


def test_the_interval_picks_among_every_symbol_whatever_the_buffers(tmp_path):
    every, some = record(tmp_path / "every.h5", "1ns"), record(tmp_path / "some.h5", "2.5 ms", most_items=500)
    assert np.all(np.diff(every.symbol) % 140 == 1)
    np.testing.assert_array_equal(some.response, every.response[::35])
    np.testing.assert_allclose(some.time, every.time[::35], rtol=0, atol=1e-12)


def test_replay_keeps_the_radios_time_a_gap_and_the_settings(tmp_path):
    captures = [
        {"sample_start": 0, "datetime": "2024-01-01T12:00:00.25Z", "frequency": 806e6},
        {"sample_start": 70_000, "global_index": 80_000},
    ]
    paths, _ = sigmf_pair(tmp_path, np.delete(lte_samples(8), slice(70_000, 80_000), axis=1), captures=captures)
    status, summary = replay(*paths, "--method", "linear", "--out", tmp_path / "new/out")
    channels = sparsechan.read_channels(tmp_path / "new/out")
    assert (status, channels.summary, channels.settings["receiver"]["method"]) == (0, summary, "linear")
    assert (channels.epoch, channels.frequency[0], channels.resumed.sum()) == (1704110400, 806e6, 2)
    in_frame = channels.waveform.symbol_starts(channels.symbol) - channels.waveform.prefixes[channels.symbol]
    np.testing.assert_allclose(((channels.time - 0.25) * 1.92e6 - in_frame + 100) % 19200, 100, atol=2)


def test_replay_overwrites_only_by_force(tmp_path, capsys):
    paths, _ = sigmf_pair(tmp_path, lte_samples())
    (tmp_path / "report.html").write_text("precious")
    assert replay(*paths, "--out", tmp_path)[0] == 2
    assert "--force" in capsys.readouterr().err
    assert (tmp_path / "report.html").read_text() == "precious" and not (tmp_path / "channel.h5").exists()
    assert replay(*paths, "--out", tmp_path, "--force")[0] == 0
    assert (tmp_path / "report.html").read_text().startswith("<!DOCTYPE html>")
