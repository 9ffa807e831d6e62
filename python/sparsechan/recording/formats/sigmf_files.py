"""Find SigMF recordings: as a pair of files, in a collection or in an archive."""

import functools
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from sparsechan.checks import MAX_ANTENNAS
from sparsechan.recording.formats.sigmf_meta import read_json, read_recording
from sparsechan.recording.storage import UNPACKING_ERRORS, Blob
from sparsechan.recording.track import Hints, Track

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
MAX_MEMBERS = 4096


def any_case(path: Path) -> Path:
    """Return the file of this name, even if the case of its letters differs, as after a stay on a FAT card."""
    if path.exists() or not path.parent.is_dir():
        return path
    return next((other for other in path.parent.iterdir() if other.name.lower() == path.name.lower()), path)


def locate(path: Path) -> Path | None:
    """Return the metadata, collection or archive that `path` stands for, or None if it is not SigMF."""
    name = path.name.lower()
    if name.endswith(DATA):
        meta = any_case(path.with_suffix(META))
        return meta if meta.exists() else None
    if name.endswith((META, COLLECTION, *ARCHIVES)) and path.exists():
        return path
    if path.is_file():
        return _describing(path)
    stem = path.name.removesuffix(".sigmf-").removesuffix(".sigmf").removesuffix(".")  # As tab completion leaves it.
    candidates = (any_case(path.parent / (stem + suffix)) for suffix in (META, COLLECTION, *ARCHIVES))
    return next((candidate for candidate in candidates if candidate.is_file()), None)


def _describing(path: Path) -> Path | None:
    """Return the metadata that names `path` as its non-conforming dataset."""
    for meta in (path.with_suffix(META), path.with_name(path.name + META)):
        if meta.is_file() and read_json(Blob.of(meta), "global")["global"].get("core:dataset") == path.name:
            return meta
    return None


def read(path: Path, hints: Hints) -> list[Track]:
    def beside(name: str) -> Blob:
        found = any_case(path.parent / name)
        if not found.exists():
            raise ValueError(f"{name} is missing; it must be in the same folder")
        return Blob.of(found)

    if path.name.lower().endswith(META):
        return [read_recording(path.name, beside, hints)]
    if path.name.lower().endswith(COLLECTION):
        return _read_collection(path.name, beside, hints)
    with _unpacking():
        return _read_archive(path.absolute(), hints)


@contextmanager
def _unpacking() -> Iterator[None]:
    try:
        yield
    except (*UNPACKING_ERRORS, RuntimeError) as error:  # RuntimeError is zipfile's for an unknown method or a password.
        cause = str(error).partition("\n")[0].rstrip(":")
        raise ValueError(f"the archive is cut short or damaged ({cause})") from None


def stream_names(collection: Blob) -> list[str]:
    """Return the names of the metadata files that a collection lists."""
    streams = read_json(collection, "collection")["collection"].get("core:streams")
    if not isinstance(streams, list) or not 1 <= len(streams) <= MAX_ANTENNAS:
        raise ValueError(f"core:streams must list from 1 to {MAX_ANTENNAS} recordings, one for each antenna")
    names = []
    for stream in streams:
        match stream:
            case {"name": str(name)} | [str(name), *_]:  # SigMF 1.0 lists [name, hash] pairs.
                names.append(name.removesuffix(META) + META)
            case _:
                raise ValueError("each entry of core:streams must have a name")
    return names


def _read_collection(name: str, find: Callable[[str], Blob], hints: Hints) -> list[Track]:
    return [read_recording(stream, find, hints) for stream in stream_names(find(name))]


def _read_archive(path: Path, hints: Hints) -> list[Track]:
    if not Blob.of(path).size:
        raise ValueError("the file is empty")
    members: dict[str, Blob] = {}
    for count, member in enumerate(_members(path)):
        if count == MAX_MEMBERS:
            raise ValueError(f"the archive holds over {MAX_MEMBERS} files; unpack it and name the recording")
        if member.name.startswith("._"):  # macOS adds one of these for each file.
            continue
        if members.setdefault(member.name.lower(), member) is not member and member.name.endswith((META, DATA)):
            raise ValueError(f"the archive holds {member.name} twice; unpack it and name the recording")

    def find(name: str) -> Blob:
        key = PurePosixPath(name).name.lower()
        if key not in members:
            raise ValueError(f"the archive lacks {name}")
        return members[key]

    if collections := [name for name in members if name.endswith(COLLECTION)]:
        return _read_collection(collections[0], find, hints)
    recordings = [name for name in members if name.endswith(META)]
    if len(recordings) != 1:
        raise ValueError(
            f"the archive holds {len(recordings)} recordings and no collection; unpack it and name one for each antenna"
        )
    return [read_recording(recordings[0], find, hints)]


def _members(path: Path) -> Iterator[Blob]:
    """List an archive's plain files. They are read in place and never unpacked."""
    if Blob.of(path).head(4) == b"PK\x03\x04":
        with zipfile.ZipFile(path) as zipped:
            for entry in zipped.infolist():
                opener = functools.partial(_zip_member, path, entry)
                yield Blob(PurePosixPath(entry.filename).name, entry.file_size, opener)
    else:
        with tarfile.open(path) as archive:
            for item in filter(tarfile.TarInfo.isfile, archive):
                yield Blob(PurePosixPath(item.name).name, item.size, functools.partial(_tar_member, path, item))


@contextmanager
def _zip_member(path: Path, entry: zipfile.ZipInfo) -> Iterator[Any]:
    with _unpacking(), zipfile.ZipFile(path) as archive, archive.open(entry) as file:
        yield file


@contextmanager
def _tar_member(path: Path, item: tarfile.TarInfo) -> Iterator[Any]:
    with _unpacking(), tarfile.open(path) as archive:
        yield archive.extractfile(item)
