import json

import numpy as np
import pytest

from sparsechan.cli import main
from tests.analysis.paths.air import DIRECT, RATE, received
from tests.recording.lte_signal import replay
from tests.recording.savers import FREQUENCY, sigmf_pair

CHANNELS = [(1, 0), (0.7 * np.exp(2j), 60e-9), (1.2 * np.exp(-1j), -35e-9)]
SPLITTER = (0.0, 0.0, 0.0, 1.0)


def calibrate(folder, samples, *flags, **options):
    words = [*sigmf_pair(folder, samples, stem="source", **options)[0], "--out", folder / "own.json", *flags]
    return main(["calibrate", "--waveform", "lte", *map(str, words)])


@pytest.fixture(scope="module")
def calibration(tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibration")
    assert calibrate(folder, received([SPLITTER], 5, channels=CHANNELS, carrier_offset_hz=900)) == 0
    return folder / "own.json"


def check(path, gain_db=0.1):
    content, (gains, delays) = json.loads(path.read_text()), np.transpose(CHANNELS)
    found = np.array([[own["gain_db"], own["phase_deg"], own["delay_s"] * 1e9] for own in content["channels"]])
    true = np.transpose([20 * np.log10(abs(gains)), np.angle(gains, deg=True), delays.real * 1e9])
    assert np.all(abs(found - true) < [gain_db, 1, 4]) and content["frequency_hz"] == FREQUENCY
    return content["notes"]


def test_a_splitter_gives_each_channels_gain_phase_and_delay(calibration):
    assert check(calibration) == []


def test_so_does_a_source_in_a_known_direction_with_an_echo(tmp_path):
    samples = received([DIRECT, (4.3e-6, 0, -50, 0.2)], 5, channels=CHANNELS)
    assert calibrate(tmp_path, samples, "--array", "line", "--azimuth", DIRECT[2]) == 0
    assert "echoes" in check(tmp_path / "own.json", gain_db=0.3)[0]


def test_angles_are_right_with_it_until_a_retune(calibration, tmp_path):
    samples = received([DIRECT], 12, channels=CHANNELS)
    tunings = [(0, FREQUENCY), (115_200, FREQUENCY + 1e6), (117_000, FREQUENCY)]
    captures = [{"sample_start": start, "frequency": frequency} for start, frequency in tunings]
    flags = *sigmf_pair(tmp_path, samples, captures=captures)[0], "--array", "line", "--calibration", calibration
    summary = replay(*flags, "--duration", "50ms")[1]
    [path] = summary["tracks"]["latest"]
    assert path["azimuth_deg"] == pytest.approx(DIRECT[2], abs=0.3) and summary["notes"] == []
    summary = replay(*flags)[1]
    assert [path["azimuth_deg"] for path in summary["tracks"]["latest"]] == [None]
    assert "void, since the radio was retuned" in summary["notes"][-1]


@pytest.mark.parametrize(
    ("fault", "flags", "cause"),
    [
        (lambda times: np.exp(2j * np.pi * 20 * times), [], "wanders"),
        (lambda times: 0, [], "antenna 1 receives next to nothing"),
        (lambda times: 1, ["--azimuth", "-10"], "needs both"),
    ],
)
def test_what_cannot_be_calibrated_is_refused(tmp_path, capsys, fault, flags, cause):
    samples = received([SPLITTER], 5, antennas=2)
    samples[1] *= fault(np.arange(samples.shape[1]) / RATE)
    assert calibrate(tmp_path, samples, *flags) == 2
    assert cause in capsys.readouterr().err and not (tmp_path / "own.json").exists()


def test_a_file_is_not_overwritten(tmp_path):
    (tmp_path / "own.json").write_text("precious")
    assert calibrate(tmp_path, received([SPLITTER], 1)) == 2 and (tmp_path / "own.json").read_text() == "precious"
