"""Save samples[antenna, n] in each way that people do, with other people's writers where there are any.

Each saver takes a folder and the samples, and returns the paths and the options that `open_recording` needs.
Values are whole multiples of 1/128 below 1, so that every type holds them exactly.
"""

import functools
import json
import struct
import tarfile
import wave
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile
import sigmf

from sparsechan.recording.datatypes import NAMES

RATE, FREQUENCY = 1.92e6, 806e6


def noise(antennas=2, count=3000, seed=0):
    steps = np.random.default_rng(seed).normal(0, 20, (antennas, count, 2)).round().clip(-127, 127)
    return (steps @ [1, 1j] / 128).astype(np.complex64)


def everything(recording, size=1 << 16):
    return np.concatenate([each for each in recording.chunks(size) if isinstance(each, np.ndarray)], axis=1)


def stored(samples, datatype):
    """Interleaved [n, antenna, 2] values of a SigMF type."""
    kind, bits = datatype[1], int(datatype[2:].partition("_")[0])
    pairs = np.stack([samples.T.real, samples.T.imag], axis=-1).astype(float)
    if kind != "f":
        pairs = (pairs + (kind == "u")) * 2.0 ** (bits - 1)
    return np.ascontiguousarray(pairs, f"{'>' if datatype.endswith('be') else '<'}{kind}{bits // 8}")


def sigmf_pair(folder, samples, datatype="ci16_le", stem="Prise d'été 1.5", captures=None, **fields):
    data = folder / f"{stem}.sigmf-data"
    stored(samples, datatype).tofile(data)
    info = {"core:datatype": datatype, "core:sample_rate": RATE, "core:num_channels": len(samples)}
    content = {
        "global": info | {"core:version": "1.0.0"} | {f"core:{key}": value for key, value in fields.items()},
        "captures": [
            {key if ":" in key else f"core:{key}": value for key, value in capture.items()}
            for capture in captures or [{"sample_start": 0, "frequency": FREQUENCY}]
        ],
        "annotations": [],
    }
    data.with_suffix(".sigmf-meta").write_text(json.dumps(content))
    return [data.with_suffix(".sigmf-meta")], {}


def sigmf_archive(folder, samples):
    sigmf.fromfile(sigmf_pair(folder, samples, stem="inner")[0][0]).archive(str(folder / "packed.sigmf"))
    return [folder / "packed.sigmf"], {}


def sigmf_collection(folder, samples):
    names = [sigmf_pair(folder, own[None], stem=f"rx{9 - rx}")[0][0].name for rx, own in enumerate(samples)]
    sigmf.SigMFCollection(names, base_path=folder).tofile(folder / "array")
    return [folder / "array.sigmf-collection"], {}


def packed_collection(folder, samples, packing):
    sigmf_collection(folder, samples)
    files, path = sorted(folder.iterdir()), folder / f"all.sigmf.{packing}"
    with (
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED)
        if packing == "zip"
        else tarfile.open(path, f"w:{packing}") as archive
    ):
        for file in files:
            (archive.write if packing == "zip" else archive.add)(file, f"all/{file.name}")
    return [path], {}


def raw(folder, samples, datatype, name="RX {}.BIN", **options):
    paths = [folder / name.format(rx) for rx in range(len(samples))]
    for path, own in zip(paths, samples, strict=True):
        stored(own[None], datatype).tofile(path)
    return paths, options


def bladerf(folder, samples):
    return raw(folder, samples / 16, "ci16_le", name="{}.sc16q11", rate=RATE)


def pcm_wav(folder, samples, width):
    values = (
        stored(samples, "cu8") if width == 1 else stored(samples, "ci32_le")[..., None].view("u1")[..., 4 - width :]
    )
    path = folder / "SDRSharp_20240101_120000Z_806000000Hz_IQ.WAV"
    with wave.open(str(path), "wb") as file:
        file.setparams((2 * len(samples), width, int(RATE), 0, "NONE", ""))
        file.writeframes(values.tobytes())
    return [path], {}


def float_wav(folder, samples):
    path = folder / "baseband_806000000Hz_12-00-00_01-01-2024.wav"
    scipy.io.wavfile.write(path, int(RATE), stored(samples, "cf32_le").reshape(samples.shape[1], -1))
    return [path], {}


def rf64(folder, samples):
    data, channels = stored(samples, "ci16_le").tobytes(), 2 * len(samples)
    chunks = [
        struct.pack("<4sI4s", b"RF64", 0xFFFFFFFF, b"WAVE"),
        struct.pack("<4sIQQQI", b"ds64", 28, 0, len(data), samples.shape[1], 0),
        struct.pack("<4sIHHIIHH", b"fmt ", 16, 1, channels, int(RATE), int(RATE) * 2 * channels, 2 * channels, 16),
        struct.pack("<4sI32xI33xx", b"auxi", 69, int(FREQUENCY)),
        struct.pack("<4sI", b"data", 0xFFFFFFFF) + data,
        struct.pack("<4sI12x", b"LIST", 12),
    ]
    (folder / "long.wav").write_bytes(b"".join(chunks))
    return [folder / "long.wav"], {}


def npy(folder, samples, arrange):
    np.save(folder / "iq.npy", arrange(samples))
    return [folder / "iq.npy"], {"rate": RATE}


def mat(folder, samples, arrange=np.asarray, **options):
    content = {"about": "text", "setup": {"gain": 3}, "Fs": RATE, "received": arrange(samples), "fc": FREQUENCY}
    scipy.io.savemat(folder / "iq.mat", content, **options)
    return [folder / "iq.mat"], {}


def mat_hdf5(folder, samples, arrange=np.asarray):
    path = folder / "iq.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        values = np.ascontiguousarray(arrange(samples), complex).view([("real", "<f8"), ("imag", "<f8")])
        file.create_dataset("x", data=values, compression="gzip")
        file["fs"] = [[RATE]]
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return [path], {}


def gr_meta(folder, samples, detached=False, tags=None, segment=1000):
    """`tags` maps a sample's index to the (key, value) pairs on it."""
    pmt = pytest.importorskip("pmt")

    from gnuradio import blocks, gr

    def value(plain):
        if isinstance(plain, tuple):
            return pmt.make_tuple(pmt.from_uint64(plain[0]), pmt.from_double(plain[1]))
        return pmt.to_pmt(plain)

    tags = tags or {0: [("rx_time", (5, 0.5)), ("rx_rate", RATE), ("rx_freq", FREQUENCY)]}
    marks = [gr.python_to_tag((at, pmt.intern(key), value(v), pmt.PMT_F)) for at in tags for key, v in tags[at]]
    paths = [folder / f"meta{rx}.dat" for rx in range(len(samples))]
    for path, own in zip(paths, samples, strict=True):
        graph = gr.top_block()
        sink = blocks.file_meta_sink(
            8, str(path), RATE, 1, blocks.GR_FILE_FLOAT, True, segment, pmt.make_dict(), detached
        )
        graph.connect(blocks.vector_source_c(own, False, 1, marks), sink)
        graph.run()
        sink.close()
    return paths, {}


def _with(saver, **options):
    return functools.partial(saver, **options)


SAVERS = {
    **{f"sigmf {name}": _with(sigmf_pair, datatype=name) for name in NAMES},
    "sigmf archive": sigmf_archive,
    "sigmf collection": sigmf_collection,
    **{f"sigmf {packing}": _with(packed_collection, packing=packing) for packing in ("gz", "xz", "zip")},
    "file sink": _with(raw, datatype="cf32_le", name="{}.CFILE", rate="1.92 MHz"),
    "gqrx": _with(raw, datatype="cf32_le", name="gqrx_20240101_120000_806000000_1920000_fc{}.raw"),
    "uhd": lambda folder, samples: (raw(folder, samples, "ci16_le")[0], {"rate": "1.92e6", "datatype": "sc16"}),
    "hackrf": _with(raw, datatype="ci8", name="{}_806MHz_1.92Msps.cs8"),
    "rtl_433": _with(raw, datatype="cu8", name="g00{}_806M_1920k.cu8"),
    "bladerf": bladerf,
    **{f"wav {8 * width}": _with(pcm_wav, width=width) for width in (1, 2, 3, 4)},
    "wav float": float_wav,
    "rf64": rf64,
    "npy rows": _with(npy, arrange=np.asarray),
    "npy columns": _with(npy, arrange=lambda samples: np.ascontiguousarray(samples.T, ">c16")),
    "npy fortran": _with(npy, arrange=np.transpose),
    "mat rows": mat,
    "mat columns": _with(mat, arrange=lambda samples: samples.T.astype(complex)),
    "mat compressed": _with(mat, arrange=np.transpose, do_compression=True),
    "mat 7.3 rows": mat_hdf5,
    "mat 7.3 columns": _with(mat_hdf5, arrange=np.transpose),
    "gr inline": gr_meta,
    "gr detached": _with(gr_meta, detached=True),
}
