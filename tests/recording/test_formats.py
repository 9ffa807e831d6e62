import pickle
import struct
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile
from hypothesis import given, settings
from hypothesis import strategies as st

from sparsechan.recording import Gap, open_recording
from tests.recording import savers
from tests.recording.savers import FREQUENCY, RATE, SAVERS, everything, noise

SAMPLES = noise()
ONE_OF_EACH = ["sigmf ci16_le", "sigmf archive", "sigmf gz", "sigmf zip", "sigmf collection", "hackrf", "wav 24"]
ONE_OF_EACH += ["rf64", "npy rows", "mat rows", "mat compressed", "mat 7.3 rows", "gr inline", "gr detached"]


@pytest.mark.parametrize("antennas", [1, 3])
@pytest.mark.parametrize("way", SAVERS)
def test_the_samples_are_the_same_however_they_were_saved(tmp_path, way, antennas):
    samples = noise(antennas)
    paths, options = SAVERS[way](tmp_path, samples)
    recording = open_recording(paths, **options)
    assert (recording.antennas, recording.samples, recording.sample_rate) == (antennas, 3000, RATE)
    assert recording.frequency == (None if way.startswith(("npy", "mat 7.3", "file", "uhd", "blade")) else FREQUENCY)
    assert all("took" in note for note in recording.notes)
    np.testing.assert_array_equal(everything(recording), samples)


@pytest.mark.parametrize("way", ONE_OF_EACH)
def test_any_part_in_pieces_of_any_size_is_that_slice(tmp_path, way):
    paths, options = SAVERS[way](tmp_path, SAMPLES)

    @settings(max_examples=8)
    @given(st.integers(0, 2999), st.integers(1, 4000), st.integers(40, 4000))
    def check(first, count, size):
        recording = open_recording(paths, **options, start=first / RATE, duration=count / RATE)
        np.testing.assert_array_equal(everything(recording, size), SAMPLES[:, first : first + count])

    check()


@pytest.mark.filterwarnings("ignore:invalid escape sequence")
@pytest.mark.parametrize("way", ONE_OF_EACH)
def test_a_damaged_file_is_read_or_refused_in_one_line(tmp_path, way):
    paths, options = SAVERS[way](tmp_path, noise(count=300))
    files = {file: file.read_bytes() for file in sorted(tmp_path.iterdir()) if not file.name.startswith("inner")}

    @settings(max_examples=settings().max_examples * 2)
    @given(st.sampled_from(list(files)), st.randoms(use_true_random=True))
    def check(file, random):
        content = bytearray(files[file])
        if random.random() < 0.3 or way.startswith("mat 7.3"):  # Changed bytes would test the HDF5 library.
            del content[random.randrange(len(content)) :]
        else:
            for _ in range(random.randint(1, 4)):
                at = random.randrange(min(len(content), random.choice([64, 400, 10**6])))
                content[at] = random.choice([0, 255, 48, 57, random.randrange(256)])
        file.write_bytes(content)
        try:
            assert np.isfinite(everything(open_recording(paths, **options))).all()
        except ValueError as error:
            assert type(error) is ValueError and "\n" not in str(error)
        finally:
            file.write_bytes(files[file])

    check()


@pytest.mark.parametrize("way", ["sigmf ci16_le", "sigmf zip", "wav 16", "npy rows", "mat compressed", "mat 7.3 rows"])
def test_memory_does_not_grow_with_the_file(tmp_path, way):
    peaks = []
    for thousands in (400, 1600):
        paths, options = SAVERS[way](tmp_path, np.tile(noise(1, 1000), thousands))
        tracemalloc.start()
        count = sum(chunk.shape[1] for chunk in open_recording(paths, **options).chunks(1 << 14))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert count == 1000 * thousands
        for file in tmp_path.iterdir():
            file.unlink()
    assert peaks[1] - peaks[0] < 1e6  # The extra samples take 4.8 MB or more.


@pytest.mark.parametrize(
    "way", ["sigmf ci16_le", "hackrf", "wav 16", "npy rows", "npy columns", "gr inline", "gr detached"]
)
def test_a_file_cut_inside_a_sample_gives_the_whole_ones_and_says_so(tmp_path, way):
    paths, options = SAVERS[way](tmp_path, SAMPLES[:, :2500])
    data = paths[-1].with_suffix(".sigmf-data") if way.startswith("sigmf") else paths[-1]
    data.write_bytes(data.read_bytes()[:-1])
    recording = open_recording(paths, **options)
    np.testing.assert_array_equal(everything(recording), SAMPLES[:, :2499])
    assert any("cut short" in note for note in recording.notes)


@pytest.mark.parametrize(
    "name", ["a.cfile", "a.wav", "a.npy", "a.mat", "a.sigmf", "a.sigmf-meta", "a.sigmf-collection"]
)
def test_an_empty_file_is_refused(tmp_path, name):
    (tmp_path / name).touch()
    with pytest.raises(ValueError, match="is empty"):
        open_recording(tmp_path / name, RATE)


@pytest.mark.parametrize(("name", "cause"), [("a.wav", "WAV header"), ("a.mat", "MATLAB"), ("a.npz", "not read")])
def test_a_file_that_is_not_what_its_name_says_is_not_taken_for_raw_samples(tmp_path, name, cause):
    (tmp_path / name).write_bytes(bytes(range(200)))
    with pytest.raises(ValueError, match=cause):
        open_recording(tmp_path / name, RATE, "ci8")


def test_a_wav_whose_recorder_crashed_before_writing_the_size_is_read_whole(tmp_path):
    (path,), _ = savers.pcm_wav(tmp_path, SAMPLES, 2)
    content = path.read_bytes()
    path.write_bytes(content[:40] + bytes(4) + content[44:])
    recording = open_recording(path)
    np.testing.assert_array_equal(everything(recording), SAMPLES)
    assert "took them all" in recording.notes[0]


def test_a_pickle_in_an_npy_file_is_never_loaded(tmp_path, monkeypatch):
    np.save(tmp_path / "objects.npy", np.array([{}, {}]), allow_pickle=True)
    monkeypatch.setattr(pickle, "load", lambda *_, **__: pytest.fail("unpickled"))
    with pytest.raises(ValueError, match="holds object values"):
        open_recording(tmp_path / "objects.npy", RATE)


@pytest.mark.parametrize("shape", [(2, 3, 100), (300, 400), (4, 4), (0, 5)])
def test_an_array_with_no_clear_time_axis_is_refused(tmp_path, shape):
    np.save(tmp_path / "iq.npy", np.ones(shape, np.complex64))
    with pytest.raises(ValueError, match="shape"):
        open_recording(tmp_path / "iq.npy", RATE)


def test_one_of_several_mat_arrays_must_be_chosen(tmp_path):
    scipy.io.savemat(tmp_path / "two.mat", {"tx": SAMPLES[0], "rx": SAMPLES[1]})
    with pytest.raises(ValueError, match=r"\(tx, rx\); choose one with --variable"):
        open_recording(tmp_path / "two.mat", RATE)
    np.testing.assert_array_equal(everything(open_recording(tmp_path / "two.mat", RATE, variable="rx")), SAMPLES[1:])


@pytest.mark.parametrize("order", "<>")
def test_whole_numbers_that_matlab_stored_in_smaller_types_keep_their_values(tmp_path, order):
    body = struct.pack(f"{order}4I2I2i", 6, 8, 0x806, 0, 5, 8, 4, 1) + struct.pack(f"{order}I4s", 1 << 16 | 1, b"x")
    body += struct.pack(f"{order}I4B", 4 << 16 | 2, 1, 2, 3, 200) + struct.pack(f"{order}2I4h", 3, 8, -300, 0, 5, 6)
    header = b"MATLAB 5.0 MAT-file".ljust(124) + struct.pack(f"{order}2H2I", 0x100, 0x4D49, 14, len(body))
    (tmp_path / "small.mat").write_bytes(header + body)
    expected = scipy.io.loadmat(tmp_path / "small.mat")["x"].T
    np.testing.assert_array_equal(everything(open_recording(tmp_path / "small.mat", RATE)), expected)


def test_a_mat_file_cannot_lead_to_other_files(tmp_path):
    (tmp_path / "other").mkdir()
    (other,), _ = savers.mat_hdf5(tmp_path / "other", SAMPLES)
    (path,), _ = savers.mat_hdf5(tmp_path, SAMPLES)
    with h5py.File(path, "r+") as file:
        file.create_dataset("outside", (100,), file["x"].dtype, external=str(other))
        del file["x"]
        file["linked"] = h5py.ExternalLink(str(other), "x")
    with pytest.raises(ValueError, match="no complex array"):
        open_recording(path)


def test_a_file_saved_by_matlab_reads_as_scipy_reads_it(shared):
    path = shared / "data/array/iris_8rx_2tx.mat"
    expected = scipy.io.loadmat(path)["rx_vec_iris"].astype(np.complex64)
    np.testing.assert_array_equal(everything(open_recording(path, "5M"), 1000), expected)


@pytest.mark.parametrize("detached", [False, True])
def test_gnu_radio_metadata_gives_overflows_and_retunes_and_ignores_other_tags(tmp_path, detached):
    tags = {
        0: [("rx_time", (1_700_000_000, 0.5)), ("rx_freq", FREQUENCY)],
        300: [("burst", np.ones(3, np.complex64))],
        1700: [("rx_time", (1_700_000_000, 0.5 + 1777 / RATE)), ("rx_rate", RATE), ("rx_freq", FREQUENCY)],
        2500: [("rx_freq", 816e6)],
    }
    recording = open_recording(savers.gr_meta(tmp_path, SAMPLES, detached, tags)[0])
    pieces = [each if isinstance(each, Gap) else each.shape[1] for each in recording.chunks()]
    assert pieces == [
        1700,
        Gap(77, FREQUENCY, pytest.approx(1_700_000_000.5009255, abs=1e-6)),
        800,
        Gap(None, 816e6),
        500,
    ]
    assert recording.start_time == 1_700_000_000.5


def test_a_detached_header_may_be_named_instead_of_its_data(tmp_path):
    savers.gr_meta(tmp_path, SAMPLES[:1], detached=True)
    np.testing.assert_array_equal(everything(open_recording(tmp_path / "meta0.dat.hdr")), SAMPLES[:1])


def test_the_samples_of_a_killed_flowgraph_are_all_read(tmp_path):
    (path,), _ = savers.gr_meta(tmp_path, SAMPLES[:1, :2500])
    head, _, tail = path.read_bytes().rpartition(b"bytes\x0b")
    path.write_bytes(head + b"bytes\x0b" + bytes(8) + tail[8:])
    recording = open_recording(path)
    np.testing.assert_array_equal(everything(recording), SAMPLES[:1, :2500])
    assert "never finished" in recording.notes[0]
