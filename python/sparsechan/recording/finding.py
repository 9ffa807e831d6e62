"""Find the recordings among many files, and tell when one has changed."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from sparsechan.recording.formats import HEADED, sigmf_files
from sparsechan.recording.names import read_name
from sparsechan.recording.storage import Blob

RAW_SUFFIXES = (".bin", ".raw", ".dat", ".iq")


def recordings_among(names: Sequence[str], skip: Path) -> list[Path]:
    """Return one absolute path for each recording that is named, or is in a named folder but not in `skip`."""
    found: dict[Path, None] = {}
    for name in names:
        path = Path(os.path.abspath(os.path.expanduser(name)))
        found |= dict.fromkeys(map(_main_file, _walk(path, Path(os.path.abspath(skip))) if path.is_dir() else [path]))
    for member in [member for path in found for member in _members(path)]:
        found.pop(member, None)
    if not found:
        raise ValueError(f"there is no file with a recording's suffix in {', '.join(names)}; name the files themselves")
    return list(found)


def stamp(path: Path) -> list[list[int]]:
    """Return the size and the date of each of a recording's files."""
    files = [path, path.with_name(path.name + ".hdr"), *_members(path)]
    files += [sigmf_files.any_case(each.with_suffix(sigmf_files.DATA)) for each in files if _is_meta(each)]
    return [[each.stat().st_size, each.stat().st_mtime_ns] for each in files if os.path.isfile(each)]


def _walk(folder: Path, skip: Path) -> Iterator[Path]:
    endings = (
        *RAW_SUFFIXES,
        *HEADED,
        *sigmf_files.ARCHIVES,
        sigmf_files.META,
        sigmf_files.DATA,
        sigmf_files.COLLECTION,
    )
    for parent, folders, files in os.walk(folder):
        folders[:] = sorted(name for name in folders if not name.startswith(".") and Path(parent, name) != skip)
        for name in sorted(files):
            if not name.startswith(".") and (name.lower().endswith(endings) or read_name(name).datatype):
                yield Path(parent, name)


def _is_meta(path: Path) -> bool:
    return path.suffix.lower() == sigmf_files.META


def _main_file(path: Path) -> Path:
    """Return the same file for each of those that make one recording. Faults are left for its replay to report."""
    if path.suffix.lower() == ".hdr" and os.path.isfile(path.with_suffix("")):
        return path.with_suffix("")
    with suppress(ValueError, OSError):
        return sigmf_files.locate(path) or path
    return path


def _members(path: Path) -> list[Path]:
    """Return the recordings that are a collection's antennas."""
    if path.suffix.lower() == sigmf_files.COLLECTION:
        with suppress(ValueError, OSError):
            return [path.parent / name for name in sigmf_files.stream_names(Blob.of(path))]
    return []
