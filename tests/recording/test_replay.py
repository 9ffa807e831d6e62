import re

import numpy as np
import pytest
import scipy.signal

from tests.recording.lte_signal import lte_samples, replay
from tests.recording.savers import RATE, SAVERS, raw, sigmf_pair

WAYS = ["sigmf cu32_be", "sigmf zip", "gqrx", "rtl_433", "bladerf", "wav 24", "rf64", "npy columns", "mat compressed"]
WAYS += ["gr inline"]


def result(paths, options=None, *flags):
    status, summary = replay(*paths, *(f"--{key}={value}" for key, value in (options or {}).items()), *flags)
    assert status == 0
    return summary


@pytest.fixture(scope="module")
def over_the_air(shared, tmp_path_factory):
    values = np.fromfile(shared / "data/lte/f1860_s1.92_g0_1s_strong_rtlsdr.bin", np.uint8, 2 * 80_000)
    samples = ((values.astype(np.float32) - 128) / 128).view(np.complex64)[None]
    summary = result(*raw(tmp_path_factory.mktemp("raw"), samples, "cu8", name="{}.cu8", rate=RATE))
    assert summary["frames"]["crc_ok"] >= 3
    return samples, summary


@pytest.mark.parametrize("way", WAYS)
def test_a_real_cell_gives_the_same_result_however_it_was_saved(tmp_path, over_the_air, way):
    samples, expected = over_the_air
    summary = result(*SAVERS[way](tmp_path, samples))
    for key in ("waveform", "frames", "snr_db", "carrier_offset_hz", "paths", "evm"):
        assert summary[key] == expected[key]


def test_another_rate_off_centre_and_mirrored_gives_the_same_result_by_option(tmp_path, capsys):
    expected = result(sigmf_pair(tmp_path, lte_samples())[0])
    wide = scipy.signal.resample_poly(lte_samples(), 125, 48, axis=1)
    spoiled = 1j * np.conj(wide * np.exp(2j * np.pi * -1.25e6 / 5e6 * np.arange(wide.shape[1])))
    paths, _ = sigmf_pair(tmp_path, spoiled, "cf32_le", sample_rate=5e6)
    summary = result(paths, None, "--offset", "-1.25M", "--swap-iq")
    assert summary["frames"] == expected["frames"]
    assert summary["snr_db"] == pytest.approx(expected["snr_db"], abs=0.7)
    assert replay(*paths)[0] == 1
    message = capsys.readouterr().err
    assert all(flag in message for flag in ("--rate", "--datatype", "--offset", "--swap-iq"))


@pytest.mark.parametrize("fault", [np.nan, 0])
@pytest.mark.parametrize("antennas", [slice(None), 1])
def test_what_is_good_around_a_blank_stretch_is_used(tmp_path, fault, antennas):
    samples = lte_samples(8).copy()
    expected = result(sigmf_pair(tmp_path, samples)[0])
    samples[antennas, 55_000:80_000] = fault  # It covers the broadcast channel of two frames.
    summary = result(sigmf_pair(tmp_path, samples, "cf32_le")[0])
    assert summary["frames"]["crc_ok"] >= (8 if antennas == 1 else 6)
    assert summary["snr_db"] == pytest.approx(expected["snr_db"], abs=1.5)
    assert re.search(r"2500\d of 153600 samples", summary["notes"][-1])


def test_a_bad_file_exits_2_with_one_line(tmp_path, capsys):
    (tmp_path / "torn.sigmf-meta").write_text('{"global": {"core:data')
    assert replay(tmp_path / "torn") == (2, None)
    (line,) = capsys.readouterr().err.splitlines()
    assert "torn.sigmf-meta is cut short" in line
