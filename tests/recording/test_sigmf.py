import json
import resource
import signal
import subprocess
import sys

import numpy as np
import pytest
import sigmf
from hypothesis import given
from hypothesis import strategies as st

from sparsechan.recording import Gap, open_recording
from sparsechan.recording.datatypes import NAMES
from sparsechan.recording.sigmf_writer import SigmfWriter
from tests.recording.savers import RATE, everything, noise, sigmf_pair

SAMPLES = noise()
NOON = "2024-01-01T12:00:00"


def outline(recording):
    return [(each.lost, each.frequency) if isinstance(each, Gap) else each.shape[1] for each in recording.chunks()]


@pytest.mark.parametrize("datatype", [name for name in NAMES if "f64" not in name])
def test_the_scale_is_the_sigmf_librarys(tmp_path, datatype):
    (path,), _ = sigmf_pair(tmp_path, SAMPLES[:1], datatype)
    np.testing.assert_allclose(everything(open_recording(path))[0], sigmf.fromfile(path).read_samples(), atol=1e-6)


@pytest.mark.parametrize("ending", ["", ".", ".sigmf-", ".sigmf-meta", ".sigmf-data"])
def test_either_file_or_the_stem_names_a_recording(tmp_path, ending):
    sigmf_pair(tmp_path, SAMPLES, stem="Été 2.4 GHz")
    assert open_recording(f"{tmp_path}/Été 2.4 GHz{ending}").samples == 3000


def test_names_in_upper_case_and_a_byte_order_mark_work(tmp_path):
    (meta,), _ = sigmf_pair(tmp_path, SAMPLES, stem="a")
    meta.write_text(meta.read_text(), encoding="utf-8-sig")
    for file in list(tmp_path.iterdir()):
        file.rename(tmp_path / file.name.upper())
    assert [open_recording(tmp_path / name).samples for name in ("A", "A.SIGMF-META", "A.SIGMF-DATA")] == [3000] * 3


@pytest.mark.parametrize(
    ("first", "second", "between"),
    [
        ({}, {}, None),
        ({"global_index": 500}, {"global_index": 1500}, None),
        ({"global_index": 500}, {"global_index": 1577}, (77, None)),
        ({}, {"global_index": 1077}, (77, None)),
        ({"global_index": 500}, {"global_index": 0}, (None, None)),
        ({"frequency": 1e9}, {"frequency": 2e9}, (None, 2e9)),
        ({"datetime": f"{NOON}Z"}, {"datetime": f"{NOON}.000521Z"}, None),
        ({"datetime": f"{NOON}Z"}, {"datetime": f"{NOON}.250Z"}, (None, None)),
    ],
)
def test_captures_show_gaps_and_retunes(tmp_path, first, second, between):
    captures = [{"sample_start": 0} | first, {"sample_start": 1000} | second]
    recording = open_recording(sigmf_pair(tmp_path, SAMPLES, captures=captures)[0])
    assert outline(recording) == ([1000, between, 2000] if between else [3000])
    assert len(recording.notes) == bool(between)


def test_start_and_duration_count_lost_samples(tmp_path):
    captures = [{"sample_start": 0, "datetime": f"{NOON}Z"}, {"sample_start": 1000, "global_index": 1920}]
    paths, _ = sigmf_pair(tmp_path, SAMPLES, captures=captures)
    assert outline(open_recording(paths, duration=2000 / RATE)) == [1000, (920, None), 80]
    late = open_recording(paths, start="0.6 ms")
    assert (outline(late), late.start) == ([2000], 1e-3)
    assert late.start_time == pytest.approx(1704110400.001, abs=1e-6)


def test_a_non_conforming_dataset_skips_its_headers_and_trailer(tmp_path):
    captures = [{"sample_start": 0, "header_bytes": 3}, {"sample_start": 1000, "header_bytes": 5}]
    (meta,), _ = sigmf_pair(tmp_path, SAMPLES, stem="a", captures=captures, dataset="a.dat", trailing_bytes=9)
    data = meta.with_suffix(".sigmf-data").read_bytes()
    (tmp_path / "a.dat").write_bytes(b"abc" + data[:8000] + b"defgh" + data[8000:] + b"the end!!")
    for name in (meta, tmp_path / "a.dat"):
        np.testing.assert_array_equal(everything(open_recording(name)), SAMPLES)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"sample_rate": None}, "give it with --rate"),
        ({"sample_rate": -1}, "core:sample_rate"),
        ({"sample_rate": float("nan")}, "core:sample_rate"),
        ({"num_channels": 0}, "core:num_channels"),
        ({"num_channels": 10**12}, "from 1 to 256"),
        ({"sha512": "0" * 128}, "checksum"),
        ({"dataset": "../elsewhere"}, "same folder"),
        ({"dataset": "gone.dat"}, "gone.dat is missing"),
        ({"metadata_only": True}, "no samples"),
        ({"captures": [{"sample_start": 9}, {"sample_start": 1}]}, "not in order"),
    ],
)
def test_contradictory_metadata_is_refused_with_the_cause(tmp_path, fields, cause):
    with pytest.raises(ValueError, match=cause):
        open_recording(sigmf_pair(tmp_path, SAMPLES, **fields)[0])


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.just(10**400) | st.floats() | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=3,
)
KEYS = "datatype sample_rate num_channels offset trailing_bytes dataset sha512 description sample_start global_index "
KEYS += "header_bytes frequency datetime"


@pytest.mark.parametrize("key", KEYS.split())
def test_any_value_in_any_field_is_read_or_refused(tmp_path, key):
    (meta,), _ = sigmf_pair(tmp_path, SAMPLES[:, :100], captures=[{"sample_start": 0}, {"sample_start": 50}])
    text = meta.read_text()

    @given(JSON, st.integers(0, 1))
    def check(value, capture):
        content = json.loads(text)
        content["global"][f"core:{key}"] = content["captures"][capture][f"core:{key}"] = value
        meta.write_text(json.dumps(content))
        try:
            assert everything(open_recording(meta)).size <= 200
        except ValueError as error:
            assert meta.stem in str(error)

    check()


@pytest.mark.parametrize("datatype", ["cf32_le", "ci16", "ci8"])
def test_what_the_writer_writes_is_valid_and_keeps_its_gaps(tmp_path, datatype):
    with SigmfWriter(tmp_path / "a.b", RATE, 2, datatype=datatype, frequency=1e9, start_time=1.7e9) as writer:
        writer.write(SAMPLES[:, :1000])
        writer.gap(70)
        writer.gap(7)
        writer.write(SAMPLES[:, 1000:1500])
        writer.gap(None)
        writer.write(SAMPLES[:, 1500:2000])
        writer.gap(0, frequency=2e9)
        writer.write(SAMPLES[:, 2000:])
        writer.gap(5)
    theirs = sigmf.fromfile(writer.meta_path)
    theirs.validate()
    np.testing.assert_array_equal(theirs.read_samples().T, SAMPLES)
    recording = open_recording(tmp_path / "a.b")
    assert outline(recording) == [1000, (77, 1e9), 500, (None, 1e9), 500, (None, 2e9), 1000]
    assert recording.start_time == 1.7e9


def test_the_writer_saturates_and_takes_stored_values_as_they_are(tmp_path):
    with SigmfWriter(tmp_path / "a", RATE, 2, datatype="ci16_le") as writer:
        writer.write(np.array([[2 - 2j], [np.nan]]))
        writer.write(np.arange(12, dtype=np.int16).reshape(2, 3, 2)[:, :2])
    assert np.fromfile(writer.data_path, "<i2").tolist() == [32767, -32768, 0, 0, 0, 1, 6, 7, 2, 3, 8, 9]


def test_the_writer_overwrites_only_by_force(tmp_path):
    (tmp_path / "a.sigmf-data").write_text("precious")
    with pytest.raises(ValueError, match="--force"):
        SigmfWriter(tmp_path / "a", RATE, 1)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["precious"]
    SigmfWriter(tmp_path / "a", RATE, 1, force=True).close()
    assert (tmp_path / "a.sigmf-data").read_text() == ""


@pytest.mark.parametrize("piece", [1000, 1])  # With a gap after every sample, it is the metadata that runs out of room.
def test_a_full_disk_leaves_a_valid_recording(tmp_path, piece):
    def limit_file_size():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (10_003, 10_003))

    program = f"""
import numpy, sparsechan.recording.sigmf_writer as module
writer = module.SigmfWriter("full", 1e6, 2, datatype="ci16")
while True:
    writer.write(numpy.full((2, {piece}), 0.5j))
    writer.gap(1)
"""
    result = subprocess.run(
        [sys.executable, "-Bc", program], cwd=tmp_path, preexec_fn=limit_file_size, capture_output=True
    )
    assert b"File too large: 'full.sigmf-" in result.stderr
    theirs = sigmf.fromfile(tmp_path / "full")
    theirs.validate()
    assert theirs.sample_count == (1250 if piece > 1 else len(theirs.get_captures()))
    assert np.all(everything(open_recording(tmp_path / "full")) == 0.5j)
