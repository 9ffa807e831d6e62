import json
import subprocess
import sys

import pytest
from scipy.signal import resample_poly

pytest.importorskip("gnuradio.dtv")

from benchmarks.stock.dvbt import through
from benchmarks.stock.dvbt_chains import transmit
from sparsechan import load_waveform
from sparsechan.simulation.impairments import Impairments


def test_replay_finds_every_setting_in_a_recording_at_another_rate(tmp_path):
    settings = {"mode": "2k", "guard": "1/8", "constellation": "64qam", "code_rate": "3/4"}
    waveform = load_waveform("dvbt", **settings)
    echoed = through("echo", waveform, transmit(waveform, 5)[1][:, 50_000:-50_000], seed=0)
    samples = Impairments(2, 10e6, 0.01, carrier_offset_hz=25e3).apply(resample_poly(echoed, 35, 32, axis=1))
    paths = [tmp_path / f"antenna{number}.cf32" for number in range(2)]
    for path, own in zip(paths, samples, strict=True):
        own.tofile(path)
    command = [sys.executable, "-m", "sparsechan", "replay", *paths, "--rate", "10M", "--waveform", "dvbt", "--json"]
    summary = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert settings.items() <= summary["waveform"].items()
    assert summary["frames"]["crc_ok"] == 3
    assert summary["carrier_offset_hz"] == pytest.approx(25e3, abs=10)
    first, echo = sorted(path["delay_s"] for path in sorted(summary["paths"], key=lambda path: path["power_db"])[-2:])
    assert echo - first == pytest.approx(22.4e-6, abs=0.1e-6)
