"""docs/waveforms.md, followed on the real recording."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

from sparsechan import read_channels

ROOT = Path(__file__).parents[2]
WAVEFORM = ROOT / "examples" / "iris_8x2.yaml"
FIELD_LEN, PREFIX, FFT_LEN = 160, 32, 64


def test_replay_gets_the_8x2_channels_from_the_recording(shared, tmp_path):
    pytest.importorskip("gnuradio.gr")
    recording = shared / "data" / "array" / "iris_8rx_2tx.mat"
    command = ["replay", recording, "--rate", "5M", "--waveform", WAVEFORM, "--out", tmp_path / "iris", "--json"]
    done = subprocess.run([sys.executable, "-m", "sparsechan", *command], capture_output=True, check=True)
    summary, channels = json.loads(done.stdout), read_channels(tmp_path / "iris" / "channel.h5")
    assert (summary["antennas"], summary["frames"]["found"]) == (8, 1)
    assert channels.response.shape[1:] == (8, 2, 52)
    start = round(channels.time[0] * 5e6)
    assert start + PREFIX == pytest.approx(110, abs=4)

    # The reference is a plain FFT of the recording, divided by what was sent.
    waveform, samples = channels.waveform, loadmat(recording)["rx_vec_iris"]
    fields = samples[:, start : start + 2 * FIELD_LEN].reshape(8, 2, FIELD_LEN)[..., PREFIX:].reshape(8, 2, 2, FFT_LEN)
    plain = (
        np.fft.fft(fields, norm="ortho").mean(axis=2)[..., waveform.carriers] / waveform.pilots[0, 0, waveform.columns]
    )
    ours = channels.response[0]
    power, plain_power = (np.sum(abs(response) ** 2, axis=2) for response in (ours, plain))
    assert np.all(abs(np.sum(ours * plain.conj(), axis=2)) ** 2 > 0.97 * power * plain_power)
    np.testing.assert_allclose(power, plain_power, rtol=0.1)


def test_an_accent_in_a_name_prints_in_the_c_locale(tmp_path):
    text = (Path(__file__).parents[2] / "examples/iris_8x2.yaml").read_text().replace("iris-8x2", "Zo\u00eb")
    (tmp_path / "own.yaml").write_text(text, encoding="utf-8")
    ascii_only = {**os.environ, "LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-m", "sparsechan", "waveform", tmp_path / "own.yaml"]
    assert subprocess.run(command, env=ascii_only, capture_output=True, check=True).stdout.startswith(rb"Zo\xeb")
