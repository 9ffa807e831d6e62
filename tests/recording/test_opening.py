import argparse
import os
import re

import numpy as np
import pytest

from sparsechan.cli.input_flags import add_input_flags, recording_from
from sparsechan.recording import open_recording
from sparsechan.recording.names import NameFacts, read_name
from tests.recording.savers import RATE, everything, noise, raw, sigmf_pair

SAMPLES = noise(count=20_000)


def notes_on(folder, samples, datatype="cf32_le", size=1 << 16):
    recording = open_recording(sigmf_pair(folder, samples, datatype)[0])
    assert np.isfinite(everything(recording, size)).all()
    return recording.notes


@pytest.mark.parametrize("rate", ["30.72e6", "30.72M", "30.72 MHz", "30720k", "30.72 MS/s", "30.72Msps", 30720000])
def test_rates_are_read_as_people_type_them(tmp_path, rate):
    assert open_recording(raw(tmp_path, SAMPLES, "ci8")[0], rate, "ci8").sample_rate == 30.72e6


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "--datatype .*--rate"),
        ({"rate": RATE}, r"--datatype \([^)]*\)$"),
        ({"datatype": "ci8"}, "give it with --rate"),
        ({"datatype": "ci8", "rate": "30.72"}, "in hertz"),
        ({"datatype": "ci61", "rate": RATE}, "unknown datatype"),
        ({"datatype": "rf33", "rate": RATE}, "unknown datatype .* rf32_le"),
        ({"datatype": "ci8", "rate": RATE, "offset": "806M"}, "outside the recording"),
        ({"datatype": "ci8", "rate": RATE, "start": 1}, "lasts 0.0104167 s"),
        ({"datatype": "ci8", "rate": RATE, "duration": -1}, "above zero"),
    ],
)
def test_what_is_unknown_or_wrong_is_named_and_never_guessed(tmp_path, options, cause):
    with pytest.raises(ValueError, match=cause):
        open_recording(raw(tmp_path, SAMPLES, "ci8")[0], **options)


@pytest.mark.parametrize(
    ("name", "facts"),
    [
        ("gqrx_20240101_120000_1815300000_19200000_fc.raw", ("cf32", 19.2e6, 1815.3e6)),
        ("SDRSharp_20150804_205139Z_101100kHz_IQ.wav", (None, None, 101.1e6)),
        ("lte_20MHz_1815.3MHz_30.72Msps.SC16", ("sc16", 30.72e6, 1815.3e6)),
        ("RTL-SDR-20240101_120000-1_815GHz-1_92MSps-1_92MHz.cs8", ("cs8", 1.92e6, 1815e6)),
        ("HackRF-20240101_120000-433_92MHz-250KSps-2MHz.complex16u", ("cu8", 250e3, 433.92e6)),
        ("USRP-2_45GHz-20MSps.complex32s", ("ci16", 20e6, 2.45e9)),
        ("sigdigger_20240101_120000Z_1920000_806000000_float32_iq.raw", ("cf32", 1.92e6, 806e6)),
        ("sigdigger_250000_433920000_float32_iq.raw", ("cf32", 250e3, 433.92e6)),
        ("take_1_92Msps_1_815GHz.c64", ("c64", None, None)),
        ("take_1_806MHz_2_20Msps.complex", ("cf32", 20e6, 806e6)),
        ("from_2Msps_to_4Msps.bin", (None, None, None)),
        ("capture_2024_1000000.iq", (None, None, None)),
    ],
)
def test_only_clear_names_are_understood(name, facts):
    assert read_name(name) == NameFacts(*facts)


def test_what_was_taken_from_a_name_is_said(tmp_path):
    paths, _ = raw(tmp_path, SAMPLES[:1], "cf32_le", name="gqrx_20240101_120000_806000000_1920000_fc.raw")
    notes = " ".join(open_recording(paths).notes)
    assert all(f"{fact} from the name" in notes for fact in ("cf32_le", "1.92 MS/s", "806 MHz"))


def test_a_rate_overrides_a_header_aloud_and_a_datatype_may_not(tmp_path):
    paths, _ = sigmf_pair(tmp_path, SAMPLES)
    assert open_recording(paths, "2M").notes == ["--rate 2 MS/s overrides the file's 1.92"]
    with pytest.raises(ValueError, match="says it is ci16_le, not ci8"):
        open_recording(paths, datatype="ci8")


def test_antenna_files_of_unequal_length_are_cut_to_the_shortest(tmp_path):
    paths = sigmf_pair(tmp_path, SAMPLES[:1], stem="a")[0] + sigmf_pair(tmp_path, SAMPLES[1:, :-50], stem="b")[0]
    recording = open_recording(paths)
    np.testing.assert_array_equal(everything(recording), SAMPLES[:, :-50])
    assert recording.notes == ["a.sigmf-data: its last 50 samples were left out, as another file is shorter"]


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"sample_rate": 2e6}, "share a sample rate"),
        ({"captures": [{"sample_start": 0, "frequency": 2e9}]}, "different frequencies"),
        ({"captures": [{"sample_start": 0}, {"sample_start": 9, "global_index": 20}]}, "not in step"),
    ],
)
def test_antenna_files_that_disagree_are_refused(tmp_path, fields, cause):
    with pytest.raises(ValueError, match=cause):
        open_recording(
            sigmf_pair(tmp_path, SAMPLES, stem="a")[0] + sigmf_pair(tmp_path, SAMPLES, stem="b", **fields)[0]
        )


def test_a_pipe_is_refused_instead_of_waited_for(tmp_path):
    os.mkfifo(tmp_path / "pipe.cfile")
    with pytest.raises(ValueError, match="a pipe"):
        open_recording(tmp_path / "pipe.cfile", RATE)


def test_flags_undo_an_offset_and_swapped_i_and_q_across_a_gap(tmp_path):
    time = (np.arange(20_000) + 77 * (np.arange(20_000) >= 9000)) / RATE
    spoiled = 1j * np.conj(SAMPLES * np.exp(2j * np.pi * -312.5e3 * time))
    captures = [{"sample_start": 0, "frequency": 1e9}, {"sample_start": 9000, "global_index": 9077}]
    (path,), _ = sigmf_pair(tmp_path, spoiled, "cf32_le", captures=captures)
    parser = argparse.ArgumentParser()
    add_input_flags(parser)
    recording = recording_from(parser.parse_args([str(path), "--offset", "-312.5k", "--swap-iq"]))
    assert recording.frequency == 1e9 - 312.5e3
    np.testing.assert_allclose(everything(recording), SAMPLES, atol=1e-6)
    np.testing.assert_allclose(everything(recording, 777), everything(recording), atol=1e-7)


@pytest.mark.parametrize("size", [700, 1 << 16])
def test_stretches_of_nan_and_zeros_are_counted_for_each_antenna(tmp_path, size):
    samples = SAMPLES.copy()
    samples[0, 1920:2020] = np.nan
    samples[0, 5000] = np.inf
    samples[1, 100:200] = samples[1, 3840:8000] = samples[1, 18_000:] = 0
    assert [note.partition(";")[0] for note in notes_on(tmp_path, samples, size=size)] == [
        "antenna 0: 101 of 20000 samples are NaN or infinite, the first at 0.001 s",
        "antenna 1: 6160 of 20000 samples are in stretches of zeros, the first at 0.002 s",
    ]


@pytest.mark.parametrize(("datatype", "rail"), [("ci8", 127 / 128), ("ci16_le", 1 / 16), ("cf32_le", 0.7)])
def test_clipping_is_found_wherever_the_rail_is(tmp_path, datatype, rail):
    pairs = np.random.default_rng(0).standard_normal((2, 20_000, 2)) * [[[0.15]], [[0.5]]]
    (note,) = notes_on(tmp_path, rail * pairs.clip(-1, 1) @ [1, 1j], datatype)
    assert float(re.match(r"antenna 1: clipping: (.*)%", note)[1]) == pytest.approx(8.9, abs=0.6)  # 1 - erf(√2)²


def test_a_weak_coarsely_quantised_signal_is_neither_clipped_nor_blank(tmp_path):
    assert notes_on(tmp_path, np.round(SAMPLES * 3) / 128, "ci8") == []


def test_the_wrong_type_for_floats_is_pointed_out(tmp_path):
    paths, _ = raw(tmp_path, SAMPLES[:1], "ci8")
    assert "datatype" in open_recording(paths, RATE, "cf32").notes[0]
