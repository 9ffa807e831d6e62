"""Files as SDRangel, SDR#, sigmf_convert, sound cards and spreadsheets write them."""

import json
import struct
import zlib

import numpy as np
import pytest
import scipy.io.wavfile
from hypothesis import given
from hypothesis import strategies as st

from sparsechan.recording import open_recording
from tests.recording.savers import FREQUENCY, RATE, everything, noise, pcm_wav, sigmf_pair, stored

SAMPLES = noise(1, 300)
NEW_YEAR = 1704067200


@pytest.mark.parametrize(("bits", "time"), [(16, NEW_YEAR), (24, 1000 * NEW_YEAR)])
def test_sdriq(tmp_path, bits, time):
    header = struct.pack("<IQQII", int(RATE), 5_180_000_000, time, bits, 0)
    values = (SAMPLES.view(np.float32) * 2 ** (bits - 1)).astype("<i2" if bits == 16 else "<i4").tobytes()
    (path := tmp_path / "take.sdriq").write_bytes(header + struct.pack("<I", zlib.crc32(header)) + values)
    recording = open_recording(path)
    assert (recording.sample_rate, recording.frequency, recording.start_time) == (RATE, 5.18e9, NEW_YEAR)
    np.testing.assert_array_equal(everything(recording), SAMPLES)
    path.write_bytes(b"\1" + path.read_bytes()[1:])
    with pytest.raises(ValueError, match="SDRangel header"):
        open_recording(path)


def test_captures_at_another_rate_are_never_read_at_this_one(tmp_path):
    captures = [
        {"sample_start": start, "frequency": frequency, "sdrangel:sample_rate": rate}
        for start, frequency, rate in [(0, 1e9, 1e6), (50, 1e9, 1e6), (100, 2e9, 4e6), (250, 1e9, 1e6)]
    ]
    paths, _ = sigmf_pair(tmp_path, SAMPLES, captures=captures)
    for rate, found, part in [(None, (1e6, 1e9), slice(100)), ("4M", (4e6, 2e9), slice(100, 250))]:
        recording = open_recording(paths, rate)
        assert (recording.sample_rate, recording.frequency) == found
        [note] = recording.notes
        assert "rates differ (1, 4, 1 MS/s)" in note
        np.testing.assert_array_equal(everything(recording), SAMPLES[:, part])


@pytest.mark.parametrize("time", ["00:00:00+0000", "01:30:00.000+0130", "02:00:00+02", "00:00:00z", "00:00:00+00:00Z"])
def test_times_in_any_zone(tmp_path, time):
    paths, _ = sigmf_pair(tmp_path, SAMPLES, captures=[{"datetime": f"2024-01-01T{time}"}])
    assert open_recording(paths).start_time == NEW_YEAR


def test_a_time_that_cannot_be_read_is_noted(tmp_path):
    recording = open_recording(sigmf_pair(tmp_path, SAMPLES, captures=[{"datetime": "01/02/2024"}])[0])
    assert recording.start_time is None and "'01/02/2024' is not an ISO 8601 time" in recording.notes[0]


@pytest.mark.parametrize("width", [1, 2])
@pytest.mark.parametrize("in_place", [False, True])
def test_what_sigmf_convert_makes_of_an_iq_wav(tmp_path, width, in_place):
    convert = pytest.importorskip("sigmf.convert.wav").wav_to_sigmf
    [wav], _ = pcm_wav(tmp_path, SAMPLES, width)
    convert(wav, wav.with_suffix(".sigmf-meta"), create_ncd=in_place)
    assert json.loads(wav.with_suffix(".sigmf-meta").read_text())["global"]["core:datatype"].startswith("ri")
    for path in (wav, wav.with_suffix(".sigmf-meta")):
        np.testing.assert_array_equal(everything(open_recording(path)), SAMPLES)
    assert open_recording(wav).frequency == FREQUENCY


@pytest.mark.parametrize(("named", "frequency"), [(5_180_000_000, 5.18e9), (100_000_000, 885_032_704)])
def test_a_wav_header_gives_the_frequency_unless_it_cannot_hold_it(tmp_path, named, frequency):
    path = tmp_path / f"SDRSharp_20240101_120000Z_{named}Hz_IQ.wav"
    scipy.io.wavfile.write(path, int(RATE), stored(SAMPLES, "ci16_le").reshape(-1, 2))
    plain = path.read_bytes()
    path.write_bytes(plain[:36] + struct.pack("<4sI32xI", b"auxi", 36, 885_032_704) + plain[36:])
    assert open_recording(path).frequency == frequency


def test_a_file_meta_sink_of_pairs_of_shorts(tmp_path):
    pmt, blocks, gr = map(pytest.importorskip, ("pmt", "gnuradio.blocks", "gnuradio.gr"))
    path, graph = tmp_path / "take.dat", gr.top_block()
    sink = blocks.file_meta_sink(4, str(path), RATE, 1, blocks.GR_FILE_SHORT, False, 100, pmt.make_dict(), False)
    graph.connect(blocks.vector_source_s(stored(SAMPLES, "ci16_le").ravel().tolist(), False, 2), sink)
    graph.run()
    sink.close()
    np.testing.assert_array_equal(everything(open_recording(path)), SAMPLES)


@pytest.mark.parametrize(("kind", "zero", "scale"), [("u1", 128, 128), ("<i2", 0, 32768), ("<f4", 0, 1)])
def test_audio_becomes_its_analytic_signal(tmp_path, kind, zero, scale):
    tones = 0.2 * np.exp(2j * np.pi * np.outer([100, 1500, 2700, 23900], np.arange(48000) / 48000)).sum(axis=0)
    values = tones.real * scale + zero
    values = (values if scale == 1 else values.round()).astype(kind)
    scipy.io.wavfile.write(path := tmp_path / "modem.wav", 48000, values)
    recording = open_recording(path)
    samples = everything(recording)
    assert recording.sample_rate == 48000 and "--offset" in recording.notes[0]
    np.testing.assert_array_equal(samples[0].real, (values.astype(float) - zero) / scale)
    error = 0.01 if kind == "u1" else 4 * 0.2 * 2 * 10 ** (-70 / 20)
    np.testing.assert_allclose(samples[0, 1000:-1000], tones[1000:-1000], atol=error)
    np.testing.assert_array_equal(everything(open_recording(path, start=0.3), 999), samples[:, 14400:])


def test_the_datatype_pairs_channels_or_leaves_them_apart(tmp_path):
    values = stored(SAMPLES, "ci16_le").reshape(-1, 2)
    scipy.io.wavfile.write(wav := tmp_path / "stereo.wav", 48000, values[:, [0, 0]])
    assert "for stereo audio, use --datatype ri16_le" in open_recording(wav).notes[0]
    np.testing.assert_array_equal(everything(open_recording(wav, datatype="ri16")).real, SAMPLES.real[[0, 0]])
    [meta], _ = sigmf_pair(tmp_path, SAMPLES, num_channels=2)
    meta.write_text(meta.read_text().replace("ci16", "ri16"))
    np.testing.assert_array_equal(everything(open_recording(meta)).real, [SAMPLES[0].real, SAMPLES[0].imag])
    np.testing.assert_array_equal(everything(open_recording(meta, datatype="ci16")), SAMPLES)


ROWS = [
    ("", "{i},{q}"), ("", "{i}, {q},"), ("I Q", "  {i}   {q}"), ("Q;I", "{q};{i}"), ("# re\tim", "{i}\t{q}"),
    ('"n","I (V)","Q (V)"', '"{n}","{i}","{q}"'), ("", "{n}|{i}|{q}"), ("", " ({i}{q:+}j)"), ("x", "{i} {s} {a}i"),
    ("Take 3, Tuesday\n\nreal,level,imag", "{i},high,{q}"), ("I;Q;remark", "{i};{q};"),
]  # fmt: skip


def text_of(header, row, samples=SAMPLES[0]):
    fields = (
        {"n": n, "i": x.real, "q": x.imag, "s": "-" if x.imag < 0 else "+", "a": abs(x.imag), "t": n / RATE}
        for n, x in enumerate(samples.tolist())
    )
    return "\n".join([header, *(row.format(**each) for each in fields), ""])


@given(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]), st.sampled_from(["\n", "\r\n", "\r", "\n\n"]), st.booleans())
@pytest.mark.parametrize(("header", "row"), ROWS)
def test_text(tmp_path, header, row, encoding, newline, decimal_comma):
    text = text_of(header, row, SAMPLES[0, :20]).replace("\n", newline)
    decimal_comma &= "," not in row and not row.endswith(("j)", "i"))
    (tmp_path / "take.CSV").write_bytes((text.replace(".", ",") if decimal_comma else text).encode(encoding))
    np.testing.assert_array_equal(everything(open_recording(tmp_path / "take.CSV", RATE)), SAMPLES[:, :20])


def test_text_of_two_antennas_under_any_name(tmp_path):
    np.savetxt(tmp_path / "take.dat", noise(2, 50).T.copy().view(np.float32))
    np.testing.assert_array_equal(everything(open_recording(tmp_path / "take.dat", RATE)), noise(2, 50))


def test_times_give_the_rate_unless_rows_are_missing(tmp_path):
    lines = text_of("Time (s),I,Q", "{t},{i},{q}").splitlines(keepends=True)
    (path := tmp_path / "take.csv").write_text("".join(lines))
    assert open_recording(path).sample_rate == RATE
    path.write_text("".join(lines[:9] + lines[10:]))
    assert "rows may be missing" in open_recording(path, RATE).notes[1]
    with pytest.raises(ValueError, match="give it with --rate"):
        open_recording(path)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("I,Q\n1,2\n3\n4,5", "line 3 is not a row of 2 number"),
        ("1,2\n,3\n4,5", "line 2 is not a row of 2 number"),
        ("I,Q\n1,\n2,3", "line 2 is not a row of 2 number"),
        ("I,Q\n1,n/a\n2,3\n4,5", "line 2 is not a row of 2 number"),
        ("I,Q\n1,2\n(3),4", "line 3"),
        ("I,Q\n#DIV/0!,2\n3,4\n#N/A,1", "line 2"),
        ("1,2\nTotal,3", "line 2"),
        ("12;1,024\n-7;3", "1,024 on line 1 may have a thousands separator"),
        ("1,2,3\n3,1,2", "3 columns do not pair"),
        ("I,Q\n", "row of numbers"),
        ("\0\1\2", "not text"),
    ],
)
def test_text_that_is_unclear_is_refused(tmp_path, text, cause):
    (tmp_path / "take.txt").write_text(text)
    with pytest.raises(ValueError, match=cause):
        open_recording(tmp_path / "take.txt", RATE)
