"""One reader for each kind of I/Q file. A file is known by its first bytes, or else by its name."""

from pathlib import Path

from sparsechan.recording.formats import raw, sigmf_files
from sparsechan.recording.storage import Blob
from sparsechan.recording.track import Hints, Track


def read_tracks(path: Path, hints: Hints) -> list[Track]:
    """Find out what `path` holds, without reading its samples."""
    if found := sigmf_files.locate(path):
        return sigmf_files.read(found)
    blob = Blob.of(path)
    if not blob.size:
        raise ValueError("the file is empty")
    return [raw.read(blob, hints)]
