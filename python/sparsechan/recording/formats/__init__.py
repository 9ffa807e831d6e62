"""One reader for each kind of I/Q file. A file is known by its first bytes, or else by its name."""

from pathlib import Path

from sparsechan.recording.formats import gr_meta, mat, mat_hdf5, npy, raw, sdriq, sigmf_files, text, wav
from sparsechan.recording.storage import Blob
from sparsechan.recording.track import Hints, Track

HEADED = {
    ".wav": "WAV", ".rf64": "RF64", ".npy": "NumPy", ".mat": "MATLAB 5 or later", ".hdr": "GNU Radio metadata",
    ".sdriq": "sound SDRangel",
}  # fmt: skip
HEAD_BYTES = 256
PACKED = (".npz", ".zip", ".gz", ".xz", ".bz2", ".zst", ".7z", ".tar", ".h5", ".hdf5")


def read_tracks(path: Path, hints: Hints) -> list[Track]:
    """Find out what `path` holds, without reading its samples."""
    tracks = sigmf_files.read(found, hints) if (found := sigmf_files.locate(path)) else [_read_file(path, hints)]
    if hints.variable is not None and path.suffix.lower() != ".mat":  # No error, since a batch may mix formats.
        tracks[0].notes.append("--variable applies only to MATLAB files")
    return tracks


def _read_file(path: Path, hints: Hints) -> Track:
    blob, suffix = Blob.of(path), path.suffix.lower()
    head, detached = blob.head(HEAD_BYTES), path.with_name(path.name + ".hdr")
    if not head:
        raise ValueError("the file is empty")
    if gr_meta.recognises(head):
        return gr_meta.read(Blob.of(path.with_suffix("")) if suffix == ".hdr" else blob, blob, hints)
    if detached.is_file():
        return gr_meta.read(blob, Blob.of(detached), hints)
    if wav.recognises(head):
        return wav.read(blob, hints)
    if sdriq.recognises(head):
        return sdriq.read(blob)
    if npy.recognises(head):
        return npy.read(blob)
    if mat.recognises(head):
        return mat.read(blob, hints)
    if mat_hdf5.recognises(head):
        return mat_hdf5.read(blob, hints)
    if suffix in HEADED:
        raise ValueError(f"it does not start with a {HEADED[suffix]} header; if it holds raw samples, rename it")
    if (suffix in text.SUFFIXES and not hints.datatype) or text.recognises(head):
        return text.read(blob, hints)
    if suffix in PACKED:
        raise ValueError(f"{suffix} files are not read; unpack the samples, or save them as SigMF or .npy")
    if suffix == sigmf_files.DATA and not hints.datatype:
        raise ValueError(f"{path.stem}{sigmf_files.META} is missing; without it, give --datatype and --rate")
    return raw.read(blob, hints)
